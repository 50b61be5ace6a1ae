//! The forward pass: stepping, and replaying recent rows when a step is not accurate enough.

use std::borrow::Cow;
use std::sync::Arc;

use state_space::{
    Belief, EntryId, ErrorKind, Estimate, Features, Filter, Layout, Model, Result, Row,
    SavedBelief, Series, Stage,
};

use super::accuracy::{AccuracyTarget, MAX_GRID_DEPTH};
use super::belief::{OneStateBelief, ROUNDOFF_FACTOR, describe};
use super::engine::{Engine, REPLAY_ROWS};
use super::mixture::Share;
use super::representation::{FilteredRow, Part};
use super::saved;
use crate::control::{
    Diagnosis, Limits, Plan, Refinement, RefinementController, Replay, relaxed_depth, stage_at,
};
use crate::one_state::model::kernel::Family;
use crate::one_state::model::regimes::Regimes;
use crate::one_state::point_mass::grid::PointMassGrid;
use crate::one_state::point_mass::queries::GridQueries;

/// Speed: work is counted in rows replayed, so a series that no replay helps costs 17 times the usual.
pub(crate) const LIMITS: Limits = Limits {
    attempts: 7,
    stagnations: 3,
    credit: 8 * REPLAY_ROWS,
    income: 16,
    longest_pause: 0,
};
const FEATURES: Features = Features::GENERAL_SENSORS
    .union(Features::GENERAL_STATE_LAWS)
    .union(Features::DISCRETE_STATES)
    .union(Features::DIFFUSE_START);
/// Speed: a row is replayed from this share of the tolerance, which leaves room for the next row.
const REPLAY_THRESHOLD: f64 = 0.5;

/// The plan that stands for a row's first try. Replays multiply its rows.
pub(crate) fn first_plan(extra_depth: f64) -> Plan {
    Plan {
        refinement: Refinement {
            level: 0,
            extra_depth,
        },
        rows: 2,
    }
}

/// Judges an `error`, in widths. It calls for no replay up to `aim`, or up to `growth` times an error that
/// replays have already failed to remove, but never passes `limit` unless that error did.
#[inline]
pub(crate) fn diagnose(
    error: f64,
    (aim, limit): (f64, f64),
    (growth, unremoved): (f64, f64),
) -> Diagnosis {
    /// Speed: a larger error is worth another search on every row.
    const MAX_UNREMOVED: f64 = 0.01;
    /// Speed: coarse nodes are refined within a step, so an error this large comes from a cut.
    const GROSS_ERROR: f64 = 1e-3;
    let grown = growth * unremoved.min(MAX_UNREMOVED);
    let allowed = aim.max(if unremoved > limit {
        grown
    } else {
        grown.min(limit)
    });
    Diagnosis {
        excess: error / allowed,
        missing_depth: 0.0,
        is_truncated: error >= GROSS_ERROR,
    }
}

/// The exact filter for one state, which can also keep what its smoother needs.
#[derive(Clone)]
pub(crate) struct OneStateFilter<'m> {
    pub engine: Engine<'m>,
    /// The target for the caller's tolerance, and that tolerance's logarithm.
    pub accuracy: AccuracyTarget,
    log_tolerance: f64,
    controller: RefinementController,
    /// The extra depth that recent surprises called for, and the share of it that each row gives up.
    extra_tail_depth: f64,
    depth_decay: f64,
    /// The error of the last row, in widths.
    last_error: f64,
    estimate: Estimate,
}

/// The search for an accurate belief at the last row.
struct ForwardReplay<'a, 'm> {
    filter: &'a mut OneStateFilter<'m>,
    position: usize,
    outcome: Result<()>,
}

impl ForwardReplay<'_, '_> {
    fn start(&self, plan: Plan) -> usize {
        self.filter
            .engine
            .replay_start(self.position.saturating_sub(plan.rows))
    }

    /// `None` after a failure that no replay can cure, and for a belief that is still diffuse.
    #[inline]
    fn diagnosis(&self) -> Option<Diagnosis> {
        if let Err(error) = &self.outcome {
            return (*error.kind() == ErrorKind::ImpossibleObservation)
                .then_some(Diagnosis::NO_BELIEF);
        }
        let (filter, history) = (&*self.filter, &self.filter.engine.history);
        history
            .summary(self.position)
            .diffuse_width
            .is_none()
            .then_some(())?;
        let (error, summary) = (
            history.belief(self.position)?.report.moments.error,
            history.summary(self.position),
        );
        let aim = REPLAY_THRESHOLD * filter.accuracy.tolerance + ROUNDOFF_FACTOR * summary.rounding;
        let diagnosis = diagnose(
            error,
            (aim, aim / REPLAY_THRESHOLD),
            (4.0, filter.last_error),
        );
        let missing_depth = summary.tails.missing_depth(filter.log_tolerance);
        Some(Diagnosis {
            missing_depth,
            is_truncated: diagnosis.is_truncated || missing_depth > 0.0,
            ..diagnosis
        })
    }
}

impl Replay for ForwardReplay<'_, '_> {
    fn escalate(&self, plan: Plan, last: Diagnosis, stagnations: u32) -> Option<Plan> {
        Some(self.filter.accuracy.escalate(plan, last, stagnations))
    }

    fn cost(&self, plan: Plan) -> usize {
        self.filter.engine.replay_cost(
            self.position + 1 - self.start(plan),
            self.filter.accuracy.refined(plan.refinement),
        )
    }

    fn replay(&mut self, plan: Plan) -> Option<Diagnosis> {
        let (start, accuracy) = (
            self.start(plan),
            self.filter.accuracy.refined(plan.refinement),
        );
        let outcome = self
            .filter
            .engine
            .replay(start..self.position + 1, accuracy);
        if outcome.is_err() && self.outcome.is_ok() {
            // The earlier try's belief stands, with its error.
            return None;
        }
        self.outcome = outcome;
        self.diagnosis()
    }
}

impl<'m> OneStateFilter<'m> {
    /// Whether a model has one real state, and at most regimes beside it.
    pub(crate) fn suits(layout: &Layout) -> bool {
        Regimes::suit(layout)
    }

    pub(crate) fn new(model: Arc<dyn Model + 'm>, tolerance: f64, keeps_all: bool) -> Result<Self> {
        let engine = Engine::new(model, keeps_all)?;
        let (layout, scratch) = (engine.workspace.model.layout(), &engine.workspace.scratch);
        for (stage, (index, branches)) in [Stage::Initial, Stage::Transition]
            .into_iter()
            .zip(&scratch.laws)
        {
            if branches
                .iter()
                .any(|branch| Family::of(branch.form).is_none())
            {
                let requirement = "a state on the real line";
                return Err(layout.error_in(
                    EntryId {
                        stage,
                        index: *index,
                    },
                    ErrorKind::Unsupported { requirement },
                ));
            }
        }
        Ok(Self {
            estimate: Estimate::new(layout.states().len()),
            engine,
            accuracy: AccuracyTarget::new(tolerance),
            log_tolerance: tolerance.ln(),
            controller: RefinementController::new(LIMITS),
            extra_tail_depth: 0.0,
            depth_decay: 0.0,
            last_error: 0.0,
        })
    }

    /// The work so far, in roughly nanoseconds.
    pub(crate) fn work(&self) -> u64 {
        self.engine.workspace.scratch.work as u64
    }

    pub(crate) fn limit_work(&mut self, limit: u64) {
        self.engine.work_limit = limit;
    }

    fn restart(&mut self, saved: Option<Vec<Part>>) {
        self.engine.restart(saved);
        self.controller = RefinementController::new(LIMITS);
        (self.extra_tail_depth, self.depth_decay, self.last_error) = (0.0, 0.0, 0.0);
    }

    /// Appends a row, computes its belief and describes it. On failure the row is taken off again.
    #[inline]
    fn append(&mut self, row: &Row<'_>) -> Result<usize> {
        let stage = stage_at(self.engine.history.len());
        self.engine
            .workspace
            .model
            .layout()
            .check_row_accepting(row, stage, FEATURES)?;
        let (position, plan) = (
            self.engine.history.push(row),
            first_plan(self.extra_tail_depth),
        );
        let outcome = self
            .engine
            .compute(position, self.accuracy.refined(plan.refinement));
        let mut controller = self.controller;
        let mut pass = ForwardReplay {
            filter: self,
            position,
            outcome,
        };
        let found = pass
            .diagnosis()
            .and_then(|first| controller.refine(&mut pass, plan, first));
        let is_lost = found.is_none()
            && pass
                .diagnosis()
                .is_some_and(|last| !last.is_acceptable() && last.is_truncated);
        let outcome = pass.outcome;
        self.controller = controller;
        if is_lost {
            // Depth that has not been enough only makes the next rows dear.
            self.extra_tail_depth = self.extra_tail_depth.min(MAX_GRID_DEPTH / 2.0);
        }
        if let Some(Plan { refinement, rows }) = found {
            (self.extra_tail_depth, self.depth_decay) =
                (refinement.extra_depth, (rows as f64).recip());
        }
        if outcome.is_err() {
            self.engine.history.pop();
        }
        outcome.map(|()| position)
    }
}

/// Writes the estimate of the row at `position`, and returns its error in widths.
#[inline]
fn describe_row(
    engine: &Engine<'_>,
    position: usize,
    (tolerance, log_tolerance): (f64, f64),
    estimate: &mut Estimate,
) -> f64 {
    let (Some(row), summary) = (
        engine.history.belief(position),
        engine.history.summary(position),
    ) else {
        return 0.0;
    };
    // Mass that may have grown in cut tails, and that no replay has ruled out, is part of the error.
    let mut moments = row.report.moments;
    if summary.tails.missing_depth(log_tolerance) > 0.0 {
        moments.error += summary.tails.log_mass().exp();
    }
    let model = (
        engine.workspace.model.layout(),
        &engine.workspace.scratch.regimes,
    );
    describe(
        estimate,
        model,
        (moments, row.shares()),
        (summary.rounding, summary.diffuse_width.is_some()),
        tolerance,
    );
    estimate.set_log_likelihood(summary.log_likelihood);
    estimate.set_log_likelihood_error(Some(summary.log_likelihood_error));
    row.report.moments.error
}

/// The parts of a row that are grids, each as `hold` holds it.
fn grids_of<'r, 'a>(
    row: &'r FilteredRow,
    hold: fn(&'r PointMassGrid) -> Cow<'a, PointMassGrid>,
) -> Vec<(Share, GridQueries<'a>)> {
    let grids = row.shares().zip(&row.parts);
    grids
        .filter_map(|(share, part)| {
            Some((share, GridQueries::new(hold(part.belief.grid()?), None)))
        })
        .collect()
}

impl Filter for OneStateFilter<'_> {
    #[inline]
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let position = self.append(row)?;
        self.last_error = describe_row(
            &self.engine,
            position,
            (self.accuracy.tolerance, self.log_tolerance),
            &mut self.estimate,
        );
        let needed = self
            .engine
            .history
            .summary(position)
            .tails
            .needed_depth(self.log_tolerance);
        self.extra_tail_depth = relaxed_depth(
            self.extra_tail_depth,
            self.depth_decay,
            needed - self.accuracy.depth,
        );
        self.engine.trim();
        Ok(&self.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let (nothing, mut kept) = (vec![None; row.observations().len()], Series::new());
        kept.push(&row.with_observations(&nothing));
        let (position, mut estimate) = (self.append(&kept.row(0))?, self.estimate.clone());
        describe_row(
            &self.engine,
            position,
            (self.accuracy.tolerance, self.log_tolerance),
            &mut estimate,
        );
        let filtered = self.engine.history.pop().ok_or(ErrorKind::Unavailable {
            quantity: "this belief",
        })?;
        let grids = grids_of(&filtered, |grid| Cow::Owned(grid.clone()));
        let (engine, accuracy) = (&self.engine, self.accuracy);
        let fit = move |is_deep| engine.fit((kept.row(0), position), &filtered, accuracy, is_deep);
        Ok(Box::new(OneStateBelief::new(
            estimate,
            (accuracy.tolerance, &self.engine.workspace.scratch.regimes),
            grids,
            fit,
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let (history, accuracy) = (&self.engine.history, self.accuracy);
        let position = history.len().checked_sub(1)?;
        let filtered = history.belief(position)?;
        let grids = grids_of(filtered, Cow::Borrowed);
        let fit = move |is_deep| {
            self.engine.fit(
                (history.row(position), position),
                filtered,
                accuracy,
                is_deep,
            )
        };
        Some(Box::new(OneStateBelief::new(
            self.estimate.clone(),
            (accuracy.tolerance, &self.engine.workspace.scratch.regimes),
            grids,
            fit,
        )))
    }

    fn reset(&mut self) {
        self.restart(None);
    }

    fn save(&self) -> Result<SavedBelief> {
        saved::save(&self.engine)
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.restart(saved::load(saved, &self.engine.workspace.scratch.regimes)?);
        saved.replay(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_that_replays_left_may_grow_but_not_cross_the_limit() {
        let passes =
            |error, unremoved| diagnose(error, (1e-8, 2e-8), (4.0, unremoved)).is_acceptable();
        assert!(passes(0.9e-8, 0.0) && !passes(1.1e-8, 0.0));
        assert!(passes(1.9e-8, 1.5e-8) && !passes(2.1e-8, 1.5e-8));
        assert!(passes(3e-6, 1e-6) && !passes(5e-6, 1e-6) && !passes(0.1, 0.1));
    }
}
