//! The estimate, quantiles, density and expectations of one state's belief.

use std::cell::OnceCell;

use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States, Warning};

use super::atoms::Atom;
use super::report::Moments;
use super::representation::Representation;
use crate::one_state::point_mass::queries::GridQueries;

/// Margin: an error up to this many times the rounding of a large state is put down to that rounding, and
/// draws no warning. It is still part of the stated error. A row rounds its states a few times, and
/// quadrature errors are estimated from differences of such values.
pub(crate) const ROUNDOFF_FACTOR: f64 = 30.0;
/// Margin: normalising magnifies an envelope of mass e by 1/(1 − e), which this keeps moderate.
const MAX_ENVELOPE: f64 = 0.3;

/// Writes moments into an estimate. `rounding` is the error, in widths, that a large state brings.
#[inline]
pub(crate) fn describe(estimate: &mut Estimate, moments: Moments, rounding: f64, tolerance: f64) {
    let (mean, covariance) = estimate.moments_mut();
    (mean[0], covariance[0]) = (moments.mean, moments.variance);
    let error =
        (moments.error + rounding) * moments.width + 0.5 * f64::EPSILON * moments.mean.abs();
    let is_bounded = moments.error < MAX_ENVELOPE;
    estimate.set_has_mean(0, moments.has_mean);
    estimate.set_error(
        0,
        (moments.has_mean && is_bounded).then(|| error / (1.0 - moments.error)),
    );
    estimate.set_warning(if !is_bounded {
        Some(Warning::NoBound {
            cause: "the observations lie too far in the belief's tail to follow",
        })
    } else if moments.error > tolerance + ROUNDOFF_FACTOR * rounding {
        Some(Warning::ToleranceNotMet {
            cause: "finer nodes and longer tails did not bring the error down",
        })
    } else if !moments.has_mean {
        Some(Warning::MomentDoesNotExist {
            moment: "mean and sd",
        })
    } else if moments.variance.is_infinite() {
        Some(Warning::MomentDoesNotExist { moment: "sd" })
    } else {
        None
    });
}

/// An estimate, and the way to fit its whole density should anyone ask.
pub(crate) struct OneStateBelief<'a, F> {
    estimate: Estimate,
    tolerance: f64,
    /// The belief's grid, if it has one, which answers most questions without a density.
    grid: Option<GridQueries<'a>>,
    fit: F,
    piecewise: OnceCell<Result<Representation>>,
}

impl<'a, F: Fn() -> Result<Representation>> OneStateBelief<'a, F> {
    pub(crate) fn new(
        estimate: Estimate,
        tolerance: f64,
        grid: Option<GridQueries<'a>>,
        fit: F,
    ) -> Self {
        Self {
            estimate,
            tolerance,
            grid,
            fit,
            piecewise: OnceCell::new(),
        }
    }

    pub(crate) fn into_estimate(self) -> Estimate {
        self.estimate
    }

    fn piecewise(&self, state: usize) -> Result<&Representation> {
        if state > 0 {
            return Err(ErrorKind::BadOption {
                option: "the state's number",
                expected: "0",
                value: state as f64,
            }
            .into());
        }
        self.piecewise
            .get_or_init(&self.fit)
            .as_ref()
            .map_err(Clone::clone)
    }
}

fn atoms_of(piecewise: &Representation) -> &[Atom] {
    if let Representation::Atoms(atoms) = piecewise {
        atoms
    } else {
        &[]
    }
}

impl<F: Fn() -> Result<Representation>> Belief for OneStateBelief<'_, F> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        state_space::check_probability(probability)?;
        let grid = self.grid.as_ref().filter(|_| state == 0);
        if let Some(quantile) = grid.and_then(|it| it.quantile(probability, self.tolerance)) {
            return Ok(quantile);
        }
        let mut atoms = match self.piecewise(state)? {
            Representation::Piecewise(density) => return density.quantile(probability),
            piecewise => atoms_of(piecewise).to_vec(),
        };
        atoms.sort_by(|a, b| a.position.total_cmp(&b.position));
        let mut remaining = probability;
        let reached = atoms.iter().find(|atom| {
            remaining -= atom.weight;
            remaining <= 0.0
        });
        Ok(reached
            .or(atoms.last())
            .map_or(self.estimate.mean()[0], |atom| atom.position))
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        if out.len() != points.len() {
            return Err(ErrorKind::SizeMismatch {
                quantity: "the densities",
                expected: points.len(),
                found: out.len(),
            }
            .into());
        }
        match self.piecewise(state)? {
            Representation::Piecewise(density) => density.density(points, out),
            _ => Err(ErrorKind::DoesNotExist {
                quantity: "the density of a state that is known exactly",
            }
            .into()),
        }
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let grid = self.grid.as_ref();
        if let Some(value) = grid.and_then(|it| it.expectation(function, self.tolerance)) {
            return Ok(value);
        }
        let atoms = match self.piecewise(0)? {
            Representation::Piecewise(density) => {
                return density.expectation(function, self.tolerance);
            }
            piecewise => atoms_of(piecewise),
        };
        let (positions, mut values) = (
            atoms.iter().map(|atom| atom.position).collect::<Vec<_>>(),
            vec![0.0; atoms.len()],
        );
        function(States::new(&positions, positions.len()), &mut values);
        let terms = || atoms.iter().zip(&values);
        let share: f64 = terms()
            .filter(|(_, value)| !value.is_finite())
            .map(|(atom, _)| atom.weight)
            .sum();
        if share > self.tolerance {
            return Err(ErrorKind::Undefined { share }.into());
        }
        Ok(terms()
            .filter(|(_, value)| value.is_finite())
            .map(|(atom, value)| atom.weight * value)
            .sum())
    }
}
