//! Computing a row's belief in the cheapest form that is accurate enough.

use std::sync::Arc;

use state_space::{Error, ErrorKind, Model, Result};

use super::effort::{Effort, LATTICE_DEPTH};
use super::history::{History, Totals};
use super::lattice::{Refusal, Request, Stepper};
use super::level::{Level, Link, Shape};
use super::row_model::{ModelScratch, RowModel};
use super::table;

/// How often the belief before a row is laid again for it.
const MOST_REFINEMENTS: usize = 4;
/// After rows that needed tables, a lattice is tried again at least this often.
const LONGEST_PAUSE: usize = 32;

/// Holds back from trying lattices on a model that keeps refusing them.
#[derive(Clone, Copy, Debug, Default)]
struct Pause {
    refusals: usize,
    remaining: usize,
}

#[derive(Clone)]
pub(crate) struct Engine<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub scratch: ModelScratch,
    pub stepper: Stepper,
    pub history: History,
    pause: Pause,
}

impl<'m> Engine<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>, keeps_all: bool) -> Self {
        let scratch = ModelScratch::new(model.layout());
        Self {
            model,
            scratch,
            stepper: Stepper::new(),
            history: History::new(keeps_all),
            pause: Pause::default(),
        }
    }

    pub(crate) fn reset(&mut self) {
        while let Some(level) = self.history.pop() {
            self.stepper.recycle(level);
        }
        self.pause = Pause::default();
        self.stepper.forget_model();
        self.scratch.diffusion.solver.forget_model();
    }

    /// Computes the beliefs of `positions` again, in order. On failure each row keeps a valid belief.
    pub(crate) fn replay(
        &mut self,
        positions: std::ops::Range<usize>,
        effort: Effort,
    ) -> Result<()> {
        self.pause = Pause::default();
        positions
            .into_iter()
            .try_for_each(|position| self.compute(position, effort))
    }

    /// Computes the belief at `position` from the one before, which it may compute again in finer form.
    #[inline]
    pub(crate) fn compute(&mut self, position: usize, effort: Effort) -> Result<()> {
        if self.scratch.diffusion.is_general() || !self.try_lattice(position, effort) {
            if self.may_redo_before(position) {
                self.compute_table(position - 1, effort)?;
            }
            self.compute_table(position, effort)?;
        }
        let old = self.history.thin(position);
        self.stepper.recycle(old);
        Ok(())
    }

    /// Whether the belief before `position` is a lattice that can be computed again.
    #[inline]
    fn may_redo_before(&self, position: usize) -> bool {
        matches!(self.history.before(position), Some(Shape::Lattice(_)))
            && self.history.before(position - 1).is_some()
    }

    #[inline]
    fn try_lattice(&mut self, position: usize, effort: Effort) -> bool {
        if self.pause.remaining > 0 || effort.depth > LATTICE_DEPTH {
            self.pause.remaining = self.pause.remaining.saturating_sub(1);
            return false;
        }
        let (fineness, may_refine_source) = (self.stepper.fineness, self.may_redo_before(position));
        for _ in 0..=MOST_REFINEMENTS {
            match self.compute_lattice(
                position,
                Request {
                    effort,
                    most_spacing: f64::INFINITY,
                    may_refine_source,
                },
            ) {
                Ok(()) => {
                    self.pause.refusals = 0;
                    return true;
                }
                Err(Refusal::SourceTooCoarse { spacing }) => {
                    let depth = self
                        .history
                        .level(position - 1)
                        .map_or(0.0, |level| level.report.cut_depth)
                        .max(effort.depth);
                    let request = Request {
                        effort: Effort { depth, ..effort },
                        most_spacing: spacing,
                        may_refine_source: false,
                    };
                    if self.compute_lattice(position - 1, request).is_err() {
                        break;
                    }
                }
                Err(Refusal::Unsuited) => break,
            }
        }
        // What could not be mended by finer nodes says nothing about how fine they should be.
        self.stepper.fineness = (1.5 * fineness).min(1.0);
        self.pause.refusals += 1;
        self.pause.remaining = (self.pause.refusals.saturating_sub(3)).min(LONGEST_PAUSE);
        false
    }

    #[inline]
    fn compute_lattice(&mut self, position: usize, request: Request) -> Result<(), Refusal> {
        let before = self.history.before(position).ok_or(Refusal::Unsuited)?;
        let mut model = RowModel::new(
            &*self.model,
            self.history[position].row(),
            History::stage(position),
            &mut self.scratch,
        );
        let level = self.stepper.step(&mut model, before, request)?;
        self.store(position, level);
        Ok(())
    }

    fn compute_table(&mut self, position: usize, effort: Effort) -> Result<()> {
        let level = tabulate(
            &*self.model,
            &mut self.scratch,
            &self.history,
            position,
            effort,
        )?;
        self.store(position, level);
        Ok(())
    }

    #[inline]
    fn store(&mut self, position: usize, level: Level) {
        let before = position.checked_sub(1).and_then(|before| {
            Some((
                self.history.level(before)?.report.cut_depth,
                self.history[before].totals,
            ))
        });
        let (depth_before, totals) = before.unwrap_or((f64::INFINITY, Totals::default()));
        let (report, record) = (level.report, &mut self.history[position]);
        // A hidden mode gains on the belief only by what the belief loses beyond a usual row's loss.
        // A heavy-tailed sensor can lose much on every row of a lasting shift, so there it adapts slowly.
        let observed = record.row().observations().iter().flatten().count() as f64;
        let allowance = (1.5 * observed).max(1.3 * totals.usual_surprise + 0.5);
        let rate = if self.scratch.sensor.has_heavy_tails {
            1.0 / 1024.0
        } else {
            1.0 / 32.0
        };
        let is_still = matches!((&level.link, &level.shape), (Link::Carried(_), Shape::Table(table)) if !table.is_mapped());
        record.totals = Totals {
            hidden: totals.hidden.max(-depth_before.min(report.cut_depth)) + report.surprise
                - allowance,
            usual_surprise: totals.usual_surprise
                + rate
                    * (report
                        .surprise
                        .clamp(0.0, 20.0 + 2.0 * totals.usual_surprise)
                        - totals.usual_surprise),
            rounding: report.rounding
                + if is_still {
                    0.0
                } else {
                    (1.0 - report.mixing) * totals.rounding
                },
        };
        let old = record.level.replace(level);
        self.stepper.recycle(old);
    }
}

/// The belief at `position` as a table or as points, from the belief before it.
pub(crate) fn tabulate(
    model: &dyn Model,
    scratch: &mut ModelScratch,
    history: &History,
    position: usize,
    effort: Effort,
) -> Result<Level> {
    let row = history[position].row();
    let forgotten = || {
        Error::from(ErrorKind::Unavailable {
            quantity: "a belief this many rows back",
        })
        .at_row(row.index())
    };
    let before = history.before(position).ok_or_else(forgotten)?;
    table::step(
        &mut RowModel::new(model, row, History::stage(position), scratch),
        before,
        effort,
    )
}
