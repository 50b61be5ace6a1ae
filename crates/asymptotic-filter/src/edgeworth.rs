//! A normal density times a polynomial.

use hermite_poly::{Probabilists, Series};
use num_complex::Complex64;
use numerics::{Integrator, QuadratureError, find_root, normal};
use state_space::{ErrorKind, Result};

/// How far from the centre, in units of the scale, any mass is sought.
const REACH: f64 = 38.0;

/// The Edgeworth density φ(u) Σ qₙ Heₙ(u) / scale of one state, where u = (x − centre) / scale.
///
/// Its mass is 1. It can have several modes, and can dip below zero where the series is poor.
#[derive(Clone, Debug, PartialEq)]
pub struct Edgeworth {
    centre: f64,
    scale: f64,
    series: Series<f64>,
    /// Σ qₙ Heₙ₋₁, which times φ is the shortfall of the distribution function from Φ.
    shortfall: Series<f64>,
}

impl Edgeworth {
    pub(crate) fn new(centre: f64, scale: f64, coefficients: &[f64]) -> Self {
        let series = Series::new(coefficients.iter().copied());
        let shortfall = Series::new(coefficients.iter().skip(1).copied());
        Self {
            centre,
            scale,
            series,
            shortfall,
        }
    }

    /// The series whose order k has the standardised cumulant κₖ₊₂/(k + 2)! = `cumulants[k − 1]`.
    pub(crate) fn from_cumulants(mean: f64, sd: f64, cumulants: &[f64]) -> Self {
        let len = 3 * cumulants.len() + 1;
        let mut orders = vec![vec![0.0; len]; cumulants.len() + 1];
        orders[0][0] = 1.0;
        for k in 1..orders.len() {
            for j in 1..=k {
                for n in j + 2..len {
                    orders[k][n] +=
                        j as f64 / k as f64 * cumulants[j - 1] * orders[k - j][n - j - 2];
                }
            }
        }
        let total: Vec<f64> = (0..len)
            .map(|n| orders.iter().map(|order| order[n]).sum())
            .collect();
        Self::new(mean, sd, &total)
    }

    /// The density at `x`. Fails if the state is known exactly, and so has none.
    pub fn density(&self, x: f64) -> Result<f64> {
        if self.scale == 0.0 {
            let quantity = "the density of a state that is known exactly";
            return Err(ErrorKind::DoesNotExist { quantity }.into());
        }
        Ok(times_normal(&self.series, (x - self.centre) / self.scale) / self.scale)
    }

    /// The characteristic function E exp(i·`frequency`·x).
    pub fn characteristic_function(&self, frequency: f64) -> Complex64 {
        let t = frequency * self.scale;
        let gaussian = Complex64::from_polar((-0.5 * t * t).exp(), frequency * self.centre);
        if t.abs() > REACH {
            return Complex64::ZERO;
        }
        let coefficients = self.series.coefficients().iter().rev();
        gaussian * coefficients.fold(Complex64::ZERO, |sum, q| sum * Complex64::new(0.0, t) + q)
    }

    /// The value that the state stays below with this probability.
    ///
    /// Where a negative density makes several, it is the first one met on the way out from the centre,
    /// so quantiles never cross.
    pub fn quantile(&self, probability: f64) -> Result<f64> {
        state_space::check_probability(probability)?;
        let excess = |u: f64| {
            let shortfall = times_normal(&self.shortfall, u);
            if u > 0.0 {
                (1.0 - probability) - normal::cdf(-u) - shortfall
            } else {
                normal::cdf(u) - shortfall - probability
            }
        };
        let stride = -0.125_f64.copysign(excess(0.0));
        let mut near = 0.0_f64;
        while excess(near + stride) * stride < 0.0 && near.abs() < REACH {
            near += stride;
        }
        let procedure = "the search for a quantile";
        let root = find_root(
            excess,
            near.min(near + stride),
            near.max(near + stride),
            1e-14,
        );
        Ok(self.centre + self.scale * root.map_err(|_| ErrorKind::NoConvergence { procedure })?)
    }

    pub(crate) fn write_density(&self, points: &[f64], out: &mut [f64]) -> Result<()> {
        if points.len() != out.len() {
            let (expected, found) = (points.len(), out.len());
            return Err(ErrorKind::SizeMismatch {
                quantity: "the densities",
                expected,
                found,
            }
            .into());
        }
        for (out, &x) in out.iter_mut().zip(points) {
            *out = self.density(x)?;
        }
        Ok(())
    }

    /// The expectation of a function that is evaluated by batch, by adaptive quadrature.
    pub(crate) fn expectation(&self, mut function: impl FnMut(&[f64], &mut [f64])) -> Result<f64> {
        let mut points = Vec::new();
        let mut integrator = Integrator::new().with_tolerance(1e-9);
        let breaks = [-REACH, -12.0, -6.0, -3.0, 0.0, 3.0, 6.0, 12.0, REACH];
        let integral = integrator.integrate(&breaks, 1, |nodes, values| {
            points.clear();
            points.extend(nodes.iter().map(|u| self.centre + self.scale * u));
            function(&points, values);
            for (value, &u) in values.iter_mut().zip(nodes) {
                let is_excused = !value.is_finite() && u.abs() > NEGLIGIBLE_TAIL;
                *value = if is_excused {
                    0.0
                } else {
                    *value * times_normal(&self.series, u)
                };
            }
        });
        match integral {
            Ok(integral) => Ok(integral.values[0]),
            Err(QuadratureError::NotFinite { .. }) => Err(ErrorKind::NotFinite {
                quantity: "the expectation",
            }
            .into()),
            Err(_) => Err(ErrorKind::NoConvergence {
                procedure: "the expectation's integral",
            }
            .into()),
        }
    }
}

/// A function may be undefined this many sds out, where a normal law has a mass of 2e-9.
pub(crate) const NEGLIGIBLE_TAIL: f64 = 6.0;

fn times_normal(series: &Series<f64, Probabilists>, u: f64) -> f64 {
    if u.abs() > REACH {
        0.0
    } else {
        normal::pdf(u) * series.evaluate(u)
    }
}

/// Refuses the number of a state that the model does not have.
pub(crate) fn check_state(state: usize, states: usize) -> Result<()> {
    if state < states {
        return Ok(());
    }
    let (option, expected) = ("a state's number", "below the number of states");
    Err(ErrorKind::BadOption {
        option,
        expected,
        value: state as f64,
    }
    .into())
}
