//! `nlfilter analyze`

use clap::Args;
use nlfilter::analyze::analyze;

use crate::arguments::{Format, ModelArguments};
use crate::console::Console;
use crate::error::Outcome;

/// Check a model, and say which methods apply to it and why the others do not
#[derive(Args)]
#[command(after_help = "Example:
  nlfilter analyze model.toml")]
pub struct Analyze {
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    format: Format,
}

impl Analyze {
    pub fn execute(self, console: &Console) -> Outcome {
        self.format.print(&analyze(&self.model.load()?), console)
    }
}
