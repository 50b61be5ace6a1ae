//! Stepping, and replaying when a step is not accurate enough.

use std::sync::Arc;

use state_space::{Belief, ErrorKind, Estimate, Filter, Model, Result, Row, Stage};

use super::belief::{LineBelief, describe};
use super::effort::Effort;
use super::engine::{Engine, tabulate};
use super::history::{History, MEMORY};
use super::kernel::Family;
use super::lattice::Masses;
use super::level::{Level, Shape};
use super::row_model::ModelScratch;

/// How many times a row is replayed, each time further back and with deeper tails.
pub(crate) const MOST_REPLAYS: usize = 7;
/// The rows that may be replayed at one go, and how many more each new row earns. This bounds the
/// cost of a series that nothing can mend.
const REPLAY_CREDIT: (usize, usize) = (8 * MEMORY, 16);
/// An error up to this many times the rounding of a large state is put down to that rounding.
pub(crate) const ROUNDING_EXCUSE: f64 = 30.0;

/// The error that calls for no replay. It is `aim`, or `growth` times an error that replays have
/// already failed to mend, but never passes `limit` unless that error did.
pub(crate) fn allowance(aim: f64, limit: f64, growth: f64, unmended: f64) -> f64 {
    let grown = growth * unmended.min(0.01);
    aim.max(if unmended > limit {
        grown
    } else {
        grown.min(limit)
    })
}

/// The exact filter for one state, and with `keeps_all` its smoother.
#[derive(Clone)]
pub(crate) struct LineFilter<'m> {
    pub(super) engine: Engine<'m>,
    pub(super) tolerance: f64,
    /// Its logarithm, and the least effort that meets it.
    log_tolerance: f64,
    pub(super) least: Effort,
    /// The extra depth that recent surprises called for, and the share of it that each row sheds.
    caution: (f64, f64),
    credit: usize,
    /// The error of the last row, in widths.
    last_error: f64,
    estimate: Estimate,
}

/// What is wrong with a row's belief.
#[derive(Clone, Copy, Debug)]
struct Shortfall {
    error: f64,
    /// How many nats the cuts should have been deeper.
    depth: f64,
}

impl<'m> LineFilter<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>, tolerance: f64, keeps_all: bool) -> Result<Self> {
        let layout = model.layout();
        for (id, entry) in layout
            .entries_with_ids(Stage::Initial)
            .chain(layout.entries_with_ids(Stage::Transition))
        {
            if Family::of(entry.form()).is_none() {
                return Err(layout.error_in(
                    id,
                    ErrorKind::Unsupported {
                        requirement: "a state on the real line",
                    },
                ));
            }
        }
        Ok(Self {
            engine: Engine::new(model, keeps_all),
            tolerance,
            log_tolerance: tolerance.ln(),
            least: Effort::new(tolerance),
            caution: (0.0, 0.0),
            credit: REPLAY_CREDIT.0,
            last_error: 0.0,
            estimate: Estimate::new(1),
        })
    }

    fn effort(&self) -> Effort {
        Effort {
            depth: self.least.depth + self.caution.0,
            ..self.least
        }
    }

    /// Appends a row and computes its belief. On failure the row is taken off again.
    #[inline]
    fn append(&mut self, row: &Row<'_>) -> Result<usize> {
        let position = self.engine.history.len();
        self.engine
            .model
            .layout()
            .check_row(row, History::stage(position))?;
        self.engine.history.push(row);
        let mut outcome = self.engine.compute(position, self.effort());
        if self.shortfall(position, &outcome).is_some() {
            outcome = self.mend(position, outcome);
        }
        if outcome.is_err() {
            self.engine.history.pop();
        }
        outcome.map(|()| position)
    }

    #[inline]
    fn shortfall(&self, position: usize, outcome: &Result<()>) -> Option<Shortfall> {
        if let Err(error) = outcome {
            // The observation may be possible in a tail that was cut.
            return (*error.kind() == ErrorKind::ImpossibleObservation).then_some(Shortfall {
                error: f64::INFINITY,
                depth: 0.0,
            });
        }
        let record = &self.engine.history[position];
        let error = record.level.as_ref()?.report.moments.error;
        let aim = 0.5 * self.tolerance + ROUNDING_EXCUSE * record.totals.rounding;
        let allowed = allowance(aim, 2.0 * aim, 4.0, self.last_error);
        let depth = record.totals.hidden - self.log_tolerance;
        (error > allowed || depth > 0.0).then_some(Shortfall {
            error,
            depth: depth.max(0.0),
        })
    }

    /// Replays ever more rows with ever deeper tails, until the last is accurate or nothing helps.
    #[cold]
    fn mend(&mut self, position: usize, mut outcome: Result<()>) -> Result<()> {
        let (mut effort, mut span, mut vain, mut least_error) =
            (self.effort(), 2, 0, f64::INFINITY);
        for _ in 0..MOST_REPLAYS {
            let Some(shortfall) = self.shortfall(position, &outcome) else {
                break;
            };
            let is_vain = shortfall.depth == 0.0
                && shortfall.error < 1e-3
                && shortfall.error > 0.5 * least_error;
            (vain, least_error) = (
                if is_vain { vain + 1 } else { 0 },
                least_error.min(shortfall.error),
            );
            span = (4 * span).max(shortfall.depth.min(32.0) as usize);
            let start = self
                .engine
                .history
                .replay_start(position.saturating_sub(span));
            if vain >= 3 || self.credit < position + 1 - start {
                break;
            }
            self.credit -= position + 1 - start;
            effort = effort.deepened(shortfall.depth);
            if is_vain {
                effort = effort.tightened();
            }
            outcome = self.engine.replay(start..position + 1, effort);
            if outcome.is_err() && self.engine.history.level(position).is_some() {
                // An earlier try gave a belief, with its error.
                return Ok(());
            }
        }
        if outcome.is_ok() && self.shortfall(position, &outcome).is_none() {
            self.caution = (effort.extra_depth(), 1.0 / span as f64);
        }
        outcome
    }

    fn describe_row(&self, position: usize, estimate: &mut Estimate) {
        let record = &self.engine.history[position];
        if let Some(level) = &record.level {
            describe(
                estimate,
                level.report.moments,
                record.totals.rounding,
                self.tolerance,
            );
            estimate.set_log_likelihood(level.report.log_likelihood);
        }
    }

    /// The shape of the belief at `position`, as a table or as points.
    pub(super) fn tabulated(&self, position: usize, level: &Level) -> Result<Shape> {
        if !matches!(level.shape, Shape::Lattice(_)) {
            return Ok(level.shape.clone());
        }
        let (model, history) = (&*self.engine.model, &self.engine.history);
        Ok(tabulate(
            model,
            &mut ModelScratch::new(model.layout()),
            history,
            position,
            self.least,
        )?
        .shape)
    }
}

impl Filter for LineFilter<'_> {
    #[inline]
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let position = self.append(row)?;
        let record = &self.engine.history[position];
        if let Some(Level { report, .. }) = &record.level {
            describe(
                &mut self.estimate,
                report.moments,
                record.totals.rounding,
                self.tolerance,
            );
            self.estimate.set_log_likelihood(report.log_likelihood);
            self.last_error = report.moments.error;
            // Depth that still holds back a hidden mode is not shed.
            let needed = record.totals.hidden + report.cut_depth - self.effort().depth
                + self.caution.0
                - self.log_tolerance
                - 6.0;
            let shed = (self.caution.0 * (1.0 - self.caution.1) - self.caution.1).max(0.0);
            self.caution.0 = shed.max(needed.min(self.caution.0));
        }
        self.credit = (self.credit + REPLAY_CREDIT.1).min(REPLAY_CREDIT.0);
        let oldest = self.engine.history.trim();
        self.engine.stepper.recycle(oldest);
        Ok(&self.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let nothing = vec![None; row.observations().len()];
        let row = row.with_observations(&nothing);
        let position = self.append(&row)?;
        let mut estimate = Estimate::new(1);
        self.describe_row(position, &mut estimate);
        let level = self.engine.history.pop().flatten();
        let mut kept = state_space::Series::new();
        kept.push(&row);
        let this = &*self;
        Ok(Box::new(LineBelief::new(
            estimate,
            self.tolerance,
            (level.as_ref()).and_then(|level| Masses::copy_of(&level.shape)),
            move || match (&level, this.engine.history.before(position)) {
                (
                    Some(Level {
                        shape: Shape::Lattice(_),
                        ..
                    }),
                    Some(before),
                ) => {
                    let model = &*this.engine.model;
                    let mut scratch = ModelScratch::new(model.layout());
                    let mut model = super::row_model::RowModel::new(
                        model,
                        kept.row(0),
                        History::stage(position),
                        &mut scratch,
                    );
                    Ok(super::table::step(&mut model, before, this.least)?.shape)
                }
                (level, _) => Ok(level
                    .clone()
                    .ok_or(ErrorKind::Unavailable {
                        quantity: "this belief",
                    })?
                    .shape),
            },
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let position = self.engine.history.len().checked_sub(1)?;
        let level = self.engine.history.level(position)?;
        Some(Box::new(LineBelief::new(
            self.estimate.clone(),
            self.tolerance,
            Masses::of(&level.shape, None),
            move || self.tabulated(position, level),
        )))
    }

    fn reset(&mut self) {
        self.engine.reset();
        (self.caution, self.credit, self.last_error) = ((0.0, 0.0), REPLAY_CREDIT.0, 0.0);
    }
}
