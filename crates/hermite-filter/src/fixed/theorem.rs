//! The paper's own bounds, in logarithms because they overflow within a few rows.
//!
//! They are in its standard units: the state is measured from the kernel's centre in sds of the
//! transition, and densities in the norm ‖g‖ = ∫ exp(α|x|) |g(x)| dx.

use super::hermite::HermiteKernel;
use hermite_poly::{CHARLIER, NormalisedProbabilists, ln_tail_sum};
use numerics::{Integrator, normal};
use state_space::{ErrorKind, Result};
use std::f64::consts::{LN_2, PI};

/// The constants of assumptions A.2 to A.4 for the Hermite kernel.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Constants {
    /// α, the growth of the norm's weight.
    pub alpha: f64,
    /// ln K_A, where K_A = Σ Aⁿ/√n!.
    pub ln_series_sum: f64,
    /// ln Z. By Proposition 1, Z bounds the norm of the cut kernel.
    pub ln_kernel_norm: f64,
    /// ln Zₙ. By Proposition 2, Zₙ bounds the norm of what was cut. It includes Charlier's constant, which
    /// the proposition's proof has and its statement lacks.
    pub ln_remainder_norm: f64,
    /// ln W, where W = ∫ infₓ pₙ(x′ | x) dx′ is found numerically. `None` unless W is clearly positive.
    pub ln_common_mass: Option<f64>,
}

fn bad_option<T>(option: &'static str, expected: &'static str, value: f64) -> Result<T> {
    Err(ErrorKind::BadOption {
        option,
        expected,
        value,
    }
    .into())
}

impl Constants {
    /// The constants for a drift bounded by `reach` (A), a kernel of so many `terms`, and a positive `alpha`.
    pub fn new(reach: f64, terms: usize, alpha: f64) -> Result<Self> {
        if !(0.0..=HermiteKernel::MAX_REACH).contains(&reach) {
            return bad_option("the bound on the drift", "from 0 to 8", reach);
        }
        if !(1..=HermiteKernel::MAX_TERMS).contains(&terms) {
            return bad_option("the number of terms", "from 1 to 500", terms as f64);
        }
        if !(alpha > 0.0 && alpha.is_finite()) {
            return bad_option("the norm's alpha", "positive and finite", alpha);
        }
        let ln_hull_norm = 1.5 * LN_2 + CHARLIER.ln() + alpha * alpha;
        let ln_series_sum = ln_tail_sum(reach, 0);
        Ok(Self {
            alpha,
            ln_series_sum,
            ln_kernel_norm: ln_hull_norm + ln_series_sum,
            ln_remainder_norm: ln_hull_norm + ln_tail_sum(reach, terms),
            ln_common_mass: common_mass(reach, terms, ln_series_sum.exp()).map(f64::ln),
        })
    }
}

/// W, less the error of finding it, if that leaves anything.
fn common_mass(reach: f64, terms: usize, series_sum: f64) -> Option<f64> {
    const DRIFTS: i32 = 64;
    let mut coefficients = Vec::new();
    let rounding = 16.0 * f64::EPSILON * series_sum;
    let mut integrator = Integrator::new()
        .with_tolerance(1e-6)
        .with_absolute_tolerance(rounding)
        .with_budget(5000);
    // The infimum is even, so one half of the line will do.
    let points: Vec<f64> = (0..=15).map(|k| f64::from(2 * k)).collect();
    let outcome = integrator.integrate(&points, 1, |targets, out| {
        for (&target, out) in targets.iter().zip(out) {
            coefficients.clear();
            let values = NormalisedProbabilists::values(target).take(terms).zip(1..);
            coefficients.extend(values.scan(normal::pdf(target), |scale, (value, n)| {
                let coefficient = *scale * value;
                *scale /= f64::from(n).sqrt();
                Some(coefficient)
            }));
            let drifts =
                (0..=DRIFTS).map(|k| reach * (PI * f64::from(k) / f64::from(DRIFTS)).cos());
            let densities = drifts.map(|drift| {
                coefficients
                    .iter()
                    .rev()
                    .fold(0.0, |sum, c| sum * drift + c)
            });
            *out = 2.0 * densities.fold(f64::INFINITY, f64::min);
        }
    });
    let mass = outcome
        .ok()
        .map(|integral| integral.values[0] - integral.errors[0] - rounding);
    mass.filter(|&mass| mass > 0.0)
}

/// The bounds of Theorem 1, row by row from an unobserved first row at which the filter is exact.
#[derive(Debug, Clone, PartialEq)]
pub struct Theorem1 {
    constants: Constants,
    /// The logarithm of the theorem's sum over s.
    ln_sum: f64,
}

impl Theorem1 {
    /// The bounds at the first row, which are zero.
    pub fn new(constants: Constants) -> Self {
        Self {
            constants,
            ln_sum: f64::NEG_INFINITY,
        }
    }

    /// Moves on a row whose likelihood lies between V and U at every state (assumption A.1).
    pub fn step(&mut self, ln_least: f64, ln_greatest: f64) {
        let Constants {
            ln_kernel_norm,
            ln_common_mass,
            ..
        } = self.constants;
        let ln_ratio = (ln_greatest - ln_least).abs();
        let ln_gain =
            LN_2 + 2.0 * (ln_ratio + ln_kernel_norm) - ln_common_mass.unwrap_or(f64::NEG_INFINITY);
        // The sum obeys S′ = gain · (1 + S).
        self.ln_sum = ln_gain + self.ln_sum.max(0.0) + (-self.ln_sum.abs()).exp().ln_1p();
    }

    /// Moves on a row of the paper's model y = c(x) + w, where |c| ≤ `sensor_bound` and w is standard normal.
    pub fn step_normal(&mut self, observation: f64, sensor_bound: f64) {
        self.step(-0.5 * (observation.abs() + sensor_bound.abs()).powi(2), 0.0);
    }

    /// Part (a): the logarithm of a bound on the norm of the density's error. `None` if an assumption fails.
    pub fn ln_density_bound(&self) -> Option<f64> {
        Some(self.constants.ln_remainder_norm + self.ln_sum).filter(|&bound| bound < f64::INFINITY)
    }

    /// Part (b): the same for the expectation of any f with |f(x)| ≤ M exp(α|x|), given ln M.
    pub fn ln_expectation_bound(&self, ln_growth: f64) -> Option<f64> {
        self.ln_density_bound().map(|bound| bound + ln_growth)
    }

    /// Part (b) for the mean, in sds of the transition. There M = 1/(eα).
    pub fn ln_mean_bound(&self) -> Option<f64> {
        self.ln_expectation_bound(-1.0 - self.constants.alpha.ln())
    }
}
