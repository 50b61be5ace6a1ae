//! What an update reports.

use numerics::normal::LN_SQRT_2PI;
use state_space::Result;

use super::check_finite;

/// How well an update's observations were predicted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Update {
    count: usize,
    squared_distance: f64,
    /// The determinant of the innovation's covariance is `determinant · exp(log_determinant)`, so that
    /// a step takes no logarithm unless asked for one.
    determinant: f64,
    log_determinant: f64,
}

impl Update {
    /// The report of no observations.
    pub(super) const EMPTY: Self = Self {
        count: 0,
        squared_distance: 0.0,
        determinant: 1.0,
        log_determinant: 0.0,
    };

    /// The log-density of the observations, given all that came before.
    pub fn log_likelihood(&self) -> f64 {
        let log_determinant = self.log_determinant + self.determinant.ln();
        0.0 - 0.5 * (self.squared_distance + log_determinant) - self.count as f64 * LN_SQRT_2PI
    }

    /// The squared Mahalanobis length of the innovation, which is chi-squared under the model.
    pub fn squared_distance(&self) -> f64 {
        self.squared_distance
    }

    /// The degrees of freedom: the number of values that were present and not already known exactly.
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    pub(super) fn checked(self) -> Result<Self> {
        check_finite(
            "the log-likelihood",
            &[self.squared_distance + self.log_determinant],
        )?;
        Ok(self)
    }

    #[inline(always)]
    pub(super) fn add(&mut self, innovation: f64, variance: f64) {
        self.count += 1;
        self.squared_distance += innovation * (innovation / variance);
        if (1e-200..1e200).contains(&(self.determinant * variance)) {
            self.determinant *= variance;
        } else {
            self.log_determinant += variance.ln();
        }
    }
}
