//! `nlfilter sample`

use std::path::{Path, PathBuf};

use clap::Args;

use super::arguments::{DataArguments, Format, ModelArguments, Plot, TableArguments};
use super::console::Console;
use super::error::Outcome;
use super::method::MethodArguments;
use super::output::Files;
use crate::sample::{SampleOptions, sample};
use crate::table::Sink;

/// Draw from the posterior of the free parameters
#[derive(Args)]
#[command(
    after_help = "A parameter needs a prior or both bounds: sd = { value = 1, prior = \"lognormal(0, 1)\" }

Example:
  nlfilter sample model.toml data.csv -o draws.csv --plot posterior.png"
)]
pub(super) struct Sample {
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    data: DataArguments,
    /// The number of draws to write, and of effective draws to reach
    #[arg(long, value_name = "N", default_value_t = SampleOptions::default().draws)]
    draws: usize,
    /// Write the draws to a file: a row a draw, and a column a parameter
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Give all the series of --by one set of parameters
    #[arg(long, requires = "by")]
    pool: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    plot: Plot,
    #[command(flatten)]
    method: MethodArguments,
    #[command(flatten)]
    table: TableArguments,
}

impl Sample {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let (method, seed) = self.method.choice_and_seed()?;
        let (draws, pool) = (self.draws, self.pool);
        let model = self.model.load()?;
        let mut files = (Files::default().reading(&self.model.model, "the model"))
            .reading(&self.data.data, "the data");
        let output = files.create_if_named(self.output.as_deref())?;
        let plot = self.plot.create(&mut files)?;
        let (table, options) = (
            self.data.open(&self.table)?,
            SampleOptions { draws, seed, pool },
        );
        let posteriors = sample(&model, table, &options, &method, console)?;
        if let Some(mut output) = output {
            posteriors.write_draws(Sink::csv(&mut output))?;
            output.commit()?;
        }
        if let Some((output, format)) = plot {
            output.commit_with(&posteriors.plot(format)?)?;
        }
        if self.output.as_deref() != Some(Path::new("-")) {
            self.format.print(&posteriors, console)?;
        }
        Ok(posteriors.check()?)
    }
}
