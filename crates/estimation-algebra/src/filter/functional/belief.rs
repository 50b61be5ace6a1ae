//! What can be asked of a belief that holds functionals.

use state_space::{Belief, ErrorKind, Estimate, Gaussian, Result, StateFunction};

/// Gaussian in the linear states, and known by its moments in the functionals.
pub(in crate::filter) struct PartlyGaussian<'a> {
    pub(super) gaussian: Gaussian,
    pub(super) functionals: &'a [usize],
}

fn refuse_if(is_refused: bool, quantity: &'static str) -> Result<()> {
    match is_refused {
        true => Err(ErrorKind::Unavailable { quantity }.into()),
        false => Ok(()),
    }
}

impl Belief for PartlyGaussian<'_> {
    fn estimate(&self) -> &Estimate {
        self.gaussian.estimate()
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        refuse_if(
            self.functionals.contains(&state),
            "quantiles of a functional",
        )?;
        self.gaussian.quantile(state, probability)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        refuse_if(
            self.functionals.contains(&state),
            "the density of a functional",
        )?;
        self.gaussian.density(state, points, out)
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        refuse_if(
            !self.functionals.is_empty(),
            "expectations in a model with functionals",
        )?;
        self.gaussian.expectation(function)
    }
}
