//! Computing a row's belief in the cheapest representation that is accurate enough.

use std::ops::Range;
use std::sync::Arc;

use state_space::{Error, ErrorKind, Features, Form, Model, Result, Row, Stage, Tails};

use super::accuracy::{AccuracyTarget, MAX_GRID_DEPTH};
use super::atoms::Atom;
use super::representation::{FilteredRow, Part, Representation};
use super::step::Workspace;
use crate::control::{History, Retention, RowEvidence, TailBound, stage_at};
use crate::one_state::model::row::ModelScratch;
use crate::one_state::model::structure::Branch;
use crate::one_state::point_mass::stepper::{Refusal, Request};

/// How many rows a filter can replay.
pub(crate) const REPLAY_ROWS: usize = 1024;
/// Speed: how often the grid before a row is made finer for it.
const MAX_REFINEMENTS: usize = 4;
/// Speed: after this many rows in succession that no grid suited, the next rows try none, for as many rows
/// as there have been more such, up to the second number.
const PATIENCE: usize = 3;
const LONGEST_PAUSE: usize = 32;

/// Margin: a diffuse start is a normal law of this sd. It is widened if it turns out to be less than the second
/// number times the state's size, since the error is the square of that ratio's reciprocal.
const DIFFUSE_SD: f64 = 1e10;
const DIFFUSE_RATIO: f64 = 1e7;
/// A row that narrows a diffuse belief by this factor has fixed the state.
const FIXING_FACTOR: f64 = 1e3;

/// What is kept of every row, also once its belief is dropped.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowSummary {
    pub tails: TailBound,
    /// The error, in widths, that the rounding of large numbers can have built up.
    pub rounding: f64,
    /// The row's log-likelihood, with that of a diffuse start on the row that fixes it.
    pub log_likelihood: f64,
    /// The error of the sum of the log-likelihoods so far.
    pub log_likelihood_error: f64,
    /// The belief's width, while that still comes from a diffuse start.
    pub diffuse_width: Option<f64>,
}

/// The belief before the first row that a history can hold.
#[derive(Clone)]
pub(crate) struct Origin {
    /// That row's position: 0 at the model's start, and 1 after a saved belief.
    pub position: usize,
    pub parts: Vec<Part>,
    pub summary: RowSummary,
}

/// Computes and stores the beliefs of a history's rows.
#[derive(Clone)]
pub(crate) struct Engine<'m> {
    pub workspace: Workspace<'m>,
    pub history: History<FilteredRow, RowSummary>,
    pub origin: Origin,
    /// The rows in succession that no grid has suited, and how many more will try none.
    refusals: usize,
    pause: usize,
    /// A row fails once the work has passed this.
    pub work_limit: u64,
    /// The work of the last row that was computed.
    row_work: usize,
}

impl<'m> Engine<'m> {
    /// A smoother `keeps_all` rows and beliefs.
    pub(crate) fn new(model: Arc<dyn Model + 'm>, keeps_all: bool) -> Result<Self> {
        let retention = Retention {
            rows: if keeps_all { usize::MAX } else { REPLAY_ROWS },
            bytes: usize::MAX,
            thin_from_bytes: if keeps_all { usize::MAX } else { 0 },
            checkpoint_every: 16,
            recent: 4,
        };
        let scratch = ModelScratch::new(model.layout())?;
        let origin = Origin {
            position: 0,
            parts: Vec::new(),
            summary: RowSummary::default(),
        };
        let mut engine = Self {
            workspace: Workspace::new(model, scratch),
            history: History::new(retention),
            origin,
            refusals: 0,
            pause: 0,
            work_limit: u64::MAX,
            row_work: 0,
        };
        engine.restart(None);
        Ok(engine)
    }

    /// Forgets every row. The next starts from the model's initial stage, or else from a `saved` belief.
    pub(crate) fn restart(&mut self, saved: Option<Vec<Part>>) {
        let Workspace {
            model,
            scratch,
            stepper,
            solver,
            ..
        } = &mut self.workspace;
        let is_diffuse =
            saved.is_none() && model.layout().features().contains(Features::DIFFUSE_START);
        // The initial stage does not depend on the belief before it.
        let any = || {
            vec![Part::given(
                0,
                0.0,
                Representation::Atoms(vec![Atom::certain(0.0)]),
            )]
        };
        let summary = RowSummary {
            diffuse_width: is_diffuse.then_some(DIFFUSE_SD),
            ..RowSummary::default()
        };
        self.origin = Origin {
            position: usize::from(saved.is_some()),
            parts: saved.unwrap_or_else(any),
            summary,
        };
        self.history.restart_at(self.origin.position);
        (self.refusals, self.pause, scratch.diffuse_sd) = (0, 0, DIFFUSE_SD);
        scratch.reset();
        stepper.reset();
        solver.reset();
    }

    /// Forgets the rows that no replay will reach.
    #[inline]
    pub(crate) fn trim(&mut self) {
        self.history.trim(|row| self.workspace.recycle(row.parts));
    }

    /// The belief that the row at `position` starts from, if it is still kept.
    #[inline]
    pub(crate) fn before(&self, position: usize) -> Option<&[Part]> {
        before(&self.history, &self.origin, position)
    }

    #[inline]
    fn summary_before(&self, position: usize) -> RowSummary {
        if position == self.origin.position {
            self.origin.summary
        } else {
            *self.history.summary(position - 1)
        }
    }

    /// The row nearest before `wanted` from which a replay can start, or else the earliest that can.
    pub(crate) fn replay_start(&self, wanted: usize) -> usize {
        let first = self.history.positions().start;
        match self.history.checkpoint(wanted.saturating_sub(1)) {
            Some(kept) if kept < wanted || first != self.origin.position => kept + 1,
            _ => first,
        }
    }

    /// Speed: what a replay of so many `rows` counts as, in rows. A dear row counts as several, and more so at
    /// a depth that only observations which the model all but rules out call for.
    pub(crate) fn replay_cost(&self, rows: usize, accuracy: AccuracyTarget) -> usize {
        let usual_work = if accuracy.depth > 4.0 * MAX_GRID_DEPTH {
            100_000
        } else {
            2_000_000
        };
        rows * self.row_work.div_ceil(usual_work).max(1)
    }

    /// Computes the beliefs of `positions` again, in order. On failure each row keeps a valid belief.
    pub(crate) fn replay(
        &mut self,
        mut positions: Range<usize>,
        accuracy: AccuracyTarget,
    ) -> Result<()> {
        (self.refusals, self.pause) = (0, 0);
        positions.try_for_each(|position| self.compute(position, accuracy))
    }

    /// Computes the belief at `position` from the one before, which it may compute again in finer form.
    #[inline]
    pub(crate) fn compute(&mut self, position: usize, accuracy: AccuracyTarget) -> Result<()> {
        let (needed, diffuse_width) = (
            self.workspace.scratch.work,
            self.summary_before(position).diffuse_width,
        );
        if needed as u64 > self.work_limit {
            let (quantity, limit) = ("the work", self.work_limit as usize);
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            }
            .into());
        }
        if self.workspace.scratch.motion.needs_fokker_planck()
            || diffuse_width.is_some()
            || !self.try_grid(position, accuracy)
        {
            if self.may_redo_before(position) {
                self.compute_piecewise(position - 1, accuracy)?;
            }
            self.compute_piecewise(position, accuracy)?;
        }
        self.row_work = self.workspace.scratch.work - needed;
        if let Some(width) = diffuse_width {
            self.widen_diffuse_start(position, width, accuracy)?;
        }
        if let Some(old) = self.history.thin(position) {
            self.workspace.recycle(old.parts);
        }
        Ok(())
    }

    /// Starts again more widely, if the row at `position` has fixed a state that is not small beside the
    /// diffuse `width` before it.
    #[cold]
    fn widen_diffuse_start(
        &mut self,
        position: usize,
        width: f64,
        accuracy: AccuracyTarget,
    ) -> Result<()> {
        let fixed = self
            .history
            .belief(position)
            .filter(|_| self.history.summary(position).diffuse_width.is_none());
        let factor = fixed.map_or(0.0, |row| {
            DIFFUSE_RATIO * (row.report.moments.mean.abs() + row.report.moments.width) / width
        });
        let sd = 10.0 * factor * self.workspace.scratch.diffuse_sd;
        if factor <= 1.0 || sd > 1e60 || self.history.positions().start > 0 {
            return Ok(());
        }
        (
            self.workspace.scratch.diffuse_sd,
            self.origin.summary.diffuse_width,
        ) = (sd, Some(sd));
        self.replay(0..position + 1, accuracy)
    }

    /// Whether the belief before `position` is on grids that can be computed again.
    #[inline]
    fn may_redo_before(&self, position: usize) -> bool {
        position > self.origin.position
            && self
                .before(position)
                .is_some_and(|parts| parts[0].belief.grid().is_some())
            && self.before(position - 1).is_some()
    }

    #[inline]
    fn try_grid(&mut self, position: usize, accuracy: AccuracyTarget) -> bool {
        if self.pause > 0 || accuracy.depth > MAX_GRID_DEPTH {
            self.pause = self.pause.saturating_sub(1);
            return false;
        }
        self.workspace.stepper.begin_row();
        let request = Request {
            accuracy,
            may_refine_source: self.may_redo_before(position),
            is_refinement: false,
        };
        for _ in 0..=MAX_REFINEMENTS * self.workspace.scratch.regimes.len() {
            match self.compute_grid(position, request) {
                Ok(()) => {
                    self.refusals = 0;
                    return true;
                }
                Err(Refusal::SourceTooCoarse) => {}
                Err(Refusal::Unsuited) => break,
            }
            let source = self.history.belief(position - 1);
            let depth = source
                .map_or(0.0, |row| row.report.cut_depth)
                .max(accuracy.depth);
            let accuracy = AccuracyTarget { depth, ..accuracy };
            if self
                .compute_grid(
                    position - 1,
                    Request {
                        accuracy,
                        may_refine_source: false,
                        is_refinement: true,
                    },
                )
                .is_err()
            {
                break;
            }
        }
        self.workspace.stepper.abandon_row();
        self.refusals += 1;
        self.pause = self.refusals.saturating_sub(PATIENCE).min(LONGEST_PAUSE);
        false
    }

    #[inline]
    fn compute_grid(&mut self, position: usize, request: Request) -> Result<(), Refusal> {
        let before = before(&self.history, &self.origin, position).ok_or(Refusal::Unsuited)?;
        let filtered = self.workspace.grid_step(
            (self.history.row(position), stage_at(position)),
            before,
            request,
        )?;
        self.store(position, filtered);
        Ok(())
    }

    fn compute_piecewise(&mut self, position: usize, accuracy: AccuracyTarget) -> Result<()> {
        let row = self.history.row(position);
        let before =
            before(&self.history, &self.origin, position).ok_or_else(|| forgotten(&row))?;
        self.workspace.scratch.is_diffuse = self.summary_before(position).diffuse_width.is_some();
        let filtered = self
            .workspace
            .piecewise_step((row, stage_at(position)), before, accuracy);
        self.workspace.scratch.is_diffuse = false;
        self.store(position, filtered?);
        Ok(())
    }

    /// The belief at `row` and `position` as piecewise densities, from a replay with the deepest tails that
    /// grids hold. `None` unless that is cheap, as it is where the belief is on grids with light tails.
    fn with_deep_tails(
        &self,
        (row, position): (Row<'_>, usize),
        filtered: &FilteredRow,
        accuracy: AccuracyTarget,
    ) -> Option<Vec<Part>> {
        /// Speed: the rows replayed. Tails that were cut before those show in the error.
        const ROWS: usize = 128;
        let branches = &self.workspace.scratch.laws[Stage::Transition as usize].1;
        let is_light = |branch: &Branch| !matches!(branch.form, Form::Draw(law) if law.tails() == Tails::Power);
        filtered.parts[0]
            .belief
            .grid()
            .filter(|_| branches.iter().all(is_light))?;
        let start = self
            .replay_start(position.saturating_sub(ROWS))
            .min(position);
        let origin = Origin {
            position: start.min(1),
            parts: self.before(start)?.to_vec(),
            summary: self.summary_before(start),
        };
        let mut history = History::new(self.history.retention());
        history.restart_at(origin.position);
        let mut engine = Self {
            workspace: self.workspace.detached(),
            history,
            origin,
            refusals: 0,
            pause: 0,
            work_limit: u64::MAX,
            row_work: 0,
        };
        let accuracy = AccuracyTarget {
            depth: MAX_GRID_DEPTH - TailBound::MODE_DEPTH,
            ..accuracy
        };
        for earlier in start..position {
            let position = engine.history.push(&self.history.row(earlier));
            engine.compute(position, accuracy).ok()?;
        }
        let last = engine.history.push(&row);
        engine.compute(last, accuracy).ok()?;
        engine
            .as_piecewise((row, last), engine.history.belief(last)?, accuracy)
            .ok()
    }

    /// The belief [as piecewise](Self::as_piecewise) densities, if asked [with deep tails](Self::with_deep_tails).
    pub(crate) fn fit(
        &self,
        at: (Row<'_>, usize),
        filtered: &FilteredRow,
        accuracy: AccuracyTarget,
        is_deep: bool,
    ) -> Result<Vec<Part>> {
        match is_deep {
            true => self
                .with_deep_tails(at, filtered, accuracy)
                .ok_or_else(|| forgotten(&at.0)),
            false => self.as_piecewise(at, filtered, accuracy),
        }
    }

    /// `filtered`, which is at `row` and `position`, as piecewise densities and atoms.
    pub(crate) fn as_piecewise(
        &self,
        (row, position): (Row<'_>, usize),
        filtered: &FilteredRow,
        accuracy: AccuracyTarget,
    ) -> Result<Vec<Part>> {
        if filtered.parts[0].belief.grid().is_none() {
            return Ok(filtered.parts.clone());
        }
        let before = self.before(position).ok_or_else(|| forgotten(&row))?;
        Ok(self
            .workspace
            .detached()
            .piecewise_step((row, stage_at(position)), before, accuracy)?
            .parts)
    }

    #[inline]
    fn store(&mut self, position: usize, filtered: FilteredRow) {
        let (earlier, report) = (self.summary_before(position), filtered.report);
        // A state that stays where it is is not rounded again.
        let is_static = filtered.label_map().is_some()
            && matches!(&filtered.parts[0].belief, Representation::Piecewise(density) if !density.is_mapped());
        let kept = if is_static { 0.0 } else { 1.0 - report.mixing };
        let observations = self
            .history
            .row(position)
            .observations()
            .iter()
            .flatten()
            .count();
        let diffuse_width = earlier.diffuse_width.and_then(|before| {
            Some(report.moments.width).filter(|width| width * FIXING_FACTOR > before)
        });
        let is_fixing = earlier.diffuse_width.is_some() && diffuse_width.is_none();
        let summary = RowSummary {
            tails: earlier.tails.after(RowEvidence {
                cut_depth: report.cut_depth,
                surprise: report.surprise,
                observations,
                has_heavy_tails: self.workspace.scratch.sensor.has_heavy_tails,
            }),
            rounding: report.rounding + kept * earlier.rounding,
            log_likelihood: match observations {
                0 => 0.0,
                _ if is_fixing => report.log_likelihood + self.workspace.scratch.diffuse_sd.ln(),
                _ => report.log_likelihood,
            },
            log_likelihood_error: earlier.log_likelihood_error
                + 2.0 * report.moments.error
                + report.rounding,
            diffuse_width,
        };
        if let Some(old) = self.history.store(position, filtered, summary) {
            self.workspace.recycle(old.parts);
        }
    }
}

#[inline]
fn before<'a>(
    history: &'a History<FilteredRow, RowSummary>,
    origin: &'a Origin,
    position: usize,
) -> Option<&'a [Part]> {
    if position == origin.position {
        return Some(&origin.parts);
    }
    Some(&history.belief(position - 1)?.parts)
}

fn forgotten(row: &Row<'_>) -> Error {
    Error::from(ErrorKind::Unavailable {
        quantity: "a belief this many rows back",
    })
    .at_row(row.index())
}
