//! One series on its way through a filter.

use state_space::{Belief, ErrorKind, Model, Series};

use super::Plan;
use super::forecast::Horizon;
use super::prediction::Predictor;
use super::scribe::{Scribe, Sheet};
use super::sketch::Sketch;
use super::summary::Tally;
use crate::methods::Engine;
use crate::table::{Clock, Place, Record, Time, quote};
use crate::{Failure, Result};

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

/// The rows that wait for the smoother.
#[derive(Default)]
struct Held {
    rows: Series,
    stamps: Vec<(Option<u64>, Option<Time>)>,
    cells: Vec<f64>,
}

pub(super) struct Pass<'p> {
    pub plan: &'p Plan<'p>,
    pub tally: Tally,
    engine: Engine,
    clock: Clock,
    horizon: Horizon,
    predictor: Option<Predictor<'p>>,
    scribe: Scribe<'p>,
    name: Option<String>,
    index: usize,
    cells: Vec<f64>,
    held: Held,
}

impl<'p> Pass<'p> {
    pub(crate) fn new(plan: &'p Plan<'p>) -> Result<Self, Failure> {
        Ok(Self::with_engine(
            plan,
            plan.chosen.start(plan.model, plan.options.smooth)?,
        ))
    }

    /// Readies the filter for the first row of a series.
    pub(crate) fn begin(mut self, series: usize, name: Option<&str>) -> Self {
        if self.index > 0 {
            self.engine.filter().reset();
            self = Self::with_engine(self.plan, self.engine);
        }
        self.name = name.map(String::from);
        self.scribe.begin(series, name);
        self
    }

    pub(crate) fn take_sketch(&mut self) -> Option<Sketch> {
        self.scribe.sketch.take()
    }

    /// What the method has to say of its work.
    pub(crate) fn method_summary(&self) -> Vec<String> {
        self.engine.summary()
    }

    /// Filters one record, and writes its row unless the smoother has yet to add to it.
    #[inline]
    pub(crate) fn step(
        &mut self,
        record: &Record<'_>,
        sheet: &mut impl Sheet,
    ) -> Result<(), Failure> {
        let outcome = self.try_step(record, sheet);
        self.index += 1;
        outcome.map_err(|fault| self.failure(fault, self.index - 1, record.line, record.time))
    }

    /// Adds the forecast's rows, then smooths.
    pub(crate) fn finish(&mut self, sheet: &mut impl Sheet) -> Result<(), Failure> {
        let layout = self.plan.model.layout();
        let inputs = vec![f64::NAN; layout.inputs().len()];
        let observations = vec![None; layout.observations().len()];
        let schedule = self
            .horizon
            .schedule(self.plan.options, layout, &self.clock);
        for ahead in 1..=schedule.rows {
            let time = schedule.time(&self.clock, ahead);
            let time = time.map_err(|kind| self.failure(kind.into(), self.index, None, None))?;
            let record = Record {
                line: None,
                series: 0,
                time,
                inputs: &inputs,
                observations: &observations,
                truths: &[],
            };
            self.step(&record, sheet)?;
        }
        if self.plan.options.smooth && self.index > 0 {
            self.smooth(sheet)?;
        }
        Ok(())
    }

    fn with_engine(plan: &'p Plan<'p>, engine: Engine) -> Self {
        let predicts = plan.options.forecast.is_some() || plan.options.residuals;
        Self {
            plan,
            tally: Tally::default(),
            engine,
            clock: Clock::new(plan.model),
            horizon: Horizon::default(),
            predictor: predicts.then(|| Predictor::new(plan)),
            scribe: Scribe::new(plan),
            name: None,
            index: 0,
            cells: vec![f64::NAN; plan.columns.width()],
            held: Held::default(),
        }
    }

    #[inline]
    fn try_step(&mut self, record: &Record<'_>, sheet: &mut impl Sheet) -> Result<(), Fault> {
        let (plan, cells) = (self.plan, &mut self.cells[..]);
        let place = Place {
            file: &plan.file,
            series: self.name.as_deref(),
            line: record.line,
            row: self.index,
            time: record.time,
        };
        let row = self.clock.advance(record)?;
        let filter = self.engine.filter();
        if let Some(predictor) = &mut self.predictor {
            self.horizon.note(record, row.dt());
            let belief = filter.predict(&row)?;
            let (scores, absent) = (&mut self.tally.residuals, &mut self.scribe.absent);
            predictor.fill(&*belief, record, &row, cells, scores, absent)?;
        }
        let estimate = filter.step(&row)?;
        if !estimate.log_likelihood().is_finite() {
            let quantity = "the log-likelihood";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        (plan.columns).fill_moments(plan.columns.filtered, estimate, cells)?;
        cells[plan.columns.log_likelihood] = estimate.log_likelihood();
        self.tally.add_row(estimate, &place);
        if (plan.columns.needs_belief() || plan.has_density)
            && let Some(belief) = filter.belief()
        {
            let block = plan.columns.filtered;
            self.scribe.fill_queries(block, &*belief, &row, cells)?;
            (self.scribe).write_density(&*belief, &place, "", &mut self.tally, sheet.density())?;
        }
        if let Some(sketch) = &mut self.scribe.sketch {
            sketch.add_row(plan, self.index, record, cells);
            if sketch.wants_belief(self.index)
                && !plan.options.smooth
                && let Some(belief) = filter.belief()
            {
                sketch.add_belief(self.index, &*belief);
            }
        }
        self.scribe.warn_of_absent(&place, &mut self.tally);
        if plan.options.smooth {
            self.held.rows.push(&row);
            self.held.stamps.push((record.line, record.time));
            self.held.cells.extend_from_slice(cells);
        } else {
            self.scribe.write_row(self.index, record.time, cells, sheet);
        }
        Ok(())
    }

    fn smooth(&mut self, sheet: &mut impl Sheet) -> Result<(), Failure> {
        let (plan, width) = (self.plan, self.plan.columns.width());
        let mut held = std::mem::take(&mut self.held);
        let (mut curves, mut fault, mut reached) = (Vec::new(), None, self.index - 1);
        let mut tally = Tally::backwards();
        let quantity = "smoothed estimates";
        let stop = || state_space::Error::from(ErrorKind::Unavailable { quantity });
        let mut visit = |position: usize, belief: &dyn Belief| {
            reached = position;
            let (line, time) = held.stamps[position];
            let place = Place {
                file: &plan.file,
                series: self.name.as_deref(),
                line,
                row: position,
                time,
            };
            let (row, cells) = (held.rows.row(position), &mut held.cells[position * width..]);
            let outcome = (self.scribe).smoothed(belief, &row, &place, cells, &mut tally);
            fault = outcome.map(|curve| curves.extend(curve)).err();
            fault.as_ref().map_or(Ok(()), |_| Err(stop()))
        };
        let outcome = match self.engine.smoother() {
            Some(smoother) => smoother.smooth(&mut visit),
            None => Err(stop()),
        };
        if let Err(error) = outcome {
            let row = error.row().unwrap_or(reached).min(self.index - 1);
            let (line, time) = held.stamps[row];
            return Err(self.failure(fault.unwrap_or(error.into()), row, line, time));
        }
        self.tally.add_smoothed(tally);
        sheet.density().extend(curves.iter().rev().flatten());
        for (index, (cells, stamp)) in held.cells.chunks(width).zip(held.stamps).enumerate() {
            self.scribe.write_row(index, stamp.1, cells, sheet);
        }
        Ok(())
    }

    #[cold]
    fn failure(&self, fault: Fault, row: usize, line: Option<u64>, time: Option<Time>) -> Failure {
        let place = Place {
            file: &self.plan.file,
            series: self.name.as_deref(),
            line,
            row,
            time,
        };
        match fault {
            Fault(error, None) => place.failure(self.plan.model, error),
            Fault(error, Some(output)) => {
                let context = format_args!("{place}: cannot compute {}", quote(&output));
                Failure::new(self.plan.model, &context, error.into())
            }
        }
    }
}
