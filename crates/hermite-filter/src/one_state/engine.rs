//! Computing a row's belief in the cheapest representation that is accurate enough.

use std::ops::Range;
use std::sync::Arc;

use state_space::{Error, ErrorKind, Model, Result, Row, Stage};

use super::accuracy::{AccuracyTarget, MAX_GRID_DEPTH};
use super::atoms::Atom;
use super::report::RowReport;
use super::representation::{FilteredRow, Link, Representation};
use crate::control::{History, Retention, RowEvidence, TailBound, stage_at};
use crate::one_state::fokker_planck::forward;
use crate::one_state::fokker_planck::solver::Solver;
use crate::one_state::model::row::{ModelScratch, RowModel};
use crate::one_state::piecewise::density::LabelMap;
use crate::one_state::piecewise::predict::{Prediction, from_atoms, from_density};
use crate::one_state::piecewise::update::{Posterior, update_atoms, update_density};
use crate::one_state::point_mass::stepper::{PointMassStepper, Refusal, Request};

/// How many rows a filter can replay.
pub(crate) const REPLAY_ROWS: usize = 1024;
/// Speed: how often the grid before a row is made finer for it.
const MAX_REFINEMENTS: usize = 4;
/// Speed: after this many rows in succession that no grid suited, the next rows try none, for as many rows
/// as there have been more such, up to the second number.
const PATIENCE: usize = 3;
const LONGEST_PAUSE: usize = 32;

/// What is kept of every row, also once its belief is dropped.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowSummary {
    pub tails: TailBound,
    /// The error, in widths, that the rounding of large numbers can have built up.
    pub rounding: f64,
}

/// A model, with the scratch space of every kind of step.
#[derive(Clone)]
pub(crate) struct Workspace<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub scratch: ModelScratch,
    pub stepper: PointMassStepper,
    pub solver: Solver,
}

impl<'m> Workspace<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Self {
        let scratch = ModelScratch::new(model.layout());
        Self {
            model,
            scratch,
            stepper: PointMassStepper::new(),
            solver: Solver::default(),
        }
    }

    /// The belief at `row` as a piecewise density or as atoms, from the belief `before` it.
    pub(crate) fn piecewise_step(
        &mut self,
        (row, stage): (Row<'_>, Stage),
        before: &Representation,
        accuracy: AccuracyTarget,
    ) -> Result<FilteredRow> {
        let model = &mut RowModel::new(&*self.model, row, stage, &mut self.scratch);
        let prediction = predict_piecewise(model, &mut self.solver, before, accuracy)?;
        update_piecewise(model, prediction, accuracy)
    }

    #[inline]
    fn recycle(&mut self, row: Option<FilteredRow>) {
        if let Some(Representation::PointMass(grid)) = row.map(|row| row.belief) {
            self.stepper.recycle(grid);
        }
    }
}

fn predict_piecewise(
    model: &mut RowModel<'_>,
    solver: &mut Solver,
    before: &Representation,
    accuracy: AccuracyTarget,
) -> Result<Prediction> {
    if model.is_diffusing()
        && let Some(measure) = before.measure()
        && let Some(prediction) = forward::predict(solver, model, measure, accuracy)?
    {
        return Ok(prediction);
    }
    match before {
        Representation::Piecewise(density) => from_density(model, density, accuracy),
        Representation::PointMass(grid) => from_atoms(model, grid.atoms(), true, accuracy),
        Representation::Atoms(atoms) => from_atoms(model, atoms.clone(), false, accuracy),
    }
}

fn update_piecewise(
    model: &mut RowModel<'_>,
    prediction: Prediction,
    accuracy: AccuracyTarget,
) -> Result<FilteredRow> {
    let ((posterior, report), link) = match prediction {
        Prediction::Convolved {
            density,
            mixing,
            cut_depth,
        } => {
            let (posterior, report) = update_density(model, &density, accuracy, mixing)?;
            let cut_depth = report.cut_depth.min(cut_depth);
            let report = RowReport {
                mixing,
                cut_depth,
                ..report
            };
            ((posterior, report), Link::Predicted(Box::new(density)))
        }
        Prediction::PushedForward { density, back } => (
            update_density(model, &density, accuracy, 0.0)?,
            Link::PushedForward(back),
        ),
        Prediction::Atoms(atoms) => {
            let (atoms, report) = update_atoms(model, atoms, accuracy)?;
            (
                (Posterior::Atoms(atoms), report),
                Link::PushedForward(LabelMap::NONE),
            )
        }
    };
    let belief = match posterior {
        Posterior::Density(density) => Representation::Piecewise(Box::new(density)),
        Posterior::Atoms(atoms) => Representation::Atoms(atoms),
    };
    Ok(FilteredRow {
        belief,
        link,
        report,
    })
}

/// Computes and stores the beliefs of a history's rows.
#[derive(Clone)]
pub(crate) struct Engine<'m> {
    pub workspace: Workspace<'m>,
    pub history: History<FilteredRow, RowSummary>,
    /// Stands for the belief before the first row, on which the initial stage does not depend.
    origin: Representation,
    /// The rows in succession that no grid has suited, and how many more will try none.
    refusals: usize,
    pause: usize,
}

impl<'m> Engine<'m> {
    /// A smoother `keeps_all` rows and beliefs.
    pub(crate) fn new(model: Arc<dyn Model + 'm>, keeps_all: bool) -> Self {
        let retention = Retention {
            rows: if keeps_all { usize::MAX } else { REPLAY_ROWS },
            bytes: usize::MAX,
            thin_from_bytes: if keeps_all { usize::MAX } else { 0 },
            checkpoint_every: 16,
            recent: 4,
        };
        Self {
            workspace: Workspace::new(model),
            history: History::new(retention),
            origin: Representation::Atoms(vec![Atom::certain(0.0)]),
            refusals: 0,
            pause: 0,
        }
    }

    pub(crate) fn reset(&mut self) {
        self.history.restart_at(0);
        (self.refusals, self.pause) = (0, 0);
        self.workspace.stepper.reset();
        self.workspace.solver.reset();
    }

    /// Forgets the rows that no replay will reach.
    #[inline]
    pub(crate) fn trim(&mut self) {
        self.history.trim(|row| self.workspace.recycle(Some(row)));
    }

    /// The belief that the row at `position` starts from, if it is still kept.
    #[inline]
    pub(crate) fn before(&self, position: usize) -> Option<&Representation> {
        before(&self.history, &self.origin, position)
    }

    /// The row nearest before `wanted` from which a replay can start, or else the earliest that can.
    pub(crate) fn replay_start(&self, wanted: usize) -> usize {
        match wanted.checked_sub(1) {
            None if self.history.positions().start == 0 => 0,
            before => self
                .history
                .checkpoint(before.unwrap_or(0))
                .map_or(wanted, |kept| kept + 1),
        }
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
        if self.workspace.scratch.motion.needs_fokker_planck() || !self.try_grid(position, accuracy)
        {
            if self.may_redo_before(position) {
                self.compute_piecewise(position - 1, accuracy)?;
            }
            self.compute_piecewise(position, accuracy)?;
        }
        let old = self.history.thin(position);
        self.workspace.recycle(old);
        Ok(())
    }

    /// Whether the belief before `position` is a grid that can be computed again.
    #[inline]
    fn may_redo_before(&self, position: usize) -> bool {
        self.before(position)
            .is_some_and(|belief| belief.grid().is_some())
            && self.before(position - 1).is_some()
    }

    #[inline]
    fn try_grid(&mut self, position: usize, accuracy: AccuracyTarget) -> bool {
        if self.pause > 0 || accuracy.depth > MAX_GRID_DEPTH {
            self.pause = self.pause.saturating_sub(1);
            return false;
        }
        let fineness = self.workspace.stepper.fineness;
        let request = Request {
            accuracy,
            max_spacing: f64::INFINITY,
            may_refine_source: self.may_redo_before(position),
        };
        for _ in 0..=MAX_REFINEMENTS {
            let max_spacing = match self.compute_grid(position, request) {
                Ok(()) => {
                    self.refusals = 0;
                    return true;
                }
                Err(Refusal::SourceTooCoarse { spacing }) => spacing,
                Err(Refusal::Unsuited) => break,
            };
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
                        max_spacing,
                        may_refine_source: false,
                    },
                )
                .is_err()
            {
                break;
            }
        }
        // A failure that finer nodes did not cure says nothing about how fine they should be.
        self.workspace.stepper.fineness = (1.5 * fineness).min(1.0);
        self.refusals += 1;
        self.pause = self.refusals.saturating_sub(PATIENCE).min(LONGEST_PAUSE);
        false
    }

    #[inline]
    fn compute_grid(&mut self, position: usize, request: Request) -> Result<(), Refusal> {
        let Workspace {
            model,
            scratch,
            stepper,
            ..
        } = &mut self.workspace;
        let model = &mut RowModel::new(
            &**model,
            self.history.row(position),
            stage_at(position),
            scratch,
        );
        let (grid, report) =
            match before(&self.history, &self.origin, position).ok_or(Refusal::Unsuited)? {
                Representation::PointMass(grid) => stepper.step_from_grid(model, grid, request),
                Representation::Piecewise(density) => {
                    stepper.step_from_density(model, density, request)
                }
                Representation::Atoms(atoms) => stepper.step_from_atoms(model, atoms, request),
            }?;
        let (belief, link) = (Representation::PointMass(grid), Link::Summed);
        self.store(
            position,
            FilteredRow {
                belief,
                link,
                report,
            },
        );
        Ok(())
    }

    fn compute_piecewise(&mut self, position: usize, accuracy: AccuracyTarget) -> Result<()> {
        let row = self.history.row(position);
        let before =
            before(&self.history, &self.origin, position).ok_or_else(|| forgotten(&row))?;
        let filtered =
            self.workspace
                .piecewise_step((row, stage_at(position)), before, accuracy)?;
        self.store(position, filtered);
        Ok(())
    }

    /// `filtered`, which is at `row` and `position`, as a piecewise density or as atoms.
    pub(crate) fn as_piecewise(
        &self,
        (row, position): (Row<'_>, usize),
        filtered: &FilteredRow,
        accuracy: AccuracyTarget,
    ) -> Result<Representation> {
        if filtered.belief.grid().is_none() {
            return Ok(filtered.belief.clone());
        }
        let before = self.before(position).ok_or_else(|| forgotten(&row))?;
        let mut workspace = Workspace::new(Arc::clone(&self.workspace.model));
        Ok(workspace
            .piecewise_step((row, stage_at(position)), before, accuracy)?
            .belief)
    }

    #[inline]
    fn store(&mut self, position: usize, filtered: FilteredRow) {
        let earlier = position
            .checked_sub(1)
            .map(|before| *self.history.summary(before));
        let (earlier, report) = (earlier.unwrap_or_default(), filtered.report);
        // A state that stays where it is is not rounded again.
        let is_static = matches!(
            (&filtered.link, &filtered.belief),
            (Link::PushedForward(_), Representation::Piecewise(density)) if !density.is_mapped()
        );
        let kept = if is_static { 0.0 } else { 1.0 - report.mixing };
        let summary = RowSummary {
            tails: earlier.tails.after(RowEvidence {
                cut_depth: report.cut_depth,
                surprise: report.surprise,
                observations: self
                    .history
                    .row(position)
                    .observations()
                    .iter()
                    .flatten()
                    .count(),
                has_heavy_tails: self.workspace.scratch.sensor.has_heavy_tails,
            }),
            rounding: report.rounding + kept * earlier.rounding,
        };
        let old = self.history.store(position, filtered, summary);
        self.workspace.recycle(old);
    }
}

#[inline]
fn before<'a>(
    history: &'a History<FilteredRow, RowSummary>,
    origin: &'a Representation,
    position: usize,
) -> Option<&'a Representation> {
    match position.checked_sub(1) {
        None => Some(origin),
        Some(before) => Some(&history.belief(before)?.belief),
    }
}

fn forgotten(row: &Row<'_>) -> Error {
    Error::from(ErrorKind::Unavailable {
        quantity: "a belief this many rows back",
    })
    .at_row(row.index())
}
