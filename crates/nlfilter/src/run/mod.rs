//! Filtering a table: estimates, smoothing, forecasts and residuals.

mod columns;
mod density;
mod ensemble;
mod forecast;
mod many;
mod mixture;
mod pass;
mod picture;
mod plan;
mod prediction;
mod predictive;
mod queries;
mod residual_picture;
mod residuals;
mod row_sink;
mod saved;
mod sketch;
mod stepper;
mod stream;
mod summary;

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use model_file::ModelFile;
use state_space::Model;

use crate::methods::Choice;
use crate::table::{Batch, Dataset, Place, Reader, Schema, Sink, Table, Time};
use crate::{Draws, Observer, PlotFormat, Result};
use columns::Columns;
pub(crate) use forecast::Horizon;
use plan::{Extras, Plan};
use row_sink::RowSink;
pub use saved::SavedRun;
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
    /// Averages over these values of the parameters, so that the output includes their uncertainty.
    pub draws: Option<Draws>,
    /// Goes on from an earlier run's belief. The table then holds only the new rows.
    pub resume: Option<SavedRun>,
    /// The states, expectations and observations that pictures show, in place of the first few of each.
    pub panels: Vec<String>,
}

/// Where a run writes.
pub struct Destinations<'a> {
    estimates: Sink<'a>,
    density: Option<Sink<'a>>,
    plot: Option<(&'a mut dyn Write, PlotFormat)>,
    residual_plot: Option<(&'a mut dyn Write, PlotFormat)>,
    belief: Option<&'a mut dyn Write>,
    sketches: Vec<Sketch>,
    saved: Option<SavedRun>,
}

impl<'a> From<Sink<'a>> for Destinations<'a> {
    /// Gives the estimates to the sink, and writes nothing else.
    fn from(estimates: Sink<'a>) -> Self {
        Self {
            estimates,
            density: None,
            plot: None,
            residual_plot: None,
            belief: None,
            sketches: Vec::new(),
            saved: None,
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

    /// Also finds the residuals, and draws them along the series, by lag, and against normal quantiles.
    #[must_use]
    pub fn with_residual_plot(mut self, plot: &'a mut dyn Write, format: PlotFormat) -> Self {
        self.residual_plot = Some((plot, format));
        self
    }

    /// Also writes the belief after the table's last row, which [`SavedRun::from_bytes`] reads.
    #[must_use]
    pub fn with_belief(mut self, belief: &'a mut dyn Write) -> Self {
        self.belief = Some(belief);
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
        residual_plot: destinations.residual_plot.is_some(),
        belief: destinations.belief.is_some(),
    };
    // Bad options are refused before a stream is waited for.
    plan::check(options, by.as_deref(), extras)?;
    let schema = match extras.plot {
        true => Schema::of(model).with_truths(model),
        false => Schema::of(model),
    };
    let mut reader = Reader::open(table, schema)?;
    let adapted = reader.adapt(model, observer)?;
    let plan = Arc::new(Plan::new(
        [model, &adapted],
        options,
        by.as_deref(),
        extras,
    )?);
    let first = pass::Pass::new(&plan, reader.file())?;
    destinations.write_headers(&plan.columns)?;
    let mut summary = Summary::new(&plan);
    let is_whole = by.is_some() && (!reader.is_live() || options.smooth);
    let outcome = if is_whole || options.draws.is_some() {
        let dataset = Dataset::read(reader, observer)?;
        many::run(first, dataset, &mut destinations, &mut summary, observer)
    } else {
        stream::run(first, reader, &mut destinations, &mut summary, observer)
    };
    outcome.and(destinations.flush())?;
    summary.finish(model.layout(), start.elapsed(), observer);
    let (sketches, total) = (
        &destinations.sketches,
        summary.series + summary.failed_series,
    );
    type Draw<F> = fn(&Plan, &[Sketch], usize) -> F;
    let pictures: [(_, Draw<_>); 2] = [
        (destinations.plot, picture::figure),
        (destinations.residual_plot, residual_picture::figure),
    ];
    for (destination, figure) in pictures {
        if let Some((writer, format)) = destination {
            writer.write_all(&figure(&plan, sketches, total).render(format)?)?;
            writer.flush()?;
        }
    }
    if let Some((writer, saved)) = destinations.belief.zip(destinations.saved) {
        writer.write_all(&saved.to_bytes())?;
        writer.flush()?;
    }
    Ok(summary)
}

/// The columns of the table that [`run`] gives, where `by` is the column that names the series.
pub fn column_names(
    model: &ModelFile,
    options: &RunOptions,
    by: Option<&str>,
) -> Result<Vec<String>> {
    let columns = Plan::new([model; 2], options, by, Extras::default())?.columns;
    Ok(columns
        .keys()
        .chain(columns.cells())
        .map(String::from)
        .collect())
}
