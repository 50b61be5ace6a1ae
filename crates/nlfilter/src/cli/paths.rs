//! `nlfilter paths`

use std::path::PathBuf;

use clap::Args;

use super::arguments::{DataArguments, ModelArguments, TableArguments};
use super::console::Console;
use super::error::Outcome;
use super::method::MethodArguments;
use super::output::Files;
use crate::Draws;
use crate::paths::{PathOptions, paths};
use crate::table::{Sink, Source};

/// Draw whole paths of the states and observations, given all the data
#[derive(Args)]
#[command(after_help = "Example:
  nlfilter paths model.toml data.csv --count 1000 --forecast 12 -o paths.csv")]
pub(super) struct Paths {
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    data: DataArguments,
    /// The number of paths
    #[arg(long, value_name = "N")]
    count: usize,
    /// Go on for H rows past the data
    #[arg(long, value_name = "H", default_value_t = 0)]
    forecast: usize,
    /// The time between those rows [default: as in the data]
    #[arg(
        long,
        value_name = "D",
        requires = "forecast",
        allow_negative_numbers = true
    )]
    dt: Option<f64>,
    /// Share the paths among these draws of the parameters, as `sample` writes them
    #[arg(long, value_name = "FILE")]
    draws: Option<PathBuf>,
    /// Write the table to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    method: MethodArguments,
    #[command(flatten)]
    table: TableArguments,
}

impl Paths {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let (method, seed) = self.method.choice_and_seed()?;
        let model = self.model.load()?;
        let mut files = (Files::default().reading(&self.model.model, "the model"))
            .reading(&self.data.data, "the data");
        let mut options = PathOptions {
            count: self.count,
            forecast: self.forecast,
            step: self.dt,
            seed,
            draws: None,
        };
        if let Some(path) = &self.draws {
            options.draws = Some(Draws::read(&model, Source::open(path)?.into(), console)?);
            files = files.reading(path, "the table of draws");
        }
        let mut output = files.create(self.output.as_deref())?;
        console.share_with(&output);
        let table = self.data.open(&self.table)?;
        paths(
            &model,
            table,
            &options,
            &method,
            Sink::csv(&mut output),
            console,
        )?;
        output.commit()
    }
}
