//! One series on its way through a filter.

mod forecasting;
mod smoothing;

use std::ops::Range;
use std::sync::Arc;

use state_space::{ErrorKind, Model, Series};

use super::ensemble::{Ensemble, feeds_back};
use super::prediction::Predictor;
use super::queries::Queries;
use super::row_sink::RowSink;
use super::saved::{Recorder, SavedRun};
use super::sketch::Sketch;
use super::summary::Tally;
use super::{Horizon, Plan};
use crate::methods::Engine;
use crate::plot::MOST_SERIES;
use crate::table::{Clock, Origin, Place, Record, Time, quote};
use crate::{Error, Failure, Observer, Result};
use forecasting::Unobserved;

/// An error that does not yet know its row, with the output that was being computed.
pub(super) struct Fault(state_space::Error, Option<String>);

impl Fault {
    #[cold]
    pub(crate) fn in_output(name: &str, error: state_space::Error) -> Self {
        Self(error, Some(name.into()))
    }
}

impl<E: Into<state_space::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self(error.into(), None)
    }
}

/// Which row of the data a row of output answers, and when it is.
type Stamp = (Option<Origin>, Option<Time>);

/// The rows that wait for the smoother.
struct Held {
    /// Those that the filter took, which are all but the last of a simulated forecast.
    rows: Series,
    stamps: Vec<Stamp>,
    cells: Vec<f64>,
    /// The positions of the filter's rows whose expectations were simulated.
    simulated: Range<usize>,
}

impl Default for Held {
    fn default() -> Self {
        Self {
            rows: Series::new(),
            stamps: Vec::new(),
            cells: Vec::new(),
            simulated: usize::MAX..usize::MAX,
        }
    }
}

impl Held {
    fn push(&mut self, stamp: Stamp, cells: &[f64]) {
        self.stamps.push(stamp);
        self.cells.extend_from_slice(cells);
    }
}

/// The names that place a series in messages.
struct Names {
    file: String,
    series: Option<String>,
    /// The index of the first row, which is 0 unless the run was resumed.
    first_row: usize,
}

pub(super) struct Pass {
    pub plan: Arc<Plan>,
    pub tally: Tally,
    /// What the plot shows of this series, if it is drawn.
    pub sketch: Option<Sketch>,
    engine: Engine,
    clock: Clock,
    horizon: Horizon,
    predictor: Option<Predictor>,
    queries: Queries,
    names: Names,
    is_used: bool,
    /// The number of rows that the filter has taken.
    index: usize,
    cells: Vec<f64>,
    held: Held,
    /// Whether the forecast is simulated, so that rows with nothing observed wait to see if they start it.
    holds_back_unobserved: bool,
    unobserved: Vec<Unobserved>,
    /// The simulated forecast, with the index of its first row.
    ensemble: Option<(Ensemble, usize)>,
    recorder: Option<Recorder>,
    /// The belief after the table's last row, if it was asked for.
    pub saved: Option<SavedRun>,
}

impl Names {
    #[inline]
    fn place(&self, position: usize, (origin, time): Stamp) -> Place<'_> {
        Place {
            file: &self.file,
            series: self.series.as_deref(),
            origin,
            row: self.first_row + position,
            time,
        }
    }
}

impl Pass {
    pub(super) fn new(plan: &Arc<Plan>, file: &str) -> Result<Self> {
        let remembers = plan.options.smooth || plan.draws_from_smoother();
        let engine = plan.chosen.start(&plan.model, remembers)?;
        let mut pass = Self::with_engine(Arc::clone(plan), engine, file.into());
        if let Some(saved) = &plan.options.resume {
            let (clock, horizon, recorder) = saved.restore(&plan.model, pass.engine.filter())?;
            pass.index = clock.timeline().next_index();
            (pass.clock, pass.horizon, pass.names.first_row) = (clock, horizon, pass.index);
            pass.recorder = plan.extras.belief.then_some(recorder);
        }
        Ok(pass)
    }

    /// The belief after the last row so far.
    pub(super) fn save(&mut self) -> Result<SavedRun> {
        let rule = "the run was not asked to keep its belief";
        let recorder = self.recorder.as_ref().ok_or(Error::Usage { rule })?;
        recorder.save(
            &self.plan.given_model,
            self.plan.chosen.name(),
            self.engine.filter(),
            &self.clock,
        )
    }

    /// Refuses a first row after a pause that is not of the kind of those before, or that must be later
    /// than them and is not.
    pub(super) fn check_follows(&self, record: &Record<'_>, must_be_later: bool) -> Result<()> {
        let Some((time, last)) = record.time.zip(self.clock.last()) else {
            return Ok(());
        };
        let fault = match time.is_like(last) {
            false => "is not of the same kind as",
            true if must_be_later && self.clock.between(last, time) <= 0.0 => "is not later than",
            true => return Ok(()),
        };
        let place = self.names.place(
            self.index - self.names.first_row,
            (record.origin, record.time),
        );
        let message =
            format!("{place}: the time {fault} that of the last row before the pause, {last}");
        Err(Error::CannotResume { message })
    }

    /// Readies the filter for the first row of a series.
    pub(super) fn begin(mut self, series: usize, name: Option<&str>) -> Self {
        if self.is_used {
            self.engine.filter().reset();
            self = Self::with_engine(self.plan, self.engine, self.names.file);
        }
        self.is_used = true;
        self.names.series = name.map(String::from);
        self.sketch = (self.plan.extras.draws() && series < MOST_SERIES).then(|| Sketch::new(name));
        self
    }

    pub(super) fn set_file(&mut self, file: &str) {
        file.clone_into(&mut self.names.file);
    }

    pub(super) fn rows(&self) -> usize {
        self.index
    }

    /// The method that did most of the work.
    pub(super) fn method(&self) -> &'static str {
        self.engine.method().unwrap_or(self.plan.chosen.name())
    }

    /// What the method has to say of its work.
    pub(super) fn method_summary(&self) -> Vec<String> {
        self.engine.summary()
    }

    /// Filters one record, and writes its row unless the smoother has yet to add to it.
    #[inline]
    pub(super) fn step(
        &mut self,
        record: &Record<'_>,
        out: &mut impl RowSink,
    ) -> Result<(), Failure> {
        if self.holds_back_unobserved {
            if self.index > 0 && record.observations.iter().all(Option::is_none) {
                self.unobserved.push(Unobserved::new(record));
                return Ok(());
            }
            for earlier in std::mem::take(&mut self.unobserved) {
                self.step_now(&earlier.record(), out)?;
            }
        }
        self.step_now(record, out)
    }

    #[inline]
    fn step_now(&mut self, record: &Record<'_>, out: &mut impl RowSink) -> Result<(), Failure> {
        let row = self.index;
        let outcome = self.try_step(record, out);
        outcome.map_err(|fault| self.failure(fault, row, (record.origin, record.time)))
    }

    /// The same, but a row that the filter refuses leaves no trace.
    pub(super) fn step_or_stay(
        &mut self,
        record: &Record<'_>,
        out: &mut impl RowSink,
    ) -> Result<(), Failure> {
        let (clock, index) = (self.clock.clone(), self.index);
        let levels = self.predictor.as_ref().map(Predictor::levels);
        let outcome = self.step(record, out);
        if self.index == index {
            self.clock = clock;
            self.queries.absent.clear();
            if let Some((predictor, levels)) = self.predictor.as_mut().zip(levels) {
                predictor.set_levels(levels);
            }
        }
        outcome
    }

    /// Adds the forecast's rows, then smooths.
    pub(super) fn finish(&mut self, out: &mut impl RowSink, observer: &dyn Observer) -> Result<()> {
        if self.plan.extras.belief {
            self.saved = Some(self.save()?);
        }
        self.forecast(out, observer)?;
        self.tally.conditional_rows = self.clock.timeline().skipped_rows();
        if self.plan.options.smooth && self.index > 0 {
            let outcome = self.smooth(out, observer);
            observer.check()?;
            outcome?;
        }
        Ok(())
    }

    fn with_engine(plan: Arc<Plan>, engine: Engine, file: String) -> Self {
        let predicts = plan.options.forecast.is_some() || plan.options.residuals;
        Self {
            tally: Tally::default(),
            sketch: None,
            engine,
            clock: Clock::new(&plan.model),
            horizon: Horizon::default(),
            predictor: predicts.then(|| Predictor::new(&plan)),
            queries: Queries::new(&plan),
            names: Names {
                file,
                series: None,
                first_row: 0,
            },
            is_used: false,
            index: 0,
            cells: vec![f64::NAN; plan.columns.width()],
            held: Held::default(),
            holds_back_unobserved: plan.simulates_forecast(),
            unobserved: Vec::new(),
            ensemble: None,
            recorder: plan.extras.belief.then(Recorder::new),
            saved: None,
            plan,
        }
    }

    #[inline]
    fn try_step(&mut self, record: &Record<'_>, out: &mut impl RowSink) -> Result<(), Fault> {
        let (plan, cells) = (&*self.plan, &mut self.cells[..]);
        let position = self.index - self.names.first_row;
        let place = self.names.place(position, (record.origin, record.time));
        let row = self.clock.advance(record)?;
        let filter = self.engine.filter();
        if let Some(predictor) = &mut self.predictor {
            if plan.options.forecast > Some(0) {
                self.horizon.note(record, row.dt());
            }
            let belief = filter.predict(&row)?;
            let (scores, absent) = (&mut self.tally.residuals, &mut self.queries.absent);
            predictor.fill(plan, &*belief, (record, &row), cells, scores, absent)?;
        }
        let estimate = filter.step(&row)?;
        self.index += 1;
        if !estimate.log_likelihood().is_finite() {
            let quantity = "the log-likelihood";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        (plan.columns).fill_moments(plan.columns.filtered, estimate, cells)?;
        cells[plan.columns.log_likelihood] = estimate.log_likelihood();
        self.tally.add_row(estimate, plan.columns.states, &place);
        if (plan.columns.needs_belief(estimate) || plan.extras.density)
            && let Some(belief) = filter.belief()
        {
            (self.queries).fill(plan, plan.columns.filtered, &*belief, &row, cells)?;
            if let Some(out) = out.density() {
                (self.queries).add_densities(plan, &*belief, &place, "", &mut self.tally, out)?;
            }
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.note(&row, record.time, filter);
        }
        if let Some((ensemble, _)) = self
            .ensemble
            .as_ref()
            .filter(|(_, start)| place.row > *start)
        {
            ensemble.fill_forecasts(plan, |entry| feeds_back(plan.model.layout(), entry), cells);
            ensemble.fill_expectations(plan, plan.columns.filtered, cells);
            self.held.simulated = self.held.simulated.start.min(position)..position + 1;
        }
        if let Some(sketch) = &mut self.sketch {
            sketch.add_row(plan, (position, place.row), record, cells);
            if sketch.wants_belief(plan, position)
                && !plan.options.smooth
                && let Some(belief) = filter.belief()
            {
                sketch.add_belief(plan, position, &*belief);
            }
        }
        self.queries.warn_of_absent(plan, &place, &mut self.tally);
        if plan.options.smooth {
            self.held.rows.push(&row);
            self.held.push((record.origin, record.time), cells);
        } else {
            out.add_row(&place, cells);
        }
        Ok(())
    }

    #[cold]
    fn failure(&self, fault: Fault, row: usize, stamp: Stamp) -> Failure {
        let place = self.names.place(row - self.names.first_row, stamp);
        match fault {
            Fault(error, None) => place.failure(&self.plan.model, error),
            Fault(error, Some(output)) => {
                let context = format_args!("{place}: cannot compute {}", quote(&output));
                Failure::new(&self.plan.model, &context, error.into())
            }
        }
    }
}
