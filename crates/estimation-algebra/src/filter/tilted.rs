//! The law of a Beneš diffusion's state: a Gaussian times a cosh or a polynomial.

use numerics::{Integrator, find_root, normal};
use state_space::{Belief, ErrorKind, Estimate, Gaussian, Result, StateFunction};

use super::sensors::{Reading, log_normal};
use crate::model::Weight;

/// No mass that a float can hold lies more sds than this beyond the outer modes.
const REACH: f64 = 50.0;

/// The density that is proportional to h(`rate` · (x − `centre`)) N(x; `mean`, `variance`).
#[derive(Clone, Copy, Debug)]
pub(super) struct Tilted {
    pub weight: Weight,
    pub rate: f64,
    pub centre: f64,
    pub mean: f64,
    pub variance: f64,
}

/// For M_k = E (u + √τ Z)ᵏ: log M_d, and the first two derivatives of M_d in u, over M_d.
///
/// A Gaussian's average of a Hermite weight is M_d with τ = 1 + its variance. No terms cancel.
fn normal_moment(degree: u32, u: f64, tau: f64) -> [f64; 3] {
    let scale = u.hypot(tau.sqrt());
    let (u, tau, d) = (u / scale, tau / scale / scale, f64::from(degree));
    let mut last = [0.0, 1.0, u];
    for k in 1..degree {
        last = [last[1], last[2], u * last[2] + f64::from(k) * tau * last[1]];
    }
    [
        last[2].ln() + d * scale.ln(),
        d * last[1] / last[2] / scale,
        d * (d - 1.0) * last[0] / last[2] / scale / scale,
    ]
}

impl Tilted {
    /// The weight's argument at the Gaussian's mean.
    #[inline]
    fn argument(&self) -> f64 {
        self.rate * (self.mean - self.centre)
    }

    fn average_of_hermite(&self, degree: u32) -> [f64; 3] {
        let tau = 1.0 + self.rate * self.rate * self.variance;
        normal_moment(degree, self.argument(), tau)
    }

    /// Conditions on a reading, and returns its log-density.
    #[inline]
    pub(crate) fn absorb(&mut self, reading: &Reading<'_>) -> Result<f64, ErrorKind> {
        let (before, slope) = (*self, reading.slopes[0]);
        let total = slope * slope * self.variance + reading.variance;
        if !reading.is_news(slope * self.mean, total)? {
            return Ok(0.0);
        }
        let surprise = reading.value - slope * self.mean;
        let (gain, kept) = (slope * self.variance / total, reading.variance / total);
        // The second form keeps the reading's digits when the prediction is vague.
        self.mean = match kept > 0.5 {
            true => self.mean + gain * surprise,
            false => kept * self.mean + gain * reading.value,
        };
        self.variance *= kept;
        Ok(match self.weight {
            Weight::Cosh => {
                // A mixture of two Gaussians. Only the one that explains the reading better is
                // evaluated, and divided by its new weight, so that no large terms cancel.
                let side = self.argument().signum();
                let offset = side * slope * self.rate * before.variance;
                let odds = -2.0 * side * before.argument();
                let ratio =
                    (1.0 + (-2.0 * self.argument().abs()).exp()) / (1.0 + (-odds.abs()).exp());
                log_normal(surprise - offset, total) - odds.max(0.0) + ratio.ln()
            }
            Weight::Hermite { degree } => {
                let [after, before] = [self, &before].map(|law| law.average_of_hermite(degree)[0]);
                log_normal(surprise, total) + (after - before)
            }
        })
    }

    /// The mean and the variance.
    #[inline]
    pub(crate) fn moments(&self) -> (f64, f64) {
        // The first two derivatives of the logarithm of the weight's average, in its argument.
        let (slope, curvature) = match self.weight {
            Weight::Cosh => {
                let u = self.argument();
                let odds = (-2.0 * u.abs()).exp();
                (u.tanh(), 4.0 * odds / ((1.0 + odds) * (1.0 + odds)))
            }
            Weight::Hermite { degree } => {
                let [_, first, second] = self.average_of_hermite(degree);
                (first, second - first * first)
            }
        };
        let pull = self.rate * self.variance;
        (
            self.mean + pull * slope,
            self.variance + pull * (pull * curvature),
        )
    }

    pub(crate) fn belief(self, estimate: &Estimate) -> TiltedBelief<'_> {
        TiltedBelief {
            law: self,
            estimate,
        }
    }

    /// The shares and the means of the Gaussians that make up the law, before any polynomial weight.
    pub(crate) fn components(&self) -> Vec<(f64, f64)> {
        let component = |side: f64| {
            let share = 1.0 / (1.0 + (-2.0 * side * self.argument()).exp());
            (share, self.mean + side * self.rate * self.variance)
        };
        match self.weight {
            Weight::Cosh => vec![component(-1.0), component(1.0)],
            Weight::Hermite { .. } => vec![(1.0, self.mean)],
        }
    }

    /// The logarithm of the normalised polynomial weight, or 0 if there is none.
    fn log_polynomial(&self) -> impl Fn(f64) -> f64 + '_ {
        let degree = match self.weight {
            Weight::Cosh => None,
            Weight::Hermite { degree } => Some((degree, self.average_of_hermite(degree)[0])),
        };
        move |x| {
            degree.map_or(0.0, |(degree, average)| {
                normal_moment(degree, self.rate * (x - self.centre), 1.0)[0] - average
            })
        }
    }

    /// The probability below `mean` + `z` sds of the Gaussian, or above it if `side` is −1 and `z` is
    /// counted downwards. NaN if the quadrature fails.
    fn tail(&self, side: f64, z: f64) -> f64 {
        let sd = self.variance.sqrt();
        if self.weight == Weight::Cosh {
            let pulls = [-side, side].map(|sign| sign * self.rate * sd);
            let parts = self.components().into_iter().zip(pulls);
            return parts.map(|(it, pull)| it.0 * normal::cdf(z - pull)).sum();
        }
        let breaks = [-60.0, -16.0, -8.0, -4.0, 0.0, 4.0, 8.0, 16.0].into_iter();
        let points: Vec<_> = breaks.filter(|&it| it < z).chain([z]).collect();
        let log_weight = self.log_polynomial();
        let mut integrator = Integrator::new().with_tolerance(1e-12);
        let integral = integrator.integrate(&points, 1, |zs, values| {
            for (value, &z) in values.iter_mut().zip(zs) {
                *value = (log_weight(self.mean + side * sd * z) + log_normal(z, 1.0)).exp();
            }
        });
        integral.map_or(f64::NAN, |integral| integral.values[0])
    }

    fn gaussian(&self, mean: f64) -> Gaussian {
        let mut estimate = Estimate::new(1);
        let moments = estimate.moments_mut();
        (moments.0[0], moments.1[0]) = (mean, self.variance);
        Gaussian::new(estimate)
    }
}

pub(super) struct TiltedBelief<'a> {
    law: Tilted,
    estimate: &'a Estimate,
}

impl Belief for TiltedBelief<'_> {
    fn estimate(&self) -> &Estimate {
        self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        let (law, sd) = (&self.law, self.law.variance.sqrt());
        // This checks the arguments, and is the answer for a known state.
        let untilted = law.gaussian(law.mean).quantile(state, probability)?;
        if sd == 0.0 {
            return Ok(untilted);
        }
        let (side, tail) = match probability > 0.5 {
            true => (-1.0, 1.0 - probability),
            false => (1.0, probability),
        };
        let reach = match law.weight {
            Weight::Cosh => REACH + law.rate * sd,
            Weight::Hermite { .. } => REACH,
        };
        let z = find_root(|z| law.tail(side, z) - tail, -reach, reach, 1e-13);
        let procedure = "the search for a quantile";
        Ok(law.mean + side * sd * z.map_err(|_| ErrorKind::NoConvergence { procedure })?)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        let law = &self.law;
        // This checks the arguments.
        law.gaussian(law.mean).density(state, points, out)?;
        let (components, log_weight) = (law.components(), law.log_polynomial());
        for (density, &x) in out.iter_mut().zip(points) {
            let part = |(share, mean): &(f64, f64)| {
                share * (log_weight(x) + log_normal(x - mean, law.variance)).exp()
            };
            *density = match x.is_finite() {
                true => components.iter().map(part).sum(),
                false => 0.0,
            };
        }
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        /// The share of the belief on which a function may be undefined.
        const NEGLIGIBLE: f64 = 1e-8;
        let (log_weight, mut total) = (self.law.log_polynomial(), 0.0);
        for (share, mean) in self.law.components().into_iter().filter(|it| it.0 > 0.0) {
            let part = self.law.gaussian(mean).expectation(&mut |states, values| {
                function(states, values);
                for (value, &x) in values.iter_mut().zip(states.coordinate(0)) {
                    *value *= log_weight(x).exp();
                }
            });
            match part {
                Ok(part) => total += share * part,
                Err(error)
                    if share < NEGLIGIBLE
                        && matches!(error.kind(), ErrorKind::Undefined { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(total)
    }
}
