//! `nlfilter completions`

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::CommandLine;
use super::error::Outcome;
use super::output::Files;

/// Write a script that makes a shell complete commands and options
#[derive(Args)]
#[command(after_help = "Example:
  nlfilter completions bash > nlfilter.bash")]
pub(super) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(super) fn execute(self) -> Outcome {
        // The generator panics if it cannot write, as into a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut CommandLine::command(),
            "nlfilter",
            &mut script,
        );
        Files::default().create(None)?.commit_with(&script)
    }
}
