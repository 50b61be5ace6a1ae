"""Writes NOTICES.md from the licence files of the crates that the binaries embed."""

import json
import re
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]

# Where a crate offers a choice, the first of these is taken.
PREFERRED = ("MIT", "Apache-2.0", "Zlib")

# Words that tell each licence's text from the others'.
OPENINGS = {
    "MIT": "Permission is hereby granted",
    "Zlib": "This software is provided",
    "BSD-3-Clause": "Redistribution and use",
    "Unicode-3.0": "UNICODE LICENSE",
}

INTRODUCTION = """# Notices

The `nlfilter` command and the Python package embed the work below. A built-in example's data are
credited by `nlfilter example NAME`. `crates/nlfilter-python/notices.py` writes this file.
"""


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments], cwd=ROOT, text=True)


def embedded() -> list[dict[str, Any]]:
    options = "-p nlfilter-python --features extension -e normal,no-proc-macro --prefix none"
    used = {tuple(line.split()[:2]) for line in cargo("tree", *options.split()).splitlines()}
    packages = json.loads(cargo("metadata", "--all-features", "--format-version", "1"))["packages"]
    return [it for it in packages if it["source"] and (it["name"], f"v{it['version']}") in used]


def chosen(expression: str) -> list[str]:
    parts = [re.findall(r"[\w.-]+", part) for part in expression.split(" AND ")]
    return [next((name for name in PREFERRED if name in part), part[0]) for part in parts]


def main() -> None:
    rows, texts, fonts = {}, {}, ""
    for package in embedded():
        folder, licences = Path(package["manifest_path"]).parent, chosen(package["license"])
        files = [it for it in sorted(folder.iterdir()) if re.match("LICEN|COPY|NOTICE", it.name)]
        contents = [it.read_text(errors="replace") for it in files if it.is_file()]
        pattern = r"^\s*(Copyright (?:\(c\)|©|\d).*)"
        found = [line for text in contents for line in re.findall(pattern, text, re.M | re.I)]
        notices = [
            line for line in dict.fromkeys(found) if not re.search(r"^.{14}You|\[y|\{y", line)
        ]
        authors = ", ".join(re.sub(r" *<.*", "", name) for name in package["authors"])
        holders = "; ".join(notices) or authors or f"The {package['name']} developers"
        rows[package["name"]] = f"| {package['name']} | {' and '.join(licences)} | {holders} |"
        for licence in set(licences) & OPENINGS.keys():
            for text in (it for it in contents if OPENINGS[licence] in it and len(it) < 3000):
                texts.setdefault(licence, text[text.index(OPENINGS[licence]) :].strip())
        if package["name"] == "kuva":
            fonts = (folder / "assets/fonts/LICENSE").read_text().strip()
    parts = [INTRODUCTION, "## Libraries\n\n| Crate | Licence | Copyright |\n|---|---|---|"]
    parts += [*(rows[name] for name in sorted(rows)), "\nApache-2.0 is in `LICENSE-APACHE`.\n"]
    parts += [f"### {name}\n\n```text\n{texts[name]}\n```\n" for name in sorted(texts)]
    parts.append(f"## Fonts\n\nPNG pictures are drawn in DejaVu Sans.\n\n```text\n{fonts}\n```\n")
    (ROOT / "NOTICES.md").write_text("\n".join(parts))


if __name__ == "__main__":
    main()
