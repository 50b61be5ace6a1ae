//! The smoother: EP over all the rows at once.

use kalman_core::dense::add_scaled;
use state_space::{Belief, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Smoother};

use crate::EpFilter;
use crate::belief::{EpBelief, Posterior, Skews};
use crate::chain::{Chain, Fit, Node};
use crate::expansion::{Covariances, Expansion};
use crate::filter::{History, is_proper};
use crate::likelihood::Block;
use crate::matrix::product;
use crate::report::{self, Slack};

/// An [`EpFilter`] that remembers its rows, at about a kilobyte each.
#[derive(Clone, Debug)]
pub struct EpSmoother<'m> {
    filter: EpFilter<'m>,
    /// Each row's log-likelihood, and the error of their sum.
    reports: Vec<(f64, Option<f64>)>,
}

type Visit<'a> = dyn FnMut(usize, &dyn Belief) -> Result<()> + 'a;

impl<'m> EpSmoother<'m> {
    /// Makes `filter` remember its rows. It starts again from the first.
    pub fn new(mut filter: EpFilter<'m>) -> Self {
        filter.history = Some(History::default());
        filter.reset();
        Self {
            filter,
            reports: Vec::new(),
        }
    }

    /// The filter, as of the last step.
    pub fn filter(&self) -> &EpFilter<'m> {
        &self.filter
    }

    /// Runs `task` on the converged chain of all rows, unless there are none.
    fn with_chain<T>(
        &mut self,
        task: impl FnOnce(&mut Self, &mut Chain, Fit, Slack) -> Result<T>,
    ) -> Result<Option<T>> {
        let (Some((Some(prior), rows)), Some(live)) = (&mut self.filter.history, &self.filter.live)
        else {
            return Ok(None);
        };
        let (mut chain, retired) = (Chain::new(prior.clone()), rows.len());
        chain.nodes = std::mem::take(rows);
        chain.nodes.extend_from_slice(&live.chain.nodes);
        let (ambiguity, accuracy) = (self.filter.solver.ambiguity, self.filter.accuracy);
        let outcome = (self
            .filter
            .solver
            .converge(&mut chain, 0.1 * accuracy.sweeps()))
        .and_then(|mut fit| {
            // The last sweep's steps were those of the factors before it.
            let count = chain.nodes.len();
            fit.head = chain.backward(count)?;
            fit.last = chain.forward(&fit.head, count);
            let slack = Slack::new(&fit, self.filter.solver.ambiguity, accuracy);
            task(self, &mut chain, fit, slack)
        });
        self.filter.solver.ambiguity = ambiguity;
        chain.nodes.truncate(retired);
        if let Some((_, rows)) = &mut self.filter.history {
            *rows = chain.nodes;
        }
        outcome.map(Some)
    }

    fn smooth_chain(
        &mut self,
        chain: &mut Chain,
        fit: &Fit,
        slack: Slack,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let (blocks, retired) = self.filter.correct_blocks(chain, fit)?;
        let is_improper = !(chain.prior.flat.is_empty() || is_proper(chain, &slack));
        // Rows that were replayed from a saved belief come before the first that was stepped.
        let replayed = chain.nodes.len() - self.reports.len();
        let mut reach = 0.0_f64;
        for (number, block) in blocks.iter().enumerate().rev() {
            let (before, after) = (
                &blocks[number.saturating_sub(1)],
                &blocks[(number + 1).min(blocks.len() - 1)],
            );
            // Later sites bear on this block as the earlier ones bear on later blocks.
            reach = reach.max(before.reach).max(block.reach);
            let slack = Slack {
                series: slack.series + 2.0 * reach,
                ..slack
            };
            let span = &chain.nodes[before.first..after.end];
            self.smooth_block(
                (before, block),
                span,
                (slack, retired.is_empty()),
                &mut |position, mut posterior| {
                    let Some(position) = position.checked_sub(replayed) else {
                        return Ok(());
                    };
                    let estimate = posterior.gaussian.estimate_mut();
                    if is_improper {
                        report::mark_unfixed(estimate);
                    }
                    estimate.set_log_likelihood(self.reports[position].0);
                    estimate.set_log_likelihood_error(self.reports[position].1);
                    let sensors = &self.filter.solver.sensors;
                    visit(position, &EpBelief { posterior, sensors })
                },
            )?;
        }
        Ok(())
    }

    /// Corrects the rows of `block`, last first, by the sites of `span`, which starts with the block `before`.
    fn smooth_block(
        &self,
        (before, block): (&Block, &Block),
        span: &[Node],
        slack: (Slack, bool),
        visit: &mut dyn FnMut(usize, Posterior) -> Result<()>,
    ) -> Result<()> {
        let own = block.first - before.first..block.end - before.first;
        let (mut marginal, mut work) = (block.start.clone(), Vec::new());
        let mut covariances = Covariances::before(&before.start, span);
        let mut rows = Vec::with_capacity(own.len());
        for (place, node) in span.iter().enumerate() {
            covariances.pass(node);
            if own.contains(&place) {
                node.advance(&mut marginal, &mut work);
                rows.push((marginal.clone(), covariances.with_signals()));
            }
        }
        let expansion = Expansion::new(span, &covariances, self.filter.accuracy.triples());
        let (n, count) = (marginal.mean.len(), expansion.coefficients.len());
        // The slopes of the later standardised signals' means along this row's state.
        let (mut slopes, mut passed) = (vec![0.0; n * count], count);
        for (place, node) in span.iter().enumerate().skip(own.start).rev() {
            if own.contains(&place)
                && let Some((marginal, mut cross)) = rows.pop()
            {
                add_scaled(
                    &mut cross,
                    1.0,
                    &product(&marginal.covariance, &slopes, n, count),
                );
                let correction = expansion.correction(&cross, n);
                let estimate =
                    report::estimate(&marginal, &correction, slack, self.filter.accuracy)?;
                visit(
                    before.first + place,
                    Posterior::new(estimate, span, cross, Skews::default()),
                )?;
            }
            for site in node.approximate_sites().rev() {
                passed -= 1;
                (0..n).for_each(|i| slopes[i * count + passed] = site.weights[i] * site.scale());
            }
            node.carry_back(&mut slopes, &mut work);
        }
        Ok(())
    }
}

impl Filter for EpSmoother<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let estimate = self.filter.step(row)?;
        (self.reports).push((estimate.log_likelihood(), estimate.log_likelihood_error()));
        Ok(estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.filter.belief()
    }

    fn reset(&mut self) {
        self.filter.reset();
        self.reports.clear();
    }

    fn save(&self) -> Result<SavedBelief> {
        self.filter.save()
    }

    /// Only the rows that are stepped afterwards are smoothed.
    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reports.clear();
        self.filter.resume(saved)
    }
}

impl Smoother for EpSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.with_chain(|this, chain, fit, slack| this.smooth_chain(chain, &fit, slack, visit))
            .map(drop)
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let (rows, n) = (
            self.reports.len(),
            self.filter.solver.sensors.layout().states().len(),
        );
        let paths = self.with_chain(|this, chain, fit, slack| {
            this.filter
                .draw_paths(chain, (&fit, slack), (rows, count), rng)
        })?;
        Ok(paths.unwrap_or_else(|| Paths::new(0, n, count)))
    }
}
