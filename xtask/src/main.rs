//! The command line of `cargo xtask`.
// These tasks are a program, and report on the terminal.
#![allow(clippy::print_stdout, clippy::print_stderr)]

use std::process::ExitCode;

use clap::Parser;
use xtask::{api, peers, reproduce, validate};

/// The project's long checks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Recompute the papers' results, and show each beside the published claim
    Reproduce(reproduce::Options),
    /// Check every method that states an error against brute force, on random models
    Validate(validate::Options),
    /// Measure error against time, beside other libraries
    Peers(peers::Options),
    /// Check that every released public item is as it was
    Api(api::Options),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Reproduce(options) => reproduce::run(&options),
        Task::Validate(options) => validate::run(&options),
        Task::Peers(options) => peers::run(&options),
        Task::Api(options) => api::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
