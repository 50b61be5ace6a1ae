//! Quantiles, densities and expectations of a mixture.

use std::borrow::Cow;

use numerics::{find_root, normal};
use state_space::{
    Belief, ErrorKind, Estimate, Gaussian, Result, StateFunction, States, check_probability,
};

use crate::mixture::Mixture;
use crate::space::Space;

/// No quantile that a float can ask for lies this many sds from every component.
const REACH: f64 = 40.0;
/// A Gaussian component of less weight is left out of an expectation. Merging paths errs by far more.
const NEGLIGIBLE_WEIGHT: f64 = 1e-14;

pub(crate) struct MixtureBelief<'f> {
    pub(crate) space: &'f Space,
    pub(crate) mixture: Cow<'f, Mixture>,
    pub(crate) estimate: Cow<'f, Estimate>,
}

/// One component's law of one state.
struct Marginal {
    weight: f64,
    mean: f64,
    sd: f64,
}

impl MixtureBelief<'_> {
    fn marginals(&self, state: usize) -> Result<Vec<Marginal>> {
        let centres = self.mixture.centres(self.space);
        let Some(means) = centres.chunks(self.mixture.len()).nth(state) else {
            let (option, expected) = ("the state's number", "below the number of states");
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value: state as f64,
            }
            .into());
        };
        let (linear, place) = (
            self.space.linear.len(),
            self.space.linear.iter().position(|&it| it == state),
        );
        let marginal = |(component, (&mean, weight)): (usize, (&f64, f64))| {
            let variance = place.map_or(0.0, |place| {
                self.mixture.gaussian(component, linear).1[place * (linear + 1)]
            });
            Marginal {
                weight,
                mean,
                sd: variance.max(0.0).sqrt(),
            }
        };
        let all = means
            .iter()
            .zip(self.mixture.weights())
            .enumerate()
            .map(marginal);
        Ok(all.filter(|marginal| marginal.weight > 0.0).collect())
    }

    /// One component, as a law of all the states.
    fn component(&self, component: usize) -> Gaussian {
        let mut alone = self.mixture.select(&[component]);
        alone.normalise();
        let mut estimate = Estimate::new(self.space.states);
        let ((mean, covariance), linear) = (estimate.moments_mut(), &self.space.linear);
        mean.copy_from_slice(&alone.centres(self.space));
        let places = linear
            .iter()
            .flat_map(|i| linear.iter().map(move |j| i * self.space.states + j));
        places
            .zip(alone.gaussian(0, linear.len()).1)
            .for_each(|(place, value)| covariance[place] = *value);
        Gaussian::new(estimate)
    }
}

impl Belief for MixtureBelief<'_> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    /// For a discrete state, the least value that has at least this probability at or below it.
    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        check_probability(probability)?;
        let mut marginals = self.marginals(state)?;
        if marginals.iter().all(|marginal| marginal.sd == 0.0) {
            marginals.sort_by(|a, b| a.mean.total_cmp(&b.mean));
            let mut below = 0.0;
            let reached = marginals.iter().find(|marginal| {
                below += marginal.weight;
                below >= probability
            });
            return Ok(reached
                .or(marginals.last())
                .map_or(f64::NAN, |marginal| marginal.mean));
        }
        // The smaller tail is summed, so that a probability near 1 keeps its digits.
        let (side, tail) = if probability > 0.5 {
            (-1.0, 1.0 - probability)
        } else {
            (1.0, probability)
        };
        let excess = |x: f64| {
            let mass = |it: &Marginal| {
                it.weight * normal::cdf(side * (x - it.mean) / it.sd.max(f64::MIN_POSITIVE))
            };
            marginals.iter().map(mass).sum::<f64>() - tail
        };
        let reach = REACH * marginals.iter().map(|it| it.sd).fold(0.0, f64::max);
        let means = || marginals.iter().map(|it| it.mean);
        let (low, high) = (
            means().fold(f64::INFINITY, f64::min),
            means().fold(f64::NEG_INFINITY, f64::max),
        );
        let procedure = "the search for a quantile";
        find_root(excess, low - reach, high + reach, 0.0)
            .map_err(|_| ErrorKind::NoConvergence { procedure }.into())
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        if points.len() != out.len() {
            return Err(ErrorKind::SizeMismatch {
                quantity: "densities",
                expected: points.len(),
                found: out.len(),
            }
            .into());
        }
        let marginals = self.marginals(state)?;
        if marginals.iter().any(|marginal| marginal.sd == 0.0) {
            let quantity = "the density of a state that is discrete or known exactly";
            return Err(ErrorKind::DoesNotExist { quantity }.into());
        }
        for (density, x) in out.iter_mut().zip(points) {
            *density = marginals
                .iter()
                .map(|it| it.weight * normal::pdf((x - it.mean) / it.sd) / it.sd)
                .sum();
        }
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let (weights, mut values) = (self.mixture.weights(), vec![0.0; self.mixture.len()]);
        if self.space.linear.is_empty() {
            function(
                States::new(&self.mixture.centres(self.space), values.len()),
                &mut values,
            );
        } else {
            for component in
                (0..values.len()).filter(|&component| weights[component] > NEGLIGIBLE_WEIGHT)
            {
                values[component] = self.component(component).expectation(function)?;
            }
        }
        let terms = || {
            weights
                .iter()
                .zip(&values)
                .filter(|(weight, _)| **weight > 0.0)
        };
        let share: f64 = terms()
            .filter(|(_, value)| value.is_nan())
            .map(|(weight, _)| weight)
            .sum();
        let sum: f64 = terms()
            .filter(|(_, value)| !value.is_nan())
            .map(|(weight, value)| weight * value)
            .sum();
        match (share > NEGLIGIBLE_WEIGHT, sum.is_finite()) {
            (true, _) => Err(ErrorKind::Undefined { share }.into()),
            (_, false) => Err(ErrorKind::DoesNotExist {
                quantity: "the expectation",
            }
            .into()),
            _ => Ok(sum),
        }
    }
}
