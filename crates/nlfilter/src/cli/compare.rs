//! `nlfilter compare`

use clap::Args;

use super::arguments::{DataArguments, Format, ModelArguments, Plot, TableArguments};
use super::console::Console;
use super::error::Outcome;
use super::method::MethodOptions;
use super::output::Files;
use crate::compare::{CompareOptions, compare};
use crate::methods::Choice;

/// Run every method that applies, and measure each against the most accurate
#[derive(Args)]
#[command(after_help = "Examples:
  nlfilter compare model.toml data.csv
  nlfilter compare model.toml data.csv --methods ekf,ukf --json")]
pub(super) struct Compare {
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    data: DataArguments,
    /// Try only these methods, besides the reference
    #[arg(long, value_name = "M,...", value_delimiter = ',')]
    methods: Vec<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    plot: Plot,
    #[command(flatten)]
    options: MethodOptions,
    #[command(flatten)]
    table: TableArguments,
}

impl Compare {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let mut options = CompareOptions::default();
        options.settings = self.options.apply(Choice::default())?;
        options.methods = self.methods;
        let model = self.model.load()?;
        let mut files = (Files::default().reading(&self.model.model, "the model"))
            .reading(&self.data.data, "the data");
        let plot = self.plot.create(&mut files)?;
        let comparisons = compare(&model, self.data.open(&self.table)?, &options, console)?;
        self.format.print(&comparisons, console)?;
        comparisons.check()?;
        plot.map_or(Ok(()), |(output, format)| {
            output.commit_with(&comparisons.plot(format)?)
        })
    }
}
