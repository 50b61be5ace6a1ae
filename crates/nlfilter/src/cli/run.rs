//! `nlfilter run`

use std::fs;
use std::path::PathBuf;

use clap::Args;

use super::arguments::{DataArguments, ModelArguments, Plot, TableArguments, named_text};
use super::console::Console;
use super::error::{CommandError, Outcome};
use super::method::MethodArguments;
use super::output::Files;
use crate::run::{Destinations, RunOptions, SavedRun, run};
use crate::table::{Source, Table};
use crate::{Draws, ModelFile};

/// Filter a table, and write a row of estimates for each of its rows
#[derive(Args)]
#[command(after_help = "Examples:
  nlfilter run model.toml data.csv -o estimates.csv
  nlfilter run model.toml data.csv --smooth --forecast 12 --quantiles 0.05,0.95 --plot run.png")]
pub(super) struct Run {
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    data: DataArguments,
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    table: TableArguments,
}

impl Run {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let options = self.request.options()?;
        let model = self.model.load()?;
        let files = (Files::default().reading(&self.model.model, "the model"))
            .reading(&self.data.data, "the data");
        let table = self.data.open(&self.table)?;
        self.request.answer(&model, table, &options, files, console)
    }
}

/// What to compute and where to put it, for any model and table.
#[derive(Args)]
pub(super) struct Request {
    /// Write the estimates to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Add the estimates given all rows, the later ones too
    #[arg(long)]
    smooth: bool,
    /// Add H rows with nothing observed, and each row's prediction of its observations
    #[arg(long, value_name = "H")]
    forecast: Option<usize>,
    /// The time between the forecast's rows [default: the median spacing]
    #[arg(
        long,
        value_name = "D",
        requires = "forecast",
        allow_negative_numbers = true
    )]
    dt: Option<f64>,
    /// Add each observation's predictive probability as a normal score, and test the fit
    #[arg(long)]
    residuals: bool,
    /// Add the covariance of each pair of states
    #[arg(long)]
    cov: bool,
    /// Add quantiles at these probabilities
    #[arg(
        long,
        value_name = "P,...",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    quantiles: Vec<f64>,
    /// Add the expectation of a formula, or of one of the model's definitions (may be repeated)
    #[arg(long, value_name = "NAME[=FORMULA]", value_parser = expectation)]
    expect: Vec<(String, String)>,
    /// Write each state's density at each row to a file
    #[arg(long, value_name = "FILE")]
    density: Option<PathBuf>,
    /// Average over these draws of the parameters, as `sample` writes them
    #[arg(long, value_name = "FILE")]
    draws: Option<PathBuf>,
    /// Write the belief after the last row, to go on from it later
    #[arg(long, value_name = "FILE")]
    save_belief: Option<PathBuf>,
    /// Go on from a saved belief; the data then hold only the new rows
    #[arg(long, value_name = "FILE")]
    resume: Option<PathBuf>,
    #[command(flatten)]
    plot: Plot,
    /// Draw the residuals: along the series, their autocorrelation, and a normal plot
    #[arg(long, value_name = "FILE")]
    plot_residuals: Option<PathBuf>,
    /// Draw only these states, expectations and observations
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    panels: Vec<String>,
    #[command(flatten)]
    method: MethodArguments,
}

impl Request {
    pub(super) fn options(&self) -> Outcome<RunOptions> {
        let mut options = RunOptions {
            method: self.method.choice()?,
            smooth: self.smooth,
            forecast: self.forecast,
            forecast_step: self.dt,
            residuals: self.residuals,
            covariance: self.cov,
            quantiles: self.quantiles.clone(),
            expectations: self.expect.clone(),
            panels: self.panels.clone(),
            ..RunOptions::default()
        };
        if let Some(path) = &self.resume {
            let bytes = fs::read(path).map_err(|error| CommandError::Read {
                path: path.clone(),
                error,
            })?;
            options.resume = Some(SavedRun::from_bytes(&path.display().to_string(), &bytes)?);
        }
        Ok(options)
    }

    pub(super) fn answer(
        &self,
        model: &ModelFile,
        table: Table,
        options: &RunOptions,
        mut files: Files,
        console: &Console,
    ) -> Outcome {
        let mut options = options.clone();
        if let Some(path) = &self.draws {
            options.draws = Some(Draws::read(model, Source::open(path)?.into(), console)?);
            files = files.reading(path, "the table of draws");
        }
        // The saved belief alone may replace the one that was resumed.
        let mut belief = files.create_if_named(self.save_belief.as_deref())?;
        if let Some(path) = &self.resume {
            files = files.reading(path, "the saved belief");
        }
        let mut plot = self.plot.create(&mut files)?;
        let mut residual_plot = Plot::create_at(self.plot_residuals.as_deref(), &mut files)?;
        let mut estimates = match table.is_live() {
            true => files.create_live(self.output.as_deref())?,
            false => files.create(self.output.as_deref())?,
        };
        console.share_with(&estimates);
        let mut density = files.create_if_named(self.density.as_deref())?;
        let mut destinations = Destinations::new(&mut estimates);
        if let Some(density) = &mut density {
            destinations = destinations.with_density(density);
        }
        if let Some((plot, format)) = &mut plot {
            destinations = destinations.with_plot(plot, *format);
        }
        if let Some((plot, format)) = &mut residual_plot {
            destinations = destinations.with_residual_plot(plot, *format);
        }
        if let Some(belief) = &mut belief {
            destinations = destinations.with_belief(belief);
        }
        let summary = run(model, table, &options, destinations, console)?;
        console.end_progress();
        console.note(&summary);
        let [plot, residual_plot] = [plot, residual_plot].map(|it| it.map(|(output, _)| output));
        // The belief comes last: if anything before it fails, the same rows can be run again.
        for output in [Some(estimates), density, plot, residual_plot, belief]
            .into_iter()
            .flatten()
        {
            if summary.failed_series == 0 {
                output.commit()?;
            } else if let Some(path) = output.commit_partial()? {
                let path = path.display();
                console.note(&format_args!(
                    "the old file is kept, and the new one is {path}"
                ));
            }
        }
        Ok(summary.check()?)
    }
}

/// A name alone stands for itself, as that of a definition does.
fn expectation(text: &str) -> Result<(String, String), &'static str> {
    let name = text.trim();
    match !name.is_empty()
        && name
            .chars()
            .all(|letter| letter.is_alphanumeric() || letter == '_')
    {
        true => Ok((name.into(), name.into())),
        false => named_text(text),
    }
}
