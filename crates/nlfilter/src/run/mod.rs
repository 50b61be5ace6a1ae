//! Filtering a table: estimates, smoothing, forecasts and residuals.

mod columns;
mod density;
mod forecast;
mod many;
mod pass;
mod picture;
mod prediction;
mod predictive;
mod queries;
mod residuals;
mod row_sink;
mod sketch;
mod stepper;
mod stream;
mod summary;

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use model_file::ModelFile;
use state_space::Model;

use crate::methods::{Choice, Chosen, Outputs};
use crate::table::{Batch, Dataset, Place, Reader, Schema, Sink, Table, Time};
use crate::{Error, Observer, PlotFormat, Result};
use columns::Columns;
pub(crate) use forecast::Horizon;
use row_sink::RowSink;
use sketch::Sketch;
pub use stepper::Stepper;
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
    estimates: Sink<'a>,
    density: Option<Sink<'a>>,
    plot: Option<(&'a mut dyn Write, PlotFormat)>,
    sketches: Vec<Sketch>,
}

impl<'a> From<Sink<'a>> for Destinations<'a> {
    /// Gives the estimates to the sink, and writes nothing else.
    fn from(estimates: Sink<'a>) -> Self {
        Self {
            estimates,
            density: None,
            plot: None,
            sketches: Vec::new(),
        }
    }
}

impl<'a> Destinations<'a> {
    /// Writes the estimates as CSV, and nothing else.
    pub fn new(estimates: &'a mut dyn Write) -> Self {
        Sink::csv(estimates).into()
    }

    /// Also writes each state's marginal density at each row, as CSV.
    #[must_use]
    pub fn with_density(self, density: &'a mut dyn Write) -> Self {
        self.with_density_in(Sink::csv(density))
    }

    /// Also gives each state's marginal density at each row to a sink.
    #[must_use]
    pub fn with_density_in(mut self, density: Sink<'a>) -> Self {
        self.density = Some(density);
        self
    }

    /// Also draws the data, the estimates and their densities, once the run has ended.
    #[must_use]
    pub fn with_plot(mut self, plot: &'a mut dyn Write, format: PlotFormat) -> Self {
        self.plot = Some((plot, format));
        self
    }

    fn write_headers(&mut self, columns: &Columns) -> Result<()> {
        let (mut keys, cells): (Vec<_>, Vec<_>) =
            (columns.keys().collect(), columns.cells().collect());
        self.estimates.header(&keys, &cells)?;
        keys.push("state");
        if let Some(density) = &mut self.density {
            density.header(&keys, &["value", "density"])?;
        }
        Ok(())
    }

    #[inline]
    fn write_if_full(&mut self) -> Result<()> {
        if let Some(density) = &mut self.density {
            density.write_if_full()?;
        }
        Ok(self.estimates.write_if_full()?)
    }

    fn flush(&mut self) -> Result<()> {
        if let Some(density) = &mut self.density {
            density.flush()?;
        }
        Ok(self.estimates.flush()?)
    }
}

impl RowSink for Destinations<'_> {
    #[inline]
    fn add_row(&mut self, place: &Place<'_>, cells: &[f64]) {
        let stamp = (place.origin, Time::or_row(place.time, place.row));
        row_sink::add_estimates(self.estimates.pending(), place.series, stamp, cells);
    }

    #[inline]
    fn density(&mut self) -> Option<&mut Batch> {
        self.density.as_mut().map(Sink::pending)
    }
}

/// What a run makes besides its table of estimates.
#[derive(Clone, Copy, Default)]
struct Extras {
    density: bool,
    plot: bool,
}

/// What every series of a run has in common.
struct Plan {
    model: ModelFile,
    options: RunOptions,
    chosen: Chosen,
    columns: Columns,
    extras: Extras,
}

impl Plan {
    fn new(
        model: &ModelFile,
        options: &RunOptions,
        by: Option<&str>,
        extras: Extras,
    ) -> Result<Self> {
        check_options(options)?;
        let columns = Columns::new(model, options, by)?;
        let wanted = Outputs {
            smoothing: options.smooth,
            quantiles: !options.quantiles.is_empty(),
            density: extras.density,
            expectations: !options.expectations.is_empty()
                || options.forecast.is_some()
                || options.residuals,
        };
        Ok(Self {
            chosen: options.method.resolve(model, wanted)?,
            model: model.clone(),
            options: options.clone(),
            columns,
            extras,
        })
    }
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
    let by = table.by().map(String::from);
    let extras = Extras {
        density: destinations.density.is_some(),
        plot: destinations.plot.is_some(),
    };
    let plan = Arc::new(Plan::new(model, options, by.as_deref(), extras)?);
    let schema = match extras.plot {
        true => Schema::of(model).with_truths(model),
        false => Schema::of(model),
    };
    let reader = Reader::open(table, schema)?;
    let first = pass::Pass::new(&plan, reader.file())?;
    destinations.write_headers(&plan.columns)?;
    let mut summary = Summary::new(&plan);
    let outcome = if by.is_some() && (!reader.is_live() || options.smooth) {
        let dataset = Dataset::read(reader, observer)?;
        many::run(first, dataset, &mut destinations, &mut summary, observer)
    } else {
        stream::run(first, reader, &mut destinations, &mut summary, observer)
    };
    outcome.and(destinations.flush())?;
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
