//! The Gaussian belief.

mod integrand;
mod nested;
mod sparse;

use numerics::normal;

use self::integrand::Integrand;
use crate::row::check_size;
use crate::{Belief, ErrorKind, Estimate, Result, StateFunction};

/// The Gaussian belief with an estimate's mean and covariance, which may be singular.
#[derive(Clone, Debug, PartialEq)]
pub struct Gaussian {
    estimate: Estimate,
}

impl Gaussian {
    /// The Gaussian with the moments of `estimate`.
    pub fn new(estimate: Estimate) -> Self {
        Self { estimate }
    }

    /// The estimate, for a filter that reuses one belief for many rows.
    pub fn estimate_mut(&mut self) -> &mut Estimate {
        &mut self.estimate
    }

    /// The directions along which `function` varies, one after another. Each holds the covariance of one
    /// independent standard normal with the states that the function uses, and 0 for the other states.
    /// A function of one weighted sum of the states has one direction.
    pub fn directions(&self, function: &mut StateFunction<'_>) -> Result<Vec<f64>> {
        Ok(self.integrand(function)?.into_directions())
    }

    fn integrand<'a, 'f>(
        &'a self,
        function: &'a mut StateFunction<'f>,
    ) -> Result<Integrand<'a, 'f>> {
        for state in 0..self.estimate.mean().len() {
            self.marginal(state)?;
        }
        let mut integrand = Integrand::new(&self.estimate, function)?;
        if integrand.rank() > 1 {
            integrand.collapse_ridge();
        }
        Ok(integrand)
    }

    fn marginal(&self, state: usize) -> Result<(f64, f64)> {
        let Some(&mean) = self.estimate.mean().get(state) else {
            return Err(ErrorKind::BadOption {
                option: "the state's number",
                expected: "below the number of states",
                value: state as f64,
            }
            .into());
        };
        let sd = self.estimate.sd(state);
        if mean.is_finite() && sd.is_finite() {
            return Ok((mean, sd));
        }
        Err(ErrorKind::NotFinite {
            quantity: "the belief's mean or sd",
        }
        .into())
    }
}

impl From<Estimate> for Gaussian {
    fn from(estimate: Estimate) -> Self {
        Self::new(estimate)
    }
}

impl Belief for Gaussian {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        crate::check_probability(probability)?;
        let (mean, sd) = self.marginal(state)?;
        Ok(mean + sd * normal::quantile(probability))
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        check_size("densities", points.len(), out.len())?;
        let (mean, sd) = self.marginal(state)?;
        if sd == 0.0 {
            return Err(ErrorKind::DoesNotExist {
                quantity: "the density of a state that is known exactly",
            }
            .into());
        }
        if points.iter().any(|point| point.is_nan()) {
            let quantity = "a point of the density";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        for (density, point) in out.iter_mut().zip(points) {
            *density = normal::pdf((point - mean) / sd) / sd;
        }
        Ok(())
    }

    /// Integrates over the uncertain directions that `function` uses. Up to three are integrated
    /// adaptively, kinks included. A function of more must be smooth, or have its kinks along one
    /// direction; otherwise the result is [`ErrorKind::NoConvergence`].
    ///
    /// A pole, or growth that outruns the tails, gives [`ErrorKind::DoesNotExist`]. A function that is
    /// NaN on more than 1e-8 of the belief gives [`ErrorKind::Undefined`].
    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let mut integrand = self.integrand(function)?;
        if integrand.rank() > 2
            && let Some(value) = sparse::expectation(&mut integrand)
        {
            return Ok(value);
        }
        if integrand.rank() > 3 {
            let procedure = "the expectation of a rough function of more than three states";
            return Err(ErrorKind::NoConvergence { procedure }.into());
        }
        nested::expectation(&mut integrand)
    }
}
