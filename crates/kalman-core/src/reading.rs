//! One scalar observation, and how it differed from its prediction.

use crate::{Error, Real, exact};

/// The observation y = h·x + v, with v ~ N(0, R).
#[derive(Clone, Copy, Debug)]
pub struct Reading<'a, T> {
    pub(crate) slope: &'a [T],
    pub(crate) value: T,
    pub(crate) variance: T,
    size: T,
}

impl<'a, T: Real> Reading<'a, T> {
    /// The reading `value` (y) with this `slope` (h) and `variance` (R), which may be 0.
    #[inline(always)]
    pub fn new(slope: &'a [T], value: T, variance: T) -> Self {
        Self {
            slope,
            value,
            variance,
            size: value.abs(),
        }
    }

    /// Says that terms of this size went into the value, such as an offset that was subtracted, so
    /// that an exact reading is allowed their rounding.
    #[inline(always)]
    #[must_use]
    pub fn with_size(mut self, size: T) -> Self {
        self.size += size.abs();
        self
    }

    /// Refuses numbers that would spoil a belief.
    #[inline(always)]
    pub(crate) fn check(&self, innovation: Innovation<T>) -> Result<(), Error> {
        if !(innovation.value.is_finite() && innovation.variance.is_finite()) {
            let quantity = "the innovation";
            return Err(Error::NotFinite { quantity });
        }
        if self.variance < T::zero() {
            let quantity = "the observation's covariance";
            return Err(Error::NotSemidefinite { quantity });
        }
        Ok(())
    }

    /// [`exact::judge`], for a belief with this mean.
    pub(crate) fn is_news(&self, mean: &[T], surprise: T, sd: T, spread: T) -> Result<bool, Error> {
        let terms = self.slope.iter().zip(mean);
        let level = terms.fold(self.size, |sum, (&h, &m)| sum + (h * m).abs());
        exact::judge(surprise, sd, spread, level)
    }
}

/// How a reading differed from its prediction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Innovation<T> {
    /// The reading less its predicted mean.
    pub value: T,
    /// The variance of that difference: 0 for an exact reading of what was already known.
    pub variance: T,
}

impl<T: Real> Innovation<T> {
    /// The log-density of the reading. One that was already known counts as 0.
    #[inline(always)]
    pub fn log_density(self) -> T {
        if self.variance == T::zero() {
            return T::zero();
        }
        T::of(-0.5) * (self.value * (self.value / self.variance) + (T::TAU() * self.variance).ln())
    }
}
