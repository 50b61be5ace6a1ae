//! The `nlfilter` command.

use std::process::ExitCode;

fn main() -> ExitCode {
    nlfilter::cli::main(std::env::args_os()).into()
}
