//! One series on its way through a filter.

use std::sync::Arc;

use state_space::{Belief, ErrorKind, Model, Series};

use super::prediction::Predictor;
use super::queries::Queries;
use super::row_sink::RowSink;
use super::sketch::Sketch;
use super::summary::Tally;
use super::{Horizon, Plan};
use crate::methods::Engine;
use crate::plot::MOST_SERIES;
use crate::table::{Batch, Clock, Origin, Place, Record, Time, quote};
use crate::{Failure, Observer, Result};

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
#[derive(Default)]
struct Held {
    rows: Series,
    stamps: Vec<Stamp>,
    cells: Vec<f64>,
}

/// The names that place a series in messages.
struct Names {
    file: String,
    series: Option<String>,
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
}

impl Names {
    #[inline]
    fn place(&self, row: usize, (origin, time): Stamp) -> Place<'_> {
        Place {
            file: &self.file,
            series: self.series.as_deref(),
            origin,
            row,
            time,
        }
    }
}

impl Pass {
    pub(super) fn new(plan: &Arc<Plan>, file: &str) -> Result<Self, Failure> {
        let engine = plan.chosen.start(&plan.model, plan.options.smooth)?;
        Ok(Self::with_engine(Arc::clone(plan), engine, file.into()))
    }

    /// Readies the filter for the first row of a series.
    pub(super) fn begin(mut self, series: usize, name: Option<&str>) -> Self {
        if self.is_used {
            self.engine.filter().reset();
            self = Self::with_engine(self.plan, self.engine, self.names.file);
        }
        self.is_used = true;
        self.names.series = name.map(String::from);
        self.sketch = (self.plan.extras.plot && series < MOST_SERIES).then(|| Sketch::new(name));
        self
    }

    pub(super) fn set_file(&mut self, file: &str) {
        file.clone_into(&mut self.names.file);
    }

    pub(super) fn rows(&self) -> usize {
        self.index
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
        let (layout, options) = (self.plan.model.layout(), &self.plan.options);
        let inputs = vec![f64::NAN; layout.inputs().len()];
        let observations = vec![None; layout.observations().len()];
        let (rows, step) = (options.forecast.unwrap_or(0), options.forecast_step);
        let schedule = self.horizon.schedule(rows, step, layout, &self.clock);
        for ahead in 1..=schedule.rows {
            observer.check()?;
            let time = schedule.time(&self.clock, ahead);
            let time = time.map_err(|kind| self.failure(kind.into(), self.index, (None, None)))?;
            self.step(&Record::added(time, &inputs, &observations), out)?;
        }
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
            names: Names { file, series: None },
            is_used: false,
            index: 0,
            cells: vec![f64::NAN; plan.columns.width()],
            held: Held::default(),
            plan,
        }
    }

    #[inline]
    fn try_step(&mut self, record: &Record<'_>, out: &mut impl RowSink) -> Result<(), Fault> {
        let (plan, cells) = (&*self.plan, &mut self.cells[..]);
        let place = self.names.place(self.index, (record.origin, record.time));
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
        self.tally.add_row(estimate, &place);
        if (plan.columns.needs_belief() || plan.extras.density)
            && let Some(belief) = filter.belief()
        {
            (self.queries).fill(plan, plan.columns.filtered, &*belief, &row, cells)?;
            if let Some(out) = out.density() {
                (self.queries).add_densities(plan, &*belief, &place, "", &mut self.tally, out)?;
            }
        }
        if let Some(sketch) = &mut self.sketch {
            sketch.add_row(plan, place.row, record, cells);
            if sketch.wants_belief(place.row)
                && !plan.options.smooth
                && let Some(belief) = filter.belief()
            {
                sketch.add_belief(place.row, &*belief);
            }
        }
        self.queries.warn_of_absent(plan, &place, &mut self.tally);
        if plan.options.smooth {
            self.held.rows.push(&row);
            self.held.stamps.push((record.origin, record.time));
            self.held.cells.extend_from_slice(cells);
        } else {
            out.add_row(&place, cells);
        }
        Ok(())
    }

    fn smooth(&mut self, out: &mut impl RowSink, observer: &dyn Observer) -> Result<(), Failure> {
        let (plan, width) = (&*self.plan, self.plan.columns.width());
        let mut held = std::mem::take(&mut self.held);
        let (mut fault, mut reached) = (None, self.index - 1);
        // The smoother goes backwards, so each row's densities wait for those before them.
        let (no_densities, mut densities) =
            (out.density().map(|it| it.empty_like()), Vec::<Batch>::new());
        let mut tally = Tally::backwards();
        let mut fill = |position: usize, belief: &dyn Belief| {
            let place = self.names.place(position, held.stamps[position]);
            let (row, cells) = (held.rows.row(position), &mut held.cells[position * width..]);
            (plan.columns).fill_moments(plan.columns.smoothed, belief.estimate(), cells)?;
            (self.queries).fill(plan, plan.columns.smoothed, belief, &row, cells)?;
            tally.add_estimate(belief.estimate(), &place);
            self.queries.warn_of_absent(plan, &place, &mut tally);
            if let Some(sketch) = &mut self.sketch {
                sketch.add_smoothed(plan, position, cells);
                if sketch.wants_belief(position) {
                    sketch.add_belief(position, belief);
                }
            }
            if let Some(mut batch) = no_densities.clone() {
                (self.queries)
                    .add_densities(plan, belief, &place, "_smooth", &mut tally, &mut batch)?;
                densities.push(batch);
            }
            Ok::<(), Fault>(())
        };
        let quantity = "smoothed estimates";
        let stop = || state_space::Error::from(ErrorKind::Unavailable { quantity });
        let mut visit = |position: usize, belief: &dyn Belief| {
            (reached, fault) = (position, fill(position, belief).err());
            match fault.is_some() || observer.is_cancelled() {
                true => Err(stop()),
                false => Ok(()),
            }
        };
        let outcome = match self.engine.smoother() {
            Some(smoother) => smoother.smooth(&mut visit),
            None => Err(stop()),
        };
        if let Err(error) = outcome {
            let row = error.row().unwrap_or(reached).min(self.index - 1);
            return Err(self.failure(fault.unwrap_or(error.into()), row, held.stamps[row]));
        }
        self.tally.add_smoothed(tally);
        if let Some(out) = out.density() {
            densities
                .iter_mut()
                .rev()
                .for_each(|batch| out.append(batch));
        }
        for (row, (cells, stamp)) in held.cells.chunks(width).zip(held.stamps).enumerate() {
            out.add_row(&self.names.place(row, stamp), cells);
        }
        Ok(())
    }

    #[cold]
    fn failure(&self, fault: Fault, row: usize, stamp: Stamp) -> Failure {
        let place = self.names.place(row, stamp);
        match fault {
            Fault(error, None) => place.failure(&self.plan.model, error),
            Fault(error, Some(output)) => {
                let context = format_args!("{place}: cannot compute {}", quote(&output));
                Failure::new(&self.plan.model, &context, error.into())
            }
        }
    }
}
