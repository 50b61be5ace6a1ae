//! From the series to an estimate: the terms of the mean and the variance, and their damping.

use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States, Warning};

use super::recursion::Density;
use crate::edgeworth::check_state;
use crate::{Edgeworth, LARGEST_CORRECTION};

/// The paper's damping: each term after the first is clipped to `damping` times the size of the
/// one before, itself already clipped. An infinite `damping` changes nothing.
///
/// ```
/// let damped: Vec<f64> = asymptotic_filter::damp(&[2.0, -3.0, 0.25], 0.5).collect();
/// assert_eq!(damped, [2.0, -1.0, 0.25]);
/// ```
#[inline]
pub fn damp(terms: &[f64], damping: f64) -> impl Iterator<Item = f64> {
    terms.iter().scan(f64::INFINITY, move |limit, &term| {
        // The limit is NaN after a zero term without damping, and `min` passes over NaN.
        let size = term.abs().min(*limit);
        *limit = damping * size;
        Some(size.copysign(term))
    })
}

/// What the filter reports of a [`Density`].
#[derive(Clone, Debug)]
pub(super) struct Summary {
    pub estimate: Estimate,
    /// The terms of the mean, undamped.
    pub terms: Vec<f64>,
    /// The share of each order that damping leaves.
    weights: Vec<f64>,
}

impl Summary {
    pub(crate) fn new(order: usize) -> Self {
        Self {
            estimate: Estimate::new(1),
            terms: vec![0.0; order + 1],
            weights: vec![1.0; order + 1],
        }
    }

    /// `log_mass` holds the terms of the log-likelihood.
    #[inline]
    pub(crate) fn fill(&mut self, density: &Density, log_mass: &[f64], damping: f64) -> Result<()> {
        let sd = density.sd;
        for (term, order) in self.terms.iter_mut().zip(density.orders()) {
            *term = sd * order[1];
        }
        self.terms[0] = density.mean;
        let (mut mean, mut variance, mut log_likelihood) = (0.0, sd * sd, 0.0);
        let (mut shifts, mut spreads, mut clipped, mut last_size) = (0.0, 0.0, 0.0, 0.0);
        for (k, (damped, order)) in damp(&self.terms, damping).zip(density.orders()).enumerate() {
            let term = self.terms[k];
            self.weights[k] = if damped == term { 1.0 } else { damped / term };
            mean += damped;
            log_likelihood += self.weights[k] * log_mass.get(k).unwrap_or(&0.0);
            if k == 0 {
                continue;
            }
            let cross: f64 = (1..k).map(|j| self.terms[j] * self.terms[k - j]).sum();
            let spread = 2.0 * sd * sd * order[2] - cross;
            shifts += term.abs();
            spreads += spread.abs();
            clipped += term - damped;
            if spreads <= LARGEST_CORRECTION * sd * sd {
                variance += self.weights[k] * spread;
            }
            let drift = if sd > 0.0 { 0.5 * spread / sd } else { 0.0 };
            last_size = term * term + drift * drift;
        }
        let error = last_size.sqrt() + f64::abs(clipped);
        if !(mean + variance + log_likelihood + error + shifts).is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the estimate",
            }
            .into());
        }
        let moments = self.estimate.moments_mut();
        (moments.0[0], moments.1[0]) = (mean, variance);
        self.estimate
            .set_error(0, (self.terms.len() > 1).then_some(error));
        self.estimate.set_log_likelihood(log_likelihood);
        let is_sound = shifts <= LARGEST_CORRECTION * sd && spreads <= LARGEST_CORRECTION * sd * sd;
        let cause = "the expansion diverged, as the state is far from where the sensor is linear";
        self.estimate
            .set_warning((!is_sound).then_some(Warning::NoBound { cause }));
        Ok(())
    }

    /// The density in which each order is damped as its term in the mean is.
    pub(crate) fn belief(&self, density: &Density) -> SeriesBelief {
        let mut total = Vec::new();
        for (order, weight) in density.orders().zip(&self.weights) {
            total.resize(order.len(), 0.0);
            total
                .iter_mut()
                .zip(order)
                .for_each(|(sum, q)| *sum += weight * q);
        }
        SeriesBelief {
            estimate: self.estimate.clone(),
            law: Edgeworth::new(density.mean, density.sd, &total),
        }
    }
}

pub(super) struct SeriesBelief {
    estimate: Estimate,
    pub law: Edgeworth,
}

impl Belief for SeriesBelief {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        check_state(state, 1)?;
        self.law.quantile(probability)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        check_state(state, 1)?;
        self.law.write_density(points, out)
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        self.law
            .expectation(|points, values| function(States::new(points, points.len()), values))
    }
}
