"""What the tests share: a small model, and the command line as the reference."""

import io
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pytest

import nlfilter

LEVEL = """
time = "t"
[parameters]
step = { value = 0.5, min = 0.01, max = 10 }
noise = { value = 1, min = 0.01, max = 10 }
[initial]
x = "normal(0, 3)"
[transition]
x = "normal(x, step*sqrt(dt))"
[observation]
y = "normal(x, noise)"
"""

Command = Callable[..., subprocess.CompletedProcess[str]]


@pytest.fixture
def model() -> nlfilter.Model:
    return nlfilter.Model(LEVEL)


@pytest.fixture
def command(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Command:
    """Runs the installed command in a folder that holds `model.toml`."""
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(LEVEL)

    def run(line: str) -> subprocess.CompletedProcess[str]:
        arguments = [sys.executable, "-m", "nlfilter", *line.split()]
        return subprocess.run(arguments, capture_output=True, text=True, check=False)

    return run


def table_of(answer: subprocess.CompletedProcess[str]) -> pd.DataFrame:
    assert answer.returncode == 0, answer.stderr
    return pd.read_csv(io.StringIO(answer.stdout))
