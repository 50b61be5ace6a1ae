//! The whole distribution of the state.

use crate::{ErrorKind, Estimate, Result, States};

/// A function of the state, evaluated by batch: it writes one value for each state.
pub type StateFunction<'f> = dyn FnMut(States<'_>, &mut [f64]) + 'f;

/// What a filter believes about the state at one row.
///
/// A belief that holds too little to answer a question fails with [`ErrorKind::Unavailable`].
pub trait Belief {
    /// The belief's summary.
    fn estimate(&self) -> &Estimate;

    /// The value that a state stays below with the given probability, which must lie in (0, 1).
    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        let _ = (state, probability);
        Err(ErrorKind::Unavailable {
            quantity: "quantiles",
        }
        .into())
    }

    /// Writes a state's marginal density at each of `points` to `out`.
    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        let _ = (state, points, out);
        Err(ErrorKind::Unavailable {
            quantity: "a density",
        }
        .into())
    }

    /// The expectation of a function of the state.
    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let _ = function;
        Err(ErrorKind::Unavailable {
            quantity: "expectations",
        }
        .into())
    }
}

/// An estimate alone is a belief that answers nothing else.
impl Belief for Estimate {
    fn estimate(&self) -> &Estimate {
        self
    }
}

/// Refuses a probability that [`Belief::quantile`] does not take.
pub fn check_probability(probability: f64) -> Result<()> {
    if probability > 0.0 && probability < 1.0 {
        return Ok(());
    }
    Err(ErrorKind::BadOption {
        option: "a quantile's probability",
        expected: "between 0 and 1",
        value: probability,
    }
    .into())
}
