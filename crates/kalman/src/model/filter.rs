//! The one Gaussian filter.

use std::fmt;

use state_space::{Belief, Estimate, Filter, Gaussian, Result, Row};

use super::engine::Engine;
use crate::Innovation;

/// A filter that keeps a Gaussian belief, in square-root form, and finds the moments of a model's
/// nonlinear entries by the [rule](crate::rule) `R`. Linear entries are taken exactly under every rule.
///
/// Make one as a [`KalmanFilter`](crate::KalmanFilter), [`ExtendedFilter`](crate::ExtendedFilter),
/// [`UnscentedFilter`](crate::UnscentedFilter), [`CubatureFilter`](crate::CubatureFilter) or
/// [`GaussHermiteFilter`](crate::GaussHermiteFilter).
#[derive(Clone)]
pub struct GaussianFilter<'m, R> {
    pub(super) engine: Engine<'m>,
    pub(super) rule: R,
}

impl<R> GaussianFilter<'_, R> {
    /// The innovation of each observation at the last step: `None` for one that was missing.
    pub fn innovations(&self) -> &[Option<Innovation>] {
        &self.engine.current.innovations
    }
}

impl<R> Filter for GaussianFilter<'_, R> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.engine.step(row)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        Ok(Box::new(Gaussian::new(self.engine.predict(row)?.clone())))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let estimate = self
            .engine
            .has_started
            .then_some(&self.engine.current.estimate)?;
        Some(Box::new(Gaussian::new(estimate.clone())))
    }

    fn reset(&mut self) {
        self.engine.reset();
    }
}

impl<R: fmt::Debug> fmt::Debug for GaussianFilter<'_, R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let estimate = self
            .engine
            .has_started
            .then_some(&self.engine.current.estimate);
        (formatter.debug_struct("GaussianFilter"))
            .field("rule", &self.rule)
            .field("estimate", &estimate)
            .finish_non_exhaustive()
    }
}
