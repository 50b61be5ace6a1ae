//! The backward pass: smoothing row by row, and replaying the rows round one that is not accurate enough.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;

use state_space::{Belief, Error, ErrorKind, Estimate, Generator, Paths, Result, Smoother};

use super::accuracy::AccuracyTarget;
use super::backward_step::{NextRow, Smoothed, SmoothedPart, SmoothedRow, backward_step};
use super::belief::{OneStateBelief, ROUNDOFF_FACTOR, describe};
use super::engine::{Engine, REPLAY_ROWS};
use super::filter::{LIMITS, OneStateFilter, diagnose, first_plan};
use super::mixture::Share;
use super::report::Moments;
use super::representation::{FilteredRow, Part, Representation};
use super::step::Workspace;
use super::switching_paths::draw_switching_paths;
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
    /// The smoothed row at a position, from the one after it unless it is the last.
    fn smooth_row(&mut self, position: usize, accuracy: AccuracyTarget) -> Option<SmoothedRow> {
        let Engine {
            workspace, history, ..
        } = &mut *self.engine;
        let Some(smoothed) = self.later.get(position - self.position) else {
            return history.belief(position).map(SmoothedRow::last);
        };
        let next = NextRow {
            row: history.row(position + 1),
            filtered: history.belief(position + 1)?,
            smoothed,
        };
        backward_step(workspace, &history.belief(position)?.parts, &next, accuracy)
    }

    fn failure(&self) -> Error {
        let row = self.engine.history.row(self.position).index();
        Error::from(ErrorKind::NoConvergence {
            procedure: "the smoother",
        })
        .at_row(row)
    }

    /// The current row's belief, which is `smoothed`, as piecewise densities and atoms.
    fn as_piecewise(&self, filtered: &FilteredRow, smoothed: &SmoothedRow) -> Result<Vec<Part>> {
        let (history, position) = (&self.engine.history, self.position);
        let parts =
            self.engine
                .as_piecewise((history.row(position), position), filtered, self.accuracy)?;
        let Some((next, later)) = history.belief(position + 1).zip(self.later.front()) else {
            return Ok(parts);
        };
        let next = NextRow {
            row: history.row(position + 1),
            filtered: next,
            smoothed: later,
        };
        let smoothed = match filtered.parts[0].belief.grid() {
            Some(_) => &backward_step(
                &mut self.engine.workspace.detached(),
                &parts,
                &next,
                self.accuracy,
            )
            .ok_or_else(|| self.failure())?,
            None => smoothed,
        };
        let part = |(own, _, share): (&SmoothedPart, &Part, Share)| {
            let belief = match &own.smoothed {
                Smoothed::Piecewise(density, _) => {
                    Representation::Piecewise(Box::new(density.clone()))
                }
                Smoothed::Atoms(atoms) => Representation::Atoms(atoms.clone()),
                Smoothed::Betas(_) => return None,
            };
            Some(Part::given(share.regime, share.weight.ln(), belief))
        };
        Ok(smoothed.with(&parts).filter_map(part).collect())
    }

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
            history
                .belief(end)
                .and_then(FilteredRow::label_map)
                .is_none()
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
        self.span(plan).map_or(0, |span| {
            self.engine
                .replay_cost(span.len(), self.accuracy.refined(plan.refinement))
        })
    }

    fn replay(&mut self, plan: Plan) -> Option<Diagnosis> {
        let (span, accuracy) = (self.span(plan)?, self.accuracy.refined(plan.refinement));
        // The old beliefs are overwritten, so nothing that was smoothed from them stands.
        self.current = None;
        // The replay can recompute the row before the span too, which is yet to be smoothed.
        self.engine.replay(span.clone(), accuracy).ok()?;
        for redone in (self.position + 1..span.end).rev() {
            self.later[redone - self.position - 1] = self.smooth_row(redone, accuracy)?;
        }
        self.current = self.smooth_row(self.position, accuracy);
        Some(self.diagnosis(0.0))
    }
}

impl Smoother for OneStateFilter<'_> {
    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let quantity = "joint paths";
        Ok(draw_switching_paths(&mut self.engine, count, rng)
            .ok_or(ErrorKind::Unavailable { quantity })?)
    }

    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let (accuracy, len, positions) = (
            self.accuracy,
            self.engine.history.len(),
            self.engine.history.positions(),
        );
        let mut estimate = Estimate::new(self.engine.workspace.scratch.regimes.states());
        let is_diffuse = positions
            .clone()
            .next_back()
            .is_some_and(|last| self.engine.history.summary(last).diffuse_width.is_some());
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
        for position in positions.clone().rev() {
            pass.position = position;
            pass.current = pass.smooth_row(position, accuracy);
            if let Some(later) = pass.later.front() {
                let first = pass.diagnosis(later.error());
                controller.refine(&mut pass, first_plan(0.0), first);
            }
            let row = pass.current.take().ok_or_else(|| pass.failure())?;
            let (Workspace { model, scratch, .. }, history) =
                (&pass.engine.workspace, &pass.engine.history);
            let filtered = history.belief(position).ok_or_else(|| pass.failure())?;
            let (moments, parts) = (
                Moments {
                    error: row.error(),
                    ..row.moments
                },
                row.with(&filtered.parts),
            );
            let shares = parts.clone().map(|(.., share)| share);
            describe(
                &mut estimate,
                (model.layout(), &scratch.regimes),
                (moments, shares),
                (pass.rounding(&row), is_diffuse),
                accuracy.tolerance,
            );
            let grids = parts.filter_map(|(own, part, share)| match &own.smoothed {
                Smoothed::Betas(betas) => Some((
                    share,
                    GridQueries::new(Cow::Borrowed(part.belief.grid()?), Some(betas)),
                )),
                _ => None,
            });
            let belief = OneStateBelief::new(
                estimate,
                (accuracy.tolerance, &scratch.regimes),
                grids.collect(),
                |is_deep| {
                    if is_deep {
                        Err(pass.failure())
                    } else {
                        pass.as_piecewise(filtered, &row)
                    }
                },
            );
            visit(position - positions.start, &belief)?;
            estimate = belief.estimate;
            pass.later.truncate(REPLAY_ROWS - 1);
            pass.later.push_front(row);
        }
        Ok(())
    }
}
