#![doc = include_str!("../README.md")]
// These tasks are a program, and report on the terminal.
#![allow(clippy::print_stdout, clippy::print_stderr)]

pub mod api;
pub mod figure;
pub mod peers;
pub mod reproduce;
pub mod table;
pub mod validate;

use std::path::{Path, PathBuf};

/// The result of a task, whose errors are only ever printed.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A path given from the root of the repository.
fn in_repository(path: &str) -> PathBuf {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.parent().unwrap_or(package).join(path)
}

/// Writes a file and the folders above it. An error names the file.
fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result {
    let folder = path.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)
        .and_then(|()| std::fs::write(path, contents))
        .map_err(|error| format!("cannot write {}: {error}", path.display()).into())
}
