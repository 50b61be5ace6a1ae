//! The smoother: from the last row to the first, with replays when a row's error is too large.
//!
//! A smoothed belief is the row's prior, times its likelihood, times the backward likelihood of the later
//! rows. It gets its own support and nodes, so it may be far narrower than the filter's belief.

use std::collections::VecDeque;

use state_space::{Belief, Estimate, Generator, Paths, Result, Smoother};

use crate::control::{Plan, Refinement};
use crate::grid::filter::GridFilter;
use crate::grid::model::row::SharedRow;
use crate::grid::pair::CoarseFinePair;
use crate::grid::queries::belief::GridBelief;
use crate::grid::recursion::{GridHistory, GridRowSummary, PriorPair, Recursion, Refiltered};
use crate::grid::refinement::{RefinementSchedule, at_least};
use crate::grid::smoother::message::backward_terms;
use crate::grid::smoother::paths::{RowTarget, draw_through};
use crate::grid::update::integrand::Integrand;

/// Speed: the most later rows, and the most bytes, that are kept for replays of the backward pass.
const LATER_ROWS: usize = 32;
const LATER_BYTES: usize = 1 << 28;

impl Smoother for GridFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let model = &self.recursion.model;
        self.each_row(&mut |position, pair, estimate| {
            visit(position, &GridBelief::new(model, pair, estimate))
        })
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let (model, mut rows, mut warning) = (&self.recursion.model, Vec::new(), None);
        self.each_row(&mut |position, pair, estimate| {
            warning = estimate.warning().cloned().or(warning.take());
            rows.push((
                SharedRow::new(&self.history.row(position)),
                RowTarget::new(model, &pair.posteriors[1])?,
            ));
            Ok(())
        })?;
        rows.reverse();
        let mut paths = draw_through(model, &rows, count, rng)?;
        warning
            .into_iter()
            .for_each(|warning| paths.set_warning(warning));
        Ok(paths)
    }
}

impl GridFilter<'_> {
    /// Shows `visit` each row's smoothed pair and estimate, from the last row to the first.
    fn each_row(
        &self,
        visit: &mut dyn FnMut(usize, &CoarseFinePair, Estimate) -> Result<()>,
    ) -> Result<()> {
        let GridFilter {
            recursion,
            history,
            current,
            ..
        } = self;
        let Some((last, estimate)) = current else {
            return Ok(());
        };
        visit(history.len() - 1, last, estimate.clone())?;
        let mut pass = GridBackwardPass {
            recursion,
            history: history.clone(),
            last,
            later: VecDeque::new(),
            schedule: RefinementSchedule::default(),
        };
        for position in (0..history.len() - 1).rev() {
            let index = history.row(position).index();
            let pair = pass
                .smooth_row(position)
                .map_err(|error| error.at_row(index))?;
            let mut estimate = pair.estimate(&recursion.model);
            estimate.set_log_likelihood(history.summary(position).log_likelihood);
            visit(position, pair, estimate)?;
        }
        Ok(())
    }
}

struct GridBackwardPass<'a, 'm> {
    recursion: &'a Recursion<'m>,
    history: GridHistory,
    /// The filter's pair at the last row.
    last: &'a CoarseFinePair,
    /// The smoothed pairs of the rows after the one in hand, the nearest first.
    later: VecDeque<CoarseFinePair>,
    schedule: RefinementSchedule,
}

impl GridBackwardPass<'_, '_> {
    /// The smoothed pair at `position`, from its priors and the smoothed pair of the next row.
    fn backward_step(
        &self,
        position: usize,
        (priors, summary): (&PriorPair, &GridRowSummary),
        later: &CoarseFinePair,
        least: Refinement,
    ) -> Result<CoarseFinePair> {
        let Recursion { model, tolerance } = self.recursion;
        let [row, next] = [position, position + 1].map(|at| SharedRow::new(&self.history.row(at)));
        let refinement = at_least(summary.refinement, least);
        let pair = CoarseFinePair::new(model, *tolerance, refinement, &|member, precision| {
            let mut integrand = Integrand::new(priors.0[member].clone(), Some(&row), Vec::new());
            let next = (&next, &later.posteriors[member]);
            let (future, spacing_hint) = backward_terms(model, &integrand, next, precision)?;
            integrand.future = future;
            Ok((integrand, spacing_hint))
        })?;
        Ok(pair.after(later))
    }

    /// Filters and smooths again, over `plan.rows` rows on each side of `position`.
    fn replay(&self, position: usize, plan: Plan) -> Result<(CoarseFinePair, Refiltered)> {
        let reaches_last = position + self.later.len() + 2 == self.history.len();
        let end = position + plan.rows.min(self.later.len() + usize::from(reaches_last));
        let span = (position.saturating_sub(plan.rows), end);
        let (filtered, refiltered) =
            self.recursion
                .refilter(&self.history, span, plan.refinement)?;
        let step = |at: usize, later: &CoarseFinePair| {
            let (priors, summary) = &refiltered.rows[at - refiltered.first];
            self.backward_step(at, (priors, summary), later, plan.refinement)
        };
        let mut pair = step(
            end - 1,
            self.later.get(end - position - 1).unwrap_or(&filtered),
        )?;
        for earlier in (position..end - 1).rev() {
            pair = step(earlier, &pair)?;
        }
        Ok((pair, refiltered))
    }

    fn smooth_row(&mut self, position: usize) -> Result<&CoarseFinePair> {
        let mut schedule = self.schedule;
        let Some(priors) = self.history.belief(position) else {
            let (_, refiltered) = self.recursion.refilter(
                &self.history,
                (position, position),
                Refinement::default(),
            )?;
            refiltered.store(&mut self.history, position);
            return self.smooth_row(position);
        };
        let (kept, later) = (
            (priors, self.history.summary(position)),
            self.later.front().unwrap_or(self.last),
        );
        let first = self.backward_step(position, kept, later, schedule.refinement)?;
        let most_rows = LATER_ROWS.min(self.history.len());
        let (pair, refiltered) =
            schedule.refine((first, Refiltered::default()), most_rows, |plan| {
                self.replay(position, plan)
            });
        refiltered.store(&mut self.history, position);
        self.history.take(position + 1);
        self.schedule = schedule;
        self.later.push_front(pair);
        let bytes = |later: &VecDeque<CoarseFinePair>| {
            later.iter().map(CoarseFinePair::bytes).sum::<usize>()
        };
        while self.later.len() > LATER_ROWS
            || (self.later.len() > 2 && bytes(&self.later) > LATER_BYTES)
        {
            self.later.pop_back();
        }
        Ok(&self.later[0])
    }
}

#[cfg(test)]
mod tests {
    use state_space::builder::{linear, of_state};
    use state_space::{Filter, Law, ModelBuilder, Series};
    use std::sync::Arc;

    use super::*;
    use crate::control::Retention;
    use crate::grid::filter::EVERY_ROW;

    #[test]
    fn rows_that_keep_no_record_are_smoothed_alike() {
        let model = ModelBuilder::new(["x", "v"])
            .initial("x", Law::Normal, (0.0, 1.0))
            .initial("v", Law::Normal, (0.0, 1.0))
            .transition("x", Law::Normal, (linear([[0.7, 0.3]]), 0.5))
            .transition(
                "v",
                Law::Normal,
                (of_state(|[x, v]| 0.6 * v - 0.4 * f64::sin(x)), 0.5),
            )
            .observation("y", Law::Normal, (linear([[1.0, 0.0]]), 0.6));
        let model = Arc::new(model.build().unwrap());
        let series = Series::from_values((0..150).map(|k| f64::from(k).sin()));
        let [(full, full_bytes), (thin, thin_bytes)] = [usize::MAX, 0].map(|thin_from_bytes| {
            let retention = Retention {
                thin_from_bytes,
                ..EVERY_ROW
            };
            let mut smoother = GridFilter::keeping(model.clone(), 1e-5, retention).unwrap();
            smoother.run(&series).unwrap();
            (smoother.smoothed().unwrap(), smoother.history.bytes())
        });
        assert!(5 * thin_bytes < full_bytes, "{thin_bytes} of {full_bytes}");
        for (a, b) in full.iter().zip(&thin) {
            assert!((a.mean()[1] - b.mean()[1]).abs() <= a.error(1).unwrap() + b.error(1).unwrap());
        }
    }
}
