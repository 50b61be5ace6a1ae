//! Tests of the tasks' reports and exit statuses.

mod architecture;
mod peers;
mod reproduce;
mod validate;

use std::process::{Command, Output};

fn xtask(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_xtask"));
    command.args(arguments).output().unwrap()
}
