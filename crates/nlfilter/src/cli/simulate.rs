//! `nlfilter simulate`

use std::path::PathBuf;

use clap::Args;

use super::arguments::{ModelArguments, TableArguments};
use super::console::Console;
use super::error::Outcome;
use super::output::Files;
use crate::simulate::{SimulateOptions, simulate};

/// Draw a table of true states and observations from a model
#[derive(Args)]
#[command(after_help = "Example:
  nlfilter simulate model.toml --rows 1000 --seed 7 -o data.csv")]
pub(super) struct Simulate {
    #[command(flatten)]
    model: ModelArguments,
    /// The number of rows [default with --inputs: as many as that has]
    #[arg(long, value_name = "N", required_unless_present = "inputs")]
    rows: Option<usize>,
    /// The seed; the same one gives the same table
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    /// The time between rows [default: 1]
    #[arg(long, value_name = "D", allow_negative_numbers = true)]
    dt: Option<f64>,
    /// A table of the model's inputs, its times, or both
    #[arg(long, value_name = "FILE")]
    inputs: Option<PathBuf>,
    /// Write the table to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    table: TableArguments,
}

impl Simulate {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let model = self.model.load()?;
        let mut files = Files::default().reading(&self.model.model, "the model");
        let mut options = SimulateOptions::default();
        (options.rows, options.seed, options.step) = (self.rows, self.seed, self.dt);
        if let Some(path) = &self.inputs {
            files = files.reading(path, "the table of inputs");
            options.inputs = Some(self.table.open(path, None)?);
        }
        let mut output = files.create(self.output.as_deref())?;
        console.share_with(&output);
        simulate(&model, options, &mut output, console)?;
        output.commit()
    }
}
