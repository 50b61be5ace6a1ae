//! Filtering a table: estimates, smoothing, forecasts and residuals, as CSV.

mod columns;
mod density;
mod forecast;
mod many;
mod pass;
mod picture;
mod prediction;
mod predictive;
mod residuals;
mod scribe;
mod sketch;
mod stream;
mod summary;

use std::io::Write;
use std::time::Instant;

use model_file::ModelFile;
use state_space::Model;

use crate::methods::{Choice, Chosen, Outputs};
use crate::table::{Dataset, Reader, Schema, Table, write};
use crate::{Error, Observer, PlotFormat, Result};
use columns::Columns;
use sketch::Sketch;
pub use summary::Summary;

/// The most rows that a forecast may add.
pub const MAX_FORECAST_ROWS: usize = 10_000_000;

/// What to compute besides the filtered estimates.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// The method and its options.
    pub method: Choice,
    /// Adds the estimates given all rows.
    pub smooth: bool,
    /// Adds the covariance of each pair of states.
    pub covariance: bool,
    /// Adds each state's quantile at these probabilities.
    pub quantiles: Vec<f64>,
    /// Adds the expectation of each formula, under its name.
    pub expectations: Vec<(String, String)>,
    /// Adds so many rows with nothing observed, and every row's prediction of its observations.
    pub forecast: Option<usize>,
    /// The time between the rows of a forecast, in place of the data's median spacing.
    pub forecast_step: Option<f64>,
    /// Adds each observation's predictive probability, as a normal score.
    pub residuals: bool,
}

/// Where a run writes.
pub struct Destinations<'a> {
    estimates: &'a mut dyn Write,
    density: Option<&'a mut dyn Write>,
    plot: Option<(&'a mut dyn Write, PlotFormat)>,
    sketches: Vec<Sketch>,
}

impl<'a> Destinations<'a> {
    /// Writes the estimates, and nothing else.
    pub fn new(estimates: &'a mut dyn Write) -> Self {
        Self {
            estimates,
            density: None,
            plot: None,
            sketches: Vec::new(),
        }
    }

    /// Also writes each state's marginal density at each row.
    #[must_use]
    pub fn with_density(mut self, density: &'a mut dyn Write) -> Self {
        self.density = Some(density);
        self
    }

    /// Also draws the data, the estimates and their densities, once the run has ended.
    #[must_use]
    pub fn with_plot(mut self, plot: &'a mut dyn Write, format: PlotFormat) -> Self {
        self.plot = Some((plot, format));
        self
    }

    fn write(&mut self, estimates: &[u8], density: &[u8]) -> Result<()> {
        self.estimates.write_all(estimates)?;
        if let Some(writer) = &mut self.density {
            writer.write_all(density)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if let Some(writer) = &mut self.density {
            writer.flush()?;
        }
        Ok(self.estimates.flush()?)
    }
}

/// What every series of a run has in common.
struct Plan<'a> {
    model: &'a ModelFile,
    options: &'a RunOptions,
    chosen: Chosen,
    columns: Columns,
    file: String,
    has_density: bool,
    has_plot: bool,
}

/// Filters `table` and writes a row of estimates for each of its rows.
///
/// One series streams through in constant memory, unless it is smoothed. If a row fails, those before it
/// have been written. If one series of many fails, the others go on, and [`Summary::check`] fails.
pub fn run(
    model: &ModelFile,
    table: Table,
    options: &RunOptions,
    mut destinations: Destinations<'_>,
    observer: &dyn Observer,
) -> Result<Summary> {
    let start = Instant::now();
    check_options(options)?;
    let by = table.by().map(String::from);
    let has_density = destinations.density.is_some();
    let columns = Columns::new(model, options, by.as_deref())?;
    let wanted = Outputs {
        smoothing: options.smooth,
        quantiles: !options.quantiles.is_empty(),
        density: has_density,
        expectations: !options.expectations.is_empty()
            || options.forecast.is_some()
            || options.residuals,
    };
    let chosen = options.method.resolve(model, wanted)?;
    let has_plot = destinations.plot.is_some();
    let schema = match has_plot {
        true => Schema::of(model).with_truths(model),
        false => Schema::of(model),
    };
    let reader = Reader::open(table, schema)?;
    let plan = Plan {
        model,
        options,
        chosen,
        columns,
        file: reader.file().into(),
        has_density,
        has_plot,
    };
    let first = pass::Pass::new(&plan)?;
    let keys = plan.columns.keys();
    destinations.write(
        &write::header(plan.columns.names()),
        &write::header(keys.chain(["state", "value", "density"])),
    )?;
    let mut summary = Summary::new(&plan);
    if by.is_some() && (!reader.is_live() || options.smooth) {
        let dataset = Dataset::read(reader, observer)?;
        many::run(first, dataset, &mut destinations, &mut summary, observer)?;
    } else {
        stream::run(first, reader, &mut destinations, &mut summary, observer)?;
    }
    destinations.flush()?;
    summary.finish(model.layout(), start.elapsed(), observer);
    if let Some((plot, format)) = destinations.plot {
        let total = summary.series + summary.failed_series;
        plot.write_all(&picture::figure(&plan, &destinations.sketches, total).render(format)?)?;
        plot.flush()?;
    }
    Ok(summary)
}

fn check_options(options: &RunOptions) -> Result<()> {
    let bad = |option, expected, value: f64| {
        Err(Error::BadOption {
            option,
            expected,
            value: value.to_string(),
        })
    };
    if let Some(&probability) = (options.quantiles.iter()).find(|&&p| !(p > 0.0 && p < 1.0)) {
        return bad("quantiles", "strictly between 0 and 1", probability);
    }
    if let Some(step) = (options.forecast_step).filter(|step| !(*step > 0.0 && step.is_finite())) {
        return bad("dt", "a positive number", step);
    }
    match options.forecast {
        Some(rows) if rows > MAX_FORECAST_ROWS => {
            bad("forecast", "at most ten million", rows as f64)
        }
        _ => Ok(()),
    }
}
