//! The `nlfilter` command.

mod arguments;
mod console;
mod error;
mod output;
mod run;

use std::process::ExitCode;

use clap::Parser;

use arguments::{Command, CommandLine};
use console::Console;
use error::{CommandError, Outcome};

fn main() -> ExitCode {
    let command_line = CommandLine::parse();
    let console = Console::new(command_line.quiet);
    match execute(command_line.command, &console) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is_closed_pipe() => ExitCode::SUCCESS,
        Err(error) => {
            console.error(&error, error.help());
            ExitCode::from(if error.is_usage() { 2 } else { 1 })
        }
    }
}

fn execute(command: Command, console: &Console) -> Outcome {
    numerics::simd::Level::from_environment().map_err(CommandError::Simd)?;
    match command {
        Command::Run(command) => command.execute(console),
    }
}
