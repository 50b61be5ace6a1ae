//! Increasing changes of one state, which remove an edge of its support or make its noise one Gaussian.

use numerics::{normal, simd};
use state_space::Distribution;

/// The map from the value that the grid follows to the model's state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Warp {
    Identity,
    /// For a positive state.
    Exp,
    /// For a state between two bounds. It takes a standard normal value to a uniform state.
    Probit {
        low: f64,
        high: f64,
    },
}

impl Warp {
    pub(crate) fn state(self, value: f64) -> f64 {
        match self {
            Self::Identity => value,
            Self::Exp => value.exp(),
            Self::Probit { low, high } if value < 0.0 => low + (high - low) * normal::cdf(value),
            Self::Probit { low, high } => high - (high - low) * normal::cdf(-value),
        }
    }

    /// Replaces each value by its state.
    pub(crate) fn apply(self, values: &mut [f64]) {
        match self {
            Self::Identity => {}
            Self::Exp => simd::exp(values),
            Self::Probit { .. } => values.iter_mut().for_each(|z| *z = self.state(*z)),
        }
    }

    /// The value of a state. It is infinite at an edge and beyond.
    pub(crate) fn value(self, state: f64) -> f64 {
        match self {
            Self::Identity => state,
            Self::Exp => state.max(0.0).ln(),
            Self::Probit { low, high } => {
                normal::quantile(((state - low) / (high - low)).clamp(0.0, 1.0))
            }
        }
    }

    /// The logarithm of the state's derivative.
    pub(crate) fn ln_slope(self, value: f64) -> f64 {
        match self {
            Self::Identity => 0.0,
            Self::Exp => value,
            Self::Probit { low, high } => {
                (high - low).ln() - 0.5 * value * value - normal::LN_SQRT_2PI
            }
        }
    }

    /// The log-density of the value of a state that has this law.
    pub(crate) fn log_density(self, law: &Distribution, value: f64) -> f64 {
        law.log_density(self.state(value)) + self.ln_slope(value)
    }
}
