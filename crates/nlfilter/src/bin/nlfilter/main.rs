//! The `nlfilter` command.

mod analyze;
mod arguments;
mod compare;
mod compile;
mod completions;
mod console;
mod error;
mod example;
mod fit;
mod output;
mod run;
mod simulate;

use std::process::ExitCode;

use clap::Parser;

use arguments::{Command, CommandLine};
use console::Console;
use error::{CommandError, Outcome};

fn main() -> ExitCode {
    let command_line = CommandLine::parse();
    let console = Console::new(command_line.quiet);
    let outcome = execute(command_line.command, &console);
    console.end_progress();
    match outcome {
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
        Command::Example(command) => command.execute(console),
        Command::Run(command) => command.execute(console),
        Command::Simulate(command) => command.execute(console),
        Command::Compare(command) => command.execute(console),
        Command::Fit(command) => command.execute(console),
        Command::Analyze(command) => command.execute(console),
        Command::Compile(command) => command.execute(console),
        Command::Completions(command) => command.execute(),
    }
}
