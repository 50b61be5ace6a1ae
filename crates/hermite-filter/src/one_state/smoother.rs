//! The backward pass: smoothing row by row, and replaying the rows round one that is not accurate enough.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;

use state_space::{Belief, Estimate, Result, Smoother};

use super::accuracy::AccuracyTarget;
use super::backward_step::{
    Smoothed, SmoothedRow, backward_step, smoothed_piecewise, smoother_failure,
};
use super::belief::{OneStateBelief, ROUNDOFF_FACTOR, describe};
use super::engine::{Engine, REPLAY_ROWS};
use super::filter::{LIMITS, OneStateFilter, diagnose, first_plan};
use super::report::Moments;
use super::representation::Link;
use crate::control::{Diagnosis, Limits, Plan, RefinementController, Replay};
use crate::one_state::point_mass::queries::GridQueries;

/// A backward pass at one row.
struct BackwardPass<'a, 'm> {
    engine: &'a mut Engine<'m>,
    accuracy: AccuracyTarget,
    position: usize,
    /// `None` if the backward step failed.
    current: Option<SmoothedRow>,
    /// The rows after `position`, nearest first.
    later: VecDeque<SmoothedRow>,
}

impl BackwardPass<'_, '_> {
    /// The error from the rounding of a large state, in the smoothed belief's widths.
    fn rounding(&self, smoothed: &SmoothedRow) -> f64 {
        let filtered = self.engine.history.belief(self.position);
        let narrowing = filtered.map(|row| row.report.moments.width / smoothed.moments.width);
        let narrowing = narrowing.filter(|ratio| ratio.is_finite()).unwrap_or(1.0);
        self.engine.history.summary(self.position).rounding * narrowing.max(1.0)
    }

    /// `unremoved` is an error that this row can have inherited.
    fn diagnosis(&self, unremoved: f64) -> Diagnosis {
        self.current
            .as_ref()
            .map_or(Diagnosis::NO_BELIEF, |smoothed| {
                let allowed = self.accuracy.tolerance + ROUNDOFF_FACTOR * self.rounding(smoothed);
                diagnose(smoothed.error(), (allowed, allowed), (2.0, unremoved))
            })
    }

    /// The rows that a replay filters again. The row at its end keeps its belief, so that one must not
    /// depend on the labels of the one before.
    fn span(&self, plan: Plan) -> Option<Range<usize>> {
        let history = &self.engine.history;
        let can_end = |&end: &usize| {
            !history
                .belief(end)
                .is_some_and(|row| matches!(row.link, Link::PushedForward(_)))
        };
        let kept = self.position + 1 + self.later.len();
        let last = if kept == history.len() {
            kept
        } else {
            kept - 1
        };
        let end = (self.position + 1 + plan.rows..kept)
            .chain([last])
            .find(can_end)?;
        Some(
            self.engine
                .replay_start(self.position.saturating_sub(plan.rows))..end,
        )
    }
}

impl Replay for BackwardPass<'_, '_> {
    fn escalate(&self, plan: Plan, last: Diagnosis, stagnations: u32) -> Option<Plan> {
        Some(self.accuracy.escalate(plan, last, stagnations))
    }

    fn cost(&self, plan: Plan) -> usize {
        self.span(plan).map_or(0, |span| span.len())
    }

    fn replay(&mut self, plan: Plan) -> Option<Diagnosis> {
        let (span, accuracy) = (self.span(plan)?, self.accuracy.refined(plan.refinement));
        // The old beliefs are overwritten, so nothing that was smoothed from them stands.
        self.current = None;
        // The replay can recompute the row before the span too, which is yet to be smoothed.
        self.engine.replay(span.clone(), accuracy).ok()?;
        for redone in (self.position + 1..span.end).rev() {
            let distance = redone - self.position;
            self.later[distance - 1] =
                backward_step(self.engine, redone, self.later.get(distance), accuracy)?;
        }
        self.current = backward_step(self.engine, self.position, self.later.front(), accuracy);
        Some(self.diagnosis(0.0))
    }
}

impl Smoother for OneStateFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let (accuracy, len, mut estimate) =
            (self.accuracy, self.engine.history.len(), Estimate::new(1));
        let credit = LIMITS.credit + LIMITS.income * len;
        let mut controller = RefinementController::new(Limits {
            credit,
            income: 0,
            ..LIMITS
        });
        let mut pass = BackwardPass {
            engine: &mut self.engine,
            accuracy,
            position: len,
            current: None,
            later: VecDeque::new(),
        };
        for position in (0..len).rev() {
            pass.position = position;
            pass.current = backward_step(pass.engine, position, pass.later.front(), accuracy);
            if let Some(later) = pass.later.front() {
                let first = pass.diagnosis(later.error());
                controller.refine(&mut pass, first_plan(0.0), first);
            }
            let row = pass
                .current
                .take()
                .ok_or_else(|| smoother_failure(pass.engine, position))?;
            let moments = Moments {
                error: row.error(),
                ..row.moments
            };
            describe(
                &mut estimate,
                moments,
                pass.rounding(&row),
                accuracy.tolerance,
            );
            let grid = pass
                .engine
                .history
                .belief(position)
                .and_then(|filtered| filtered.belief.grid());
            let grid = match (grid, &row.smoothed) {
                (Some(grid), Smoothed::Betas(betas)) => {
                    Some(GridQueries::new(Cow::Borrowed(grid), Some(betas)))
                }
                _ => None,
            };
            let fit =
                || smoothed_piecewise(pass.engine, position, (&row, pass.later.front()), accuracy);
            let belief = OneStateBelief::new(estimate, accuracy.tolerance, grid, fit);
            visit(position, &belief)?;
            estimate = belief.into_estimate();
            pass.later.truncate(REPLAY_ROWS - 1);
            pass.later.push_front(row);
        }
        Ok(())
    }
}
