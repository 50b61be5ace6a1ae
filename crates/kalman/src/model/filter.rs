//! The one Gaussian filter.

use std::fmt;

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector};
use state_space::{
    Belief, ErrorKind, Estimate, Filter, Gaussian, Result, Row, SavedBelief, Series,
};

use super::engine::Engine;
use crate::Innovation;
use crate::matrix::factor_of_start;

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

    /// The mean and covariance of the belief, or `None` before the first step.
    pub fn estimate(&self) -> Option<&Estimate> {
        (self.engine.has_started).then_some(&self.engine.current.estimate)
    }

    /// Replaces the belief, whose covariance may be singular. The next step makes a transition from it.
    pub fn set_belief<N: Dim>(
        &mut self,
        mean: &OVector<f64, N>,
        covariance: &OMatrix<f64, N, N>,
    ) -> Result<()>
    where
        DefaultAllocator: Allocator<N, N> + Allocator<N>,
    {
        let root = factor_of_start(mean, covariance, self.engine.states())?.transpose();
        self.engine.set_belief(|belief| {
            belief.set(mean.as_slice(), root.as_slice(), &[]);
            Ok(())
        })
    }

    /// Makes the filter ignore the observations of a row whose [`squared_distance`](Self::squared_distance)
    /// is above `gate`. Such a row has a log-likelihood of 0, as if it were empty.
    pub fn with_gate(mut self, gate: f64) -> Result<Self> {
        if gate.is_nan() || gate <= 0.0 {
            let (option, expected, value) = ("the gate", "positive", gate);
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value,
            }
            .into());
        }
        self.engine.gate = gate;
        Ok(self)
    }

    /// The squared Mahalanobis length of the last row's innovations. Under the model it is chi-squared,
    /// with a degree of freedom for each observation.
    pub fn squared_distance(&self) -> f64 {
        self.engine.current.squared_distance
    }

    /// Whether the [gate](Self::with_gate) turned the last row's observations away.
    pub fn was_gated(&self) -> bool {
        self.engine.current.was_gated
    }

    /// The log-likelihood of each row of a whole series. It finds no estimates, and so is faster than
    /// stepping. The filter is [reset](Filter::reset), before and after.
    pub fn log_likelihoods(&mut self, series: &Series) -> Result<Vec<f64>> {
        self.engine.reset();
        let terms = self.engine.log_likelihoods(series);
        self.engine.reset();
        terms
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
        Some(Box::new(Gaussian::new(self.estimate()?.clone())))
    }

    fn reset(&mut self) {
        self.engine.reset();
    }

    fn save(&self) -> Result<SavedBelief> {
        Ok(match self.engine.has_started {
            true => self.engine.current.belief.save(),
            false => SavedBelief::new(None, Series::new()),
        })
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.take_law(saved)?;
        saved.replay(self)
    }
}

impl<R> GaussianFilter<'_, R> {
    /// Forgets every row, and takes up the law of a saved belief, short of its rows.
    pub(super) fn take_law(&mut self, saved: &SavedBelief) -> Result<()> {
        self.engine.reset();
        saved.law().map_or(Ok(()), |law| {
            self.engine.set_belief(|belief| belief.resume(law, saved))
        })
    }
}

impl<R: fmt::Debug> fmt::Debug for GaussianFilter<'_, R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("GaussianFilter"))
            .field("rule", &self.rule)
            .field("estimate", &self.estimate())
            .finish_non_exhaustive()
    }
}
