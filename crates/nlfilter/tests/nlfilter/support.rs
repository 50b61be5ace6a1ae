//! Running the command in a folder of its own, and reading what it wrote.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// A random walk seen with noise, every variance 1. Its first rows can be worked by hand.
pub(crate) const WALK: &str = r#"
[initial]
x = "normal(0, 1)"
[transition]
x = "normal(x, sqrt(dt))"
[observation]
y = "normal(x, 1)"
"#;

pub(crate) fn timed_walk() -> String {
    format!("time = \"t\"\n{WALK}")
}

pub(crate) struct Folder(TempDir);

pub(crate) struct Answer {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

pub(crate) struct Csv {
    pub names: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Folder {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// A folder that holds `model.toml` and `data.csv`.
    pub(crate) fn with(model: &str, data: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.write("model.toml", model);
        folder.write("data.csv", data);
        folder
    }

    /// The same with data drawn from the model.
    pub(crate) fn simulated(model: &str, rows: usize) -> Self {
        let folder = Self::with(model, "");
        (folder.run(&format!(
            "simulate model.toml --rows {rows} --seed 1 -o data.csv"
        )))
        .succeeds();
        folder
    }

    pub(crate) fn example(name: &str) -> Self {
        let folder = Self::new();
        folder.run(&format!("example {name} --save .")).succeeds();
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The command with these arguments, which are split as a shell would.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_nlfilter"));
        command.args(shlex::split(arguments).unwrap());
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    pub(crate) fn run(&self, arguments: &str) -> Answer {
        Answer::of(&mut self.command(arguments))
    }

    /// `nlfilter run` on the folder's model and data.
    pub(crate) fn filter(&self, options: &str) -> Answer {
        self.run(&format!("run model.toml data.csv {options}"))
    }
}

impl Answer {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            status: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Asserts success without a warning.
    #[track_caller]
    pub(crate) fn succeeds(self) -> Self {
        assert!(!self.stderr.contains("warning:"), "{}", self.stderr);
        self.ends(0, &[])
    }

    /// Asserts the exit status, and words on standard error.
    #[track_caller]
    pub(crate) fn ends(self, status: i32, words: &[&str]) -> Self {
        assert_eq!(self.status, status, "{}", self.stderr);
        for word in words {
            assert!(
                self.stderr.contains(word),
                "no `{word}` in: {}",
                self.stderr
            );
        }
        self
    }

    pub(crate) fn csv(&self) -> Csv {
        Csv::parse(&self.stdout)
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

impl Csv {
    pub(crate) fn parse(text: &str) -> Self {
        let mut lines = (text.lines()).map(|line| line.split(',').map(String::from).collect());
        Self {
            names: lines.next().unwrap(),
            rows: lines.collect(),
        }
    }

    #[track_caller]
    pub(crate) fn text(&self, name: &str) -> Vec<&str> {
        let column = self.names.iter().position(|found| found == name);
        let column = column.unwrap_or_else(|| panic!("no `{name}` in {:?}", self.names));
        self.rows.iter().map(|row| row[column].as_str()).collect()
    }

    /// A column's numbers, with NaN for an empty cell.
    #[track_caller]
    pub(crate) fn numbers(&self, name: &str) -> Vec<f64> {
        let number = |cell: &str| {
            if cell.is_empty() {
                f64::NAN
            } else {
                cell.parse().unwrap()
            }
        };
        self.text(name).into_iter().map(number).collect()
    }
}

#[track_caller]
pub(crate) fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    let agree = |(a, b): (&f64, &f64)| (a - b).abs() <= tolerance || (a.is_nan() && b.is_nan());
    let holds = found.len() == expected.len() && found.iter().zip(expected).all(agree);
    assert!(holds, "found {found:?}, expected {expected:?}");
}
