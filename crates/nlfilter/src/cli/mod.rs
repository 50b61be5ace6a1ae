//! The `nlfilter` command: its arguments, its files and what it prints. Each command has a file.

mod analyze;
mod arguments;
mod compare;
mod compile;
mod completions;
mod console;
mod draft;
mod error;
mod example;
mod fit;
mod method;
mod output;
mod paths;
mod run;
mod sample;
mod simulate;
mod threads;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use console::Console;
use error::{CommandError, Outcome};

const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;
const BAD_USAGE: u8 = 2;

/// Bayesian filtering for nonlinear systems, with its error beside each estimate.
#[derive(Parser)]
#[command(
    name = "nlfilter",
    version,
    after_help = "Start with:\n  nlfilter example nutria"
)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
    /// Print only warnings and errors to standard error
    #[arg(short, long, global = true)]
    quiet: bool,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
enum Command {
    Example(example::Example),
    Run(run::Run),
    Simulate(simulate::Simulate),
    Compare(compare::Compare),
    Fit(fit::Fit),
    Sample(sample::Sample),
    Paths(paths::Paths),
    Analyze(analyze::Analyze),
    Compile(compile::Compile),
    Completions(completions::Completions),
}

/// Does what the program does with these arguments, of which the first is its name, and returns the
/// exit status. It is for a process that does nothing else: it prints, and starts the global pool of threads.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let command_line = match CommandLine::try_parse_from(arguments) {
        Ok(command_line) => command_line,
        Err(message) => {
            // With the stream closed there is nobody left to tell.
            _ = message.print();
            return if message.use_stderr() {
                BAD_USAGE
            } else {
                SUCCESS
            };
        }
    };
    let console = Console::new(command_line.quiet);
    let outcome = execute(command_line.command, &console);
    console.end_progress();
    match outcome {
        Ok(()) => SUCCESS,
        Err(error) if error.is_closed_pipe() => SUCCESS,
        Err(error) => {
            console.error(&error, error.help());
            if error.is_usage() { BAD_USAGE } else { FAILURE }
        }
    }
}

fn execute(command: Command, console: &Console) -> Outcome {
    numerics::simd::Level::from_environment().map_err(CommandError::Simd)?;
    threads::start_pool();
    match command {
        Command::Example(command) => command.execute(console),
        Command::Run(command) => command.execute(console),
        Command::Simulate(command) => command.execute(console),
        Command::Compare(command) => command.execute(console),
        Command::Fit(command) => command.execute(console),
        Command::Sample(command) => command.execute(console),
        Command::Paths(command) => command.execute(console),
        Command::Analyze(command) => command.execute(console),
        Command::Compile(command) => command.execute(console),
        Command::Completions(command) => command.execute(),
    }
}
