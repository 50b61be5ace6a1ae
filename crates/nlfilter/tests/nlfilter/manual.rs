//! Every command in the README and in `docs/` runs, and every model there loads.
//!
//! Each page has a folder of its own. A block that opens with ```` ```toml walk.toml ```` is saved there
//! under that name. A `model.toml` or `data.csv` that the page did not make is the Nile's. Commands in
//! a `text` block are not run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use nlfilter::{ModelFile, examples};

use crate::support::{Answer, Folder};

const PREFIXES: [&str; 3] = [
    "nlfilter ",
    "cargo run --release -p nlfilter -- ",
    "target/release/nlfilter ",
];

#[test]
fn every_command_runs_and_every_model_loads() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut pages = vec![
        root.join("README.md"),
        root.join("crates/nlfilter/README.md"),
    ];
    collect_pages(&root.join("docs"), &mut pages);
    let (mut commands, mut models) = (0, 0);
    for page in pages.iter().filter(|page| page.exists()) {
        let folder = Folder::new();
        folder
            .run("example --save crates/nlfilter/examples")
            .succeeds();
        fs::create_dir_all(folder.path("docs/images")).unwrap();
        let text = fs::read_to_string(page).unwrap().replace("\\\n", "");
        for block in text.split("\n```").skip(1).step_by(2) {
            let (info, body) = block.split_once('\n').unwrap_or((block, ""));
            let (language, name) = info.split_once(' ').unwrap_or((info, ""));
            if !name.is_empty() {
                folder.write(name, body);
            }
            if language == "toml" && body.contains("[initial]") && body.contains("[transition]") {
                body.parse::<ModelFile>()
                    .unwrap_or_else(|error| panic!("{}: {error}", page.display()));
                models += 1;
            }
            let lines = body.lines().filter(|_| language != "text");
            for arguments in lines.filter_map(arguments_on) {
                let answer = execute(&folder, arguments);
                assert_eq!(
                    answer.status,
                    0,
                    "{}: {arguments}\n{}",
                    page.display(),
                    answer.stderr
                );
                commands += 1;
            }
        }
    }
    assert!(
        commands >= 10 && models >= 2,
        "{commands} commands and {models} models"
    );
}

fn collect_pages(folder: &Path, pages: &mut Vec<PathBuf>) {
    for path in fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            collect_pages(&path, pages);
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
}

fn arguments_on(line: &str) -> Option<&str> {
    let line = line.strip_prefix("$ ").unwrap_or(line);
    let arguments = PREFIXES
        .iter()
        .find_map(|prefix| line.strip_prefix(prefix))?;
    // A dependency in a manifest is no command.
    (!arguments.starts_with('=')).then_some(arguments)
}

/// Runs a command as far as its first pipe, with `< FILE` and then `> FILE`.
fn execute(folder: &Folder, line: &str) -> Answer {
    let nile = examples::find("nile").unwrap();
    for (name, text) in [("model.toml", nile.model), ("data.csv", nile.data)] {
        if line.contains(&format!(" {name}")) && !folder.path(name).exists() {
            folder.write(name, text);
        }
    }
    let line = line
        .split(" | ")
        .next()
        .unwrap()
        .split(" #")
        .next()
        .unwrap()
        .trim();
    let (line, output) = line.split_once(" > ").unwrap_or((line, ""));
    let (arguments, input) = line.split_once(" < ").unwrap_or((line, ""));
    let mut command = folder.command(arguments);
    if !input.is_empty() {
        command.stdin(File::open(folder.path(input)).unwrap());
    }
    let answer = Answer::of(&mut command);
    if !["", "/dev/null"].contains(&output) {
        folder.write(output, &answer.stdout);
    }
    answer
}
