//! The smoother of every Gaussian filter.

use rand::RngExt;
use rand_distr::StandardNormal;
use state_space::{
    Belief, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Smoother, Warning,
};

use super::GaussianFilter;
use crate::sqrt::History;

/// The fixed-interval smoother of a [`GaussianFilter`], which agrees with that of Rauch, Tung and
/// Striebel wherever theirs is defined. It keeps 2n² + 4n numbers a row, for n states.
#[derive(Clone, Debug)]
pub struct GaussianSmoother<'m, R> {
    filter: GaussianFilter<'m, R>,
    history: History,
    /// Each row's log-likelihood and warning.
    reports: Vec<(f64, Option<Warning>)>,
}

impl<'m, R> GaussianSmoother<'m, R> {
    /// Makes `filter` remember its rows. It starts again from the first.
    pub fn new(mut filter: GaussianFilter<'m, R>) -> Self {
        filter.engine.link_rows();
        Self {
            history: History::new(filter.engine.states()),
            filter,
            reports: Vec::new(),
        }
    }

    /// The filter, as of the last step.
    pub fn filter(&self) -> &GaussianFilter<'m, R> {
        &self.filter
    }
}

impl<R> Filter for GaussianSmoother<'_, R> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.filter.step(row)?;
        let current = &self.filter.engine.current;
        self.history.push(&current.belief);
        self.reports.push((
            current.estimate.log_likelihood(),
            current.estimate.warning().cloned(),
        ));
        Ok(&current.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.filter.belief()
    }

    fn reset(&mut self) {
        self.filter.reset();
        self.history.truncate(0);
        self.reports.clear();
    }

    fn save(&self) -> Result<SavedBelief> {
        self.filter.save()
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        self.filter.take_law(saved)?;
        saved.replay(self)
    }
}

impl<R> Smoother for GaussianSmoother<'_, R> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let last = &self.filter.engine.current.estimate;
        self.history.smooth(&mut |position, belief| {
            let ((log_likelihood, warning), estimate) =
                (&self.reports[position], belief.estimate_mut());
            estimate.set_log_likelihood(*log_likelihood);
            estimate.set_log_likelihood_error(last.log_likelihood_error());
            estimate.set_warning(warning.clone());
            (0..last.mean().len()).for_each(|state| estimate.set_error(state, last.error(state)));
            visit(position, belief)
        })
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        self.history
            .draw_paths(count, || rng.sample(StandardNormal))
    }
}
