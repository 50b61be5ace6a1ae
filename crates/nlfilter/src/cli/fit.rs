//! `nlfilter fit`

use std::path::PathBuf;

use clap::Args;

use super::arguments::{DataArguments, Format, ModelArguments, TableArguments};
use super::console::Console;
use super::error::Outcome;
use super::method::MethodArguments;
use super::output::Files;
use crate::fit::{FitOptions, fit_with};

/// Estimate the free parameters by maximum likelihood
#[derive(Args)]
#[command(
    after_help = "A parameter is free when it is written as a table: sd = { value = 1, min = 0 }

Example:
  nlfilter fit model.toml data.csv -o fitted.toml"
)]
pub(super) struct Fit {
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    data: DataArguments,
    /// Write the model with the fitted values, and its comments
    #[arg(short, long, value_name = "MODEL")]
    output: Option<PathBuf>,
    /// Fit one set of parameters to all the series of --by
    #[arg(long, requires = "by")]
    pool: bool,
    /// Add each parameter's 95% profile-likelihood interval
    #[arg(long)]
    profile: bool,
    /// Search from N spread starts too, and list the distinct maxima
    #[arg(long, value_name = "N")]
    starts: Option<usize>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    method: MethodArguments,
    #[command(flatten)]
    table: TableArguments,
}

impl Fit {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        if self.output.is_some() && self.data.by.is_some() && !self.pool {
            let rule = "--output writes one model, so with --by it needs --pool";
            return Err(crate::Error::Usage { rule }.into());
        }
        let method = self.method.choice()?;
        let model = self.model.load()?;
        // The model may be written over: that is how it is brought up to date.
        let mut files = Files::default().reading(&self.data.data, "the data");
        let output = files.create_if_named(self.output.as_deref())?;
        let options = FitOptions {
            pool: self.pool,
            starts: self.starts.unwrap_or(0),
            profile: self.profile,
        };
        let table = self.data.open(&self.table)?;
        let fits = fit_with(&model, table, &options, &method, console)?;
        if let Some((output, fit)) = output.zip(fits.only()) {
            output.commit_with(fit.apply_to(&model)?.to_toml().as_bytes())?;
        }
        self.format.print(&fits, console)?;
        Ok(fits.check()?)
    }
}
