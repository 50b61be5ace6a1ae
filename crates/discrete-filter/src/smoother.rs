//! The smoother.

use std::borrow::Cow;

use state_space::{
    Belief, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Series, Smoother,
};

use crate::belief::MixtureBelief;
use crate::error;
use crate::filter::{DiscreteFilter, FilteredRow};
use crate::mixture::{Mixture, draw};
use crate::summation;
use crate::switching::{self, Backward};

type Visit<'v> = dyn FnMut(usize, &dyn Belief) -> Result<()> + 'v;

/// A [`DiscreteFilter`] that keeps every row, to smooth them and to draw joint paths.
#[derive(Clone, Debug)]
pub struct DiscreteSmoother<'m> {
    filter: DiscreteFilter<'m>,
    rows: Series,
    history: Vec<FilteredRow>,
}

impl<'m> DiscreteSmoother<'m> {
    /// Smooths the rows that `filter` takes from now on.
    pub fn new(filter: DiscreteFilter<'m>) -> Self {
        Self {
            filter,
            rows: Series::new(),
            history: Vec::new(),
        }
    }

    fn show(
        &self,
        position: usize,
        mixture: &Mixture,
        mut estimate: Estimate,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let filtered = &self.history[position].estimate;
        estimate.set_log_likelihood(filtered.log_likelihood());
        estimate.set_log_likelihood_error(filtered.log_likelihood_error());
        let space = &self.filter.dynamics.space;
        visit(
            position,
            &MixtureBelief {
                space,
                mixture: Cow::Borrowed(mixture),
                estimate: Cow::Owned(estimate),
            },
        )
    }

    fn smooth_sums(&mut self, mut smoothed: Mixture, visit: &mut Visit<'_>) -> Result<()> {
        // The last belief's share is that of all paths that pass near any row's cut.
        let tail_share = error::tail_share(&smoothed);
        for position in (0..self.rows.len()).rev() {
            if position + 1 < self.rows.len() {
                let (row, filtered) =
                    (self.rows.row(position + 1), &self.history[position].mixture);
                smoothed =
                    summation::backward_step(&mut self.filter.dynamics, &row, filtered, &smoothed)?;
            }
            let mut estimate = self.filter.summarise(&smoothed);
            error::of_sum(
                &mut estimate,
                &smoothed,
                &self.filter.dynamics.space,
                tail_share,
            );
            self.show(position, &smoothed, estimate, visit)?;
        }
        Ok(())
    }

    fn smooth_switching(&mut self, last: &FilteredRow, visit: &mut Visit<'_>) -> Result<()> {
        fn both(row: &FilteredRow) -> [&Mixture; 2] {
            [&row.mixture, row.coarse.as_ref().unwrap_or(&row.mixture)]
        }
        let (linear, paths) = (
            self.filter.dynamics.space.linear.len(),
            self.filter.path_counts(),
        );
        let (mut passes, mut merge_error) = (
            both(last).map(|belief| Backward::new(belief, linear)),
            last.merge_error,
        );
        for position in (0..self.rows.len()).rev() {
            let filtered = &self.history[position];
            if position + 1 < self.rows.len() {
                for ((pass, belief), paths) in passes.iter_mut().zip(both(filtered)).zip(paths) {
                    pass.step(
                        &mut self.filter.dynamics,
                        &self.rows.row(position + 1),
                        belief,
                        paths,
                    )?;
                }
            }
            let [smoothed, coarse] = [0, 1].map(|k| passes[k].smoothed(both(filtered)[k], linear));
            let mut estimate = self.filter.summarise(&smoothed);
            merge_error.gap = merge_error.gap.max(filtered.merge_error.gap);
            merge_error.state(
                &mut estimate,
                &self.filter.summarise(&coarse),
                &self.filter.dynamics.space,
                &filtered.largest_variances,
            );
            self.show(position, &smoothed, estimate, visit)?;
        }
        Ok(())
    }
}

impl Filter for DiscreteSmoother<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.filter.step(row)?;
        self.rows.push(row);
        self.history.extend(self.filter.last.clone());
        Ok(&self.history[self.history.len() - 1].estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.filter.belief()
    }

    fn reset(&mut self) {
        self.filter.reset();
        (self.rows, self.history) = Default::default();
    }

    fn save(&self) -> Result<SavedBelief> {
        self.filter.save()
    }

    fn resume(&mut self, belief: &SavedBelief) -> Result<()> {
        self.filter.restore(belief)?;
        (self.rows, self.history) = Default::default();
        belief.replay(self)
    }
}

impl Smoother for DiscreteSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        match self.history.last().cloned() {
            None => Ok(()),
            Some(last) if self.filter.is_exact() => self.smooth_sums(last.mixture, visit),
            Some(last) => self.smooth_switching(&last, visit),
        }
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let mut paths = Paths::new(self.rows.len(), self.filter.dynamics.space.states, count);
        let Some(last) = self.history.last() else {
            return Ok(paths);
        };
        if let Some(warning) = self.history.iter().find_map(|row| row.estimate.warning()) {
            paths.set_warning(warning.clone());
        }
        let beliefs: Vec<&Mixture> = self.history.iter().map(|row| &row.mixture).collect();
        if !self.filter.is_exact() {
            let kept = self.filter.path_counts()[0];
            switching::draw_paths(
                &mut self.filter.dynamics,
                (&self.rows, &beliefs),
                kept,
                &mut paths,
                rng,
            )?;
            return Ok(paths);
        }
        let (dynamics, weights) = (&mut self.filter.dynamics, last.mixture.weights());
        let mut keys: Vec<u64> = (0..count)
            .map(|_| last.mixture.keys[draw(&weights, rng)])
            .collect();
        for position in (0..self.rows.len()).rev() {
            paths
                .at_mut(position)
                .copy_from_slice(&dynamics.space.decode(&keys));
            if position > 0 {
                summation::draw_earlier(
                    dynamics,
                    &self.rows.row(position),
                    beliefs[position - 1],
                    &mut keys,
                    rng,
                )?;
            }
        }
        Ok(paths)
    }
}
