//! Other people's libraries, installed in a folder that is thrown away.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{PARTICLES, Run, SEEDS};
use crate::{Result, in_repository, write};

pub(super) struct Others {
    folder: TempDir,
}

/// What a command prints. Its messages go to the terminal.
fn output_of(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.map_err(|error| format!("cannot run {command:?}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?} failed; `--ours-only` leaves the peers out").into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// Reads a line of method, setting, seconds and means.
fn parse(line: &str) -> Option<Run> {
    let mut cells = line.split(',');
    Some(Run {
        method: cells.next()?.into(),
        setting: cells.next()?.into(),
        seconds: cells.next()?.parse().ok()?,
        means: cells.map(|cell| cell.parse().ok()).collect::<Option<_>>()?,
    })
}

impl Others {
    pub(super) fn install() -> Result<Self> {
        let others = Self {
            folder: tempfile::tempdir()?,
        };
        eprintln!("Installing the peers in {}", others.path("").display());
        let (mut python, venv) = (Command::new("python3"), others.path("venv"));
        output_of(python.args(["-m", "venv"]).arg(venv))?;
        output_of(
            (others.python().args(["-m", "pip", "install", "-q", "-r"]))
                .arg(in_repository("xtask/peers/python/requirements.txt")),
        )?;
        output_of(
            Command::new(env!("CARGO"))
                .args(["build", "--release", "--locked", "--quiet", "--target-dir"])
                .arg(others.path("target"))
                .current_dir(in_repository("xtask/peers/rust")),
        )?;
        Ok(others)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn python(&self) -> Command {
        let programs = if cfg!(windows) { "Scripts" } else { "bin" };
        let mut command = Command::new(self.path("venv").join(programs).join("python"));
        command.env("OMP_NUM_THREADS", "1");
        command
    }

    pub(super) fn runs(&self, model: &str, data: &[f64]) -> Result<Vec<Run>> {
        let file = self.path("data.txt");
        let lines: Vec<_> = data.iter().map(f64::to_string).collect();
        write(&file, lines.join("\n"))?;
        let (mut python, script) = (self.python(), in_repository("xtask/peers/python/peers.py"));
        python.arg(script).arg(model).arg(&file);
        python.arg(SEEDS.to_string());
        python.args(PARTICLES.map(|count| count.to_string()));
        let mut rust = Command::new(self.path("target/release/rust-peers"));
        let text = output_of(&mut python)? + &output_of(rust.arg(model).arg(&file))?;
        let run = |line| parse(line).ok_or_else(|| format!("a peer printed `{line:.80}`").into());
        text.lines().map(run).collect()
    }
}
