//! One series on its way through a filter.

use model_file::Function;
use state_space::{Belief, ErrorKind, Model, Row, Series};

use super::Plan;
use super::columns::Block;
use super::density::Curve;
use super::forecast::Horizon;
use super::prediction::Predictor;
use super::summary::Tally;
use crate::methods::Engine;
use crate::table::{Clock, Place, Record, Time, quote, write};
use crate::{Failure, Result};

/// Text that is ready to be written.
#[derive(Default)]
pub(super) struct Sheet {
    pub estimates: Vec<u8>,
    /// Where each row of `estimates` ends.
    pub row_ends: Vec<usize>,
    pub density: Vec<u8>,
}

/// An error that does not yet know its row, with the output that was being computed.
pub(super) struct Fault(state_space::Error, Option<String>);

impl Fault {
    #[cold]
    pub fn in_output(name: &str, error: state_space::Error) -> Self {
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

/// Turns beliefs into cells, curves and warnings.
struct Scribe<'p> {
    plan: &'p Plan<'p>,
    /// The series' cell and its comma, or nothing.
    prefix: Vec<u8>,
    functions: Vec<Function>,
    /// The cells of this row whose values do not exist.
    absent: Vec<usize>,
    curve: Curve,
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
    pub fn new(plan: &'p Plan<'p>) -> Result<Self, Failure> {
        Ok(Self::with_engine(
            plan,
            plan.chosen.start(plan.model, plan.options.smooth)?,
        ))
    }

    /// Readies the filter for the first row of a series.
    pub fn begin(mut self, name: Option<&str>) -> Self {
        if self.index > 0 {
            self.engine.filter().reset();
            self = Self::with_engine(self.plan, self.engine);
        }
        self.name = name.map(String::from);
        self.scribe.prefix.clear();
        if let Some(name) = name {
            write::text(&mut self.scribe.prefix, name);
            self.scribe.prefix.push(b',');
        }
        self
    }

    /// What the method has to say of its work.
    pub fn method_summary(&self) -> Vec<String> {
        self.engine.summary()
    }

    /// Filters one record, and writes its row unless the smoother has yet to add to it.
    #[inline]
    pub fn step(&mut self, record: &Record<'_>, sheet: &mut Sheet) -> Result<(), Failure> {
        let outcome = self.try_step(record, sheet);
        self.index += 1;
        outcome.map_err(|fault| self.failure(fault, self.index - 1, record.line, record.time))
    }

    /// Adds the forecast's rows, then smooths.
    pub fn finish(&mut self, sheet: &mut Sheet) -> Result<(), Failure> {
        let layout = self.plan.model.layout();
        let inputs = vec![f64::NAN; layout.inputs().len()];
        let observations = vec![None; layout.observations().len()];
        let (count, start, step) = self.horizon.rows_to_add(self.plan.options, layout);
        for ahead in 1..=count {
            let time = start.map(|start| self.clock.after(start, ahead as f64 * step));
            if time == Some(None) {
                let quantity = "the time";
                let fault = ErrorKind::NotFinite { quantity }.into();
                return Err(self.failure(fault, self.index, None, None));
            }
            let record = Record {
                line: None,
                series: 0,
                time: time.flatten(),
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
            scribe: Scribe {
                plan,
                prefix: Vec::new(),
                functions: plan.columns.functions.clone(),
                absent: Vec::new(),
                curve: Curve::default(),
            },
            name: None,
            index: 0,
            cells: vec![f64::NAN; plan.columns.width()],
            held: Held::default(),
        }
    }

    #[inline]
    fn try_step(&mut self, record: &Record<'_>, sheet: &mut Sheet) -> Result<(), Fault> {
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
            (self.scribe).write_density(
                &*belief,
                &place,
                "",
                &mut self.tally,
                &mut sheet.density,
            )?;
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

    fn smooth(&mut self, sheet: &mut Sheet) -> Result<(), Failure> {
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
        sheet.density.extend(curves.iter().rev().flatten());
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

impl Scribe<'_> {
    fn fill_queries(
        &mut self,
        block: Block,
        belief: &dyn Belief,
        row: &Row<'_>,
        cells: &mut [f64],
    ) -> Result<(), Fault> {
        let (functions, absent) = (&mut self.functions, &mut self.absent);
        (self.plan.columns).fill_queries(block, belief, row, functions, cells, absent)
    }

    /// Fills a row's smoothed cells, and returns its curves if they are wanted.
    fn smoothed(
        &mut self,
        belief: &dyn Belief,
        row: &Row<'_>,
        place: &Place<'_>,
        cells: &mut [f64],
        tally: &mut Tally,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let columns = &self.plan.columns;
        let block: Block = columns.smoothed;
        columns.fill_moments(block, belief.estimate(), cells)?;
        self.fill_queries(block, belief, row, cells)?;
        tally.add_estimate(belief.estimate(), place);
        self.warn_of_absent(place, tally);
        let mut curves = Vec::new();
        self.write_density(belief, place, "_smooth", tally, &mut curves)?;
        Ok(self.plan.has_density.then_some(curves))
    }

    #[inline]
    fn write_keys(&self, index: usize, time: Option<Time>, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.prefix);
        time.unwrap_or(Time::Number(index as f64)).write(out);
    }

    #[inline]
    fn write_row(&self, index: usize, time: Option<Time>, cells: &[f64], sheet: &mut Sheet) {
        self.write_keys(index, time, &mut sheet.estimates);
        write::rest_of_line(&mut sheet.estimates, cells);
        sheet.row_ends.push(sheet.estimates.len());
    }

    fn write_density(
        &mut self,
        belief: &dyn Belief,
        place: &Place<'_>,
        twin: &str,
        tally: &mut Tally,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        if !self.plan.has_density {
            return Ok(());
        }
        for (state, name) in self.plan.model.layout().states().iter().enumerate() {
            match self.curve.trace(belief, state) {
                Ok(()) => {}
                Err(error) if matches!(error.kind(), ErrorKind::DoesNotExist { .. }) => {
                    tally.warn(
                        place,
                        &format_args!("`{name}` has no density, so none is written"),
                    );
                    continue;
                }
                Err(error) => return Err(Fault::in_output("density", error)),
            }
            let mut keys = Vec::new();
            self.write_keys(place.row, place.time, &mut keys);
            keys.push(b',');
            write::text(&mut keys, &format!("{name}{twin}"));
            for point in self.curve.points() {
                out.extend_from_slice(&keys);
                write::rest_of_line(out, &point);
            }
        }
        Ok(())
    }

    #[inline]
    fn warn_of_absent(&mut self, place: &Place<'_>, tally: &mut Tally) {
        while let Some(cell) = self.absent.pop() {
            let name = quote(self.plan.columns.cell_name(cell));
            tally.warn(
                place,
                &format_args!("{name} does not exist, so its cell is empty"),
            );
        }
    }
}
