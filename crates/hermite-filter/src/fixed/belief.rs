//! Quantiles, density and expectations of a posterior.

use super::density::Density;
use super::kernel::SeparableKernel;
use super::posterior::{MIN_TOLERANCE, Posterior, integrate, not_finite};
use numerics::{Integral, Integrator, QuadratureError, find_root};
use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States};
use std::cell::RefCell;

/// A copy of a posterior, which needs its scratch space even to answer a question.
pub(super) struct SeparableBelief<'m, K> {
    density: RefCell<Density<'m, K>>,
    point: Option<f64>,
    points: Vec<f64>,
    estimate: Estimate,
    undefined_share: f64,
}

impl<'m, K: SeparableKernel> SeparableBelief<'m, K> {
    pub(crate) fn new(posterior: &Posterior<'m, K>, undefined_share: f64) -> Self {
        Self {
            density: RefCell::new(posterior.density.clone()),
            point: posterior.point,
            points: posterior.points.clone(),
            estimate: posterior.estimate.clone(),
            undefined_share,
        }
    }

    fn mass_between(&self, integrator: &mut Integrator, a: f64, b: f64) -> Result<f64> {
        let density = &mut *self.density.borrow_mut();
        let integral = integrate(
            integrator,
            MIN_TOLERANCE,
            &[a.min(b), a.max(b)],
            1,
            |states, out| {
                density.evaluate(states);
                out.copy_from_slice(&density.values);
            },
        );
        Ok(integral.map_err(not_finite("the belief's density"))?.values[0])
    }
}

fn check_state(state: usize) -> Result<()> {
    if state == 0 {
        return Ok(());
    }
    Err(ErrorKind::BadOption {
        option: "the state's number",
        expected: "0",
        value: state as f64,
    }
    .into())
}

impl<K: SeparableKernel> Belief for SeparableBelief<'_, K> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        check_state(state)?;
        state_space::check_probability(probability)?;
        if let Some(point) = self.point {
            return Ok(point);
        }
        // Count from the nearer end, so that an upper tail keeps its digits.
        let (mut left, mut points) = (probability, self.points.clone());
        if probability > 0.5 {
            left = 1.0 - probability;
            points.reverse();
        }
        let mut integrator = Integrator::new();
        for panel in points.windows(2) {
            let mass = self.mass_between(&mut integrator, panel[0], panel[1])?;
            if mass >= left {
                let excess = |x| {
                    self.mass_between(&mut integrator, panel[0], x)
                        .map_or(f64::NAN, |mass| mass - left)
                };
                let tolerance = MIN_TOLERANCE * (panel[1] - panel[0]).abs();
                return find_root(excess, panel[0], panel[1], tolerance)
                    .map_err(not_finite("the belief's density"));
            }
            left -= mass;
        }
        Err(ErrorKind::NoConvergence {
            procedure: "the search for a quantile",
        }
        .into())
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        check_state(state)?;
        if points.len() != out.len() {
            let (expected, found) = (points.len(), out.len());
            return Err(ErrorKind::SizeMismatch {
                quantity: "the densities",
                expected,
                found,
            }
            .into());
        }
        if self.point.is_some() {
            return Err(ErrorKind::DoesNotExist {
                quantity: "the density of a known state",
            }
            .into());
        }
        let density = &mut *self.density.borrow_mut();
        for (points, out) in points.chunks(256).zip(out.chunks_mut(256)) {
            density.evaluate(points);
            // A cut series dips below zero in its tails, where zero is nearer the truth.
            out.iter_mut()
                .zip(&density.values)
                .for_each(|(out, value)| *out = value.max(0.0));
        }
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let missing = || {
            ErrorKind::DoesNotExist {
                quantity: "the expectation",
            }
            .into()
        };
        if let Some(point) = self.point {
            let mut value = [0.0];
            function(States::single(&[point]), &mut value);
            return if value[0].is_finite() {
                Ok(value[0])
            } else {
                Err(missing())
            };
        }
        // The tails count too, since the function may grow faster than the density falls.
        let points = [&[f64::NEG_INFINITY], &self.points[..], &[f64::INFINITY]].concat();
        let density = &mut *self.density.borrow_mut();
        let mut integrator = Integrator::new().with_end_checks().with_tolerance(1e-12);
        let outcome = integrator.integrate(&points, 2, |states, out| {
            density.evaluate(states);
            let (products, masses) = out.split_at_mut(states.len());
            function(States::new(states, states.len()), products);
            for ((product, mass), &q) in products.iter_mut().zip(masses).zip(&density.values) {
                (*product, *mass) = if q == 0.0 || product.is_nan() {
                    (0.0, q.abs())
                } else {
                    (q * *product, 0.0)
                };
            }
        });
        if matches!(outcome, Err(QuadratureError::NotFinite { .. })) {
            return Err(missing());
        }
        let is_converged = outcome.is_ok();
        let Integral { values, errors, .. } = integrator.last();
        if values[1] > self.undefined_share {
            return Err(ErrorKind::Undefined { share: values[1] }.into());
        }
        // Rounding in a long series can keep the last digits from settling.
        if is_converged || errors[0] <= 1e-6 * values[0].abs() {
            Ok(values[0])
        } else {
            Err(missing())
        }
    }
}
