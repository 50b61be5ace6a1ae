//! A run that is handed its rows a few at a time.

use std::sync::Arc;

use model_file::ModelFile;

use super::pass::Pass;
use super::{Destinations, Extras, Plan, RunOptions, SavedRun, Summary};
use crate::table::{Reader, Schema, Sink, Table};
use crate::{Error, Observer, Result};

/// A filter for one series that keeps its belief between calls, and gives the columns that
/// [`run`](super::run) does.
///
/// ```
/// use nlfilter::run::{RunOptions, Stepper};
/// use nlfilter::table::{Frame, Sink};
///
/// let model = nlfilter::examples::find("nile")?.load_model()?;
/// let mut options = RunOptions::default();
/// options.method = nlfilter::methods::Choice::new("ukf")?;
/// let (mut stepper, mut answer) = (Stepper::new(&model, &options)?, Frame::new());
/// for (year, volume) in [(1871.0, 1120.0), (1872.0, 1160.0)] {
///     let row = Frame::new().with("year", vec![year])?.with("volume", vec![volume])?;
///     stepper.step(row.into(), Sink::frame(&mut answer), &())?;
/// }
/// assert!((1120.0..1160.0).contains(&answer.numbers("level_mean").unwrap()[0]));
/// # Ok::<(), nlfilter::Error>(())
/// ```
pub struct Stepper {
    pass: Pass,
    summary: Summary,
}

impl Stepper {
    /// Starts the method that `options` names. Smoothing and forecasts of added rows need the end of
    /// the data, so are refused.
    pub fn new(model: &ModelFile, options: &RunOptions) -> Result<Self> {
        if options.smooth || options.forecast > Some(0) {
            let rule =
                "a filter that steps cannot smooth or add rows: use `run` on the whole table";
            return Err(Error::Usage { rule });
        }
        if options.draws.is_some() {
            let rule = "a filter that steps takes one value of each parameter, and no draws";
            return Err(Error::Usage { rule });
        }
        let extras = Extras {
            belief: true,
            ..Extras::default()
        };
        let plan = Arc::new(Plan::new([model; 2], options, None, extras)?);
        Ok(Self {
            summary: Summary::new(&plan),
            pass: Pass::new(&plan, "data")?,
        })
    }

    /// The method that runs.
    pub fn method(&self) -> &'static str {
        self.summary.method
    }

    /// The number of rows so far.
    pub fn rows(&self) -> usize {
        self.pass.rows()
    }

    /// The sum of the log-likelihoods of the rows since it was made.
    pub fn log_likelihood(&self) -> f64 {
        self.pass.tally.log_likelihood()
    }

    /// The belief after the rows so far, for [`RunOptions::resume`].
    pub fn save(&mut self) -> Result<SavedRun> {
        self.pass.save()
    }

    /// Filters the rows of `table`, which come after those so far. A row that the filter refuses changes
    /// nothing: those before it count, and the next call goes on from them.
    pub fn step(&mut self, table: Table, sink: Sink<'_>, observer: &dyn Observer) -> Result<()> {
        if table.by().is_some() {
            let rule = "a filter that steps takes one series: make one for each";
            return Err(Error::Usage { rule });
        }
        let mut reader = Reader::open(table, Schema::of(&self.pass.plan.model))?.in_given_order();
        let mut destinations = Destinations::from(sink);
        destinations.write_headers(&self.pass.plan.columns)?;
        self.pass.set_file(reader.file());
        let mut step_rows = || {
            while reader.next(observer)? {
                observer.check()?;
                self.pass.check_follows(&reader.record(), false)?;
                let outcome = self.pass.step_or_stay(&reader.record(), &mut destinations);
                self.summary.report(&mut self.pass.tally, observer);
                outcome?;
                destinations.write_if_full()?;
            }
            Ok(())
        };
        step_rows().and(destinations.flush())
    }
}
