//! The estimate, quantiles, density and expectations of a belief.

use std::cell::OnceCell;

use state_space::{Belief, ErrorKind, Estimate, Features, Layout, Result, StateFunction, Warning};

use super::atoms::Atom;
use super::mixture::{Share, describe_regimes};
use super::report::{Moments, RealFunction};
use super::representation::{Part, Representation};
use crate::one_state::model::regimes::Regimes;
use crate::one_state::point_mass::queries::{GridQueries, grid_quantile};

/// Margin: an error up to this many times the rounding of a large state is put down to that rounding, and
/// draws no warning. It is still part of the stated error. A row rounds its states a few times, and
/// quadrature errors are estimated from differences of such values.
pub(crate) const ROUNDOFF_FACTOR: f64 = 30.0;
/// Margin: normalising magnifies an envelope of mass e by 1/(1 − e), which this keeps moderate.
const MAX_ENVELOPE: f64 = 0.3;

/// Margin: an answer is refused if the belief's own error could change it by more than this share.
const MAX_RELATIVE_ERROR: f64 = 1e-4;

/// Writes a belief's moments into an estimate. `rounding` is the error, in widths, that a large state brings.
#[inline]
pub(crate) fn describe(
    estimate: &mut Estimate,
    (layout, regimes): (&Layout, &Regimes),
    (moments, shares): (Moments, impl Iterator<Item = Share> + Clone),
    (rounding, is_diffuse): (f64, bool),
    tolerance: f64,
) {
    let (state, (mean, covariance)) = (regimes.state, estimate.moments_mut());
    (mean[state], covariance[state * (regimes.states() + 1)]) = (moments.mean, moments.variance);
    let error =
        (moments.error < MAX_ENVELOPE).then(|| (moments.error + rounding) / (1.0 - moments.error));
    estimate.set_has_mean(state, moments.has_mean);
    let absolute =
        error.map(|error| error * moments.width + 0.5 * f64::EPSILON * moments.mean.abs());
    estimate.set_error(state, absolute.filter(|_| moments.has_mean));
    if layout.features().contains(Features::DIFFUSE_START) {
        estimate.set_diffuse(state, is_diffuse);
    }
    estimate.set_warning(if is_diffuse {
        None
    } else if error.is_none() {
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
    if regimes.states() > 1 {
        describe_regimes(estimate, (layout, regimes), shares, error);
    }
}

/// An estimate, and the way to fit its whole density should anyone ask.
pub(crate) struct OneStateBelief<'a, F> {
    pub estimate: Estimate,
    tolerance: f64,
    regimes: &'a Regimes,
    /// The belief's parts if they are grids, which answer most questions without a fit.
    grids: Vec<(Share, GridQueries<'a>)>,
    /// Fits the parts, if asked with tails as deep as can be had cheaply.
    fit: F,
    fitted: [OnceCell<Result<Vec<Part>>>; 2],
}

impl<'a, F: Fn(bool) -> Result<Vec<Part>>> OneStateBelief<'a, F> {
    pub(crate) fn new(
        estimate: Estimate,
        (tolerance, regimes): (f64, &'a Regimes),
        grids: Vec<(Share, GridQueries<'a>)>,
        fit: F,
    ) -> Self {
        Self {
            estimate,
            tolerance,
            regimes,
            grids,
            fit,
            fitted: Default::default(),
        }
    }

    fn parts(&self, is_deep: bool) -> Result<&[Part]> {
        self.fitted[usize::from(is_deep)]
            .get_or_init(|| (self.fit)(is_deep))
            .as_deref()
            .map_err(Clone::clone)
    }

    /// Answers from the fitted parts, to within a relative error that `question` is given. One that a grid's
    /// tails leave less sure than its moments is asked again with deeper tails.
    fn answer(&self, mut question: impl FnMut(&[Part], f64) -> Result<f64>) -> Result<f64> {
        let (parts, state) = (self.parts(false)?, self.regimes.state);
        let loosest = MAX_RELATIVE_ERROR.max(10.0 * self.tolerance);
        if self.grids.is_empty() {
            return question(parts, loosest);
        }
        let own_error = self.estimate.error(state).unwrap_or(0.0) / self.estimate.sd(state);
        question(parts, (10.0 * self.tolerance.max(own_error)).min(loosest))
            .or_else(|_| question(self.parts(true)?, loosest))
            .or_else(|_| question(parts, loosest))
    }

    fn check_state(&self, state: usize) -> Result<()> {
        if state < self.regimes.states() {
            return Ok(());
        }
        let (option, expected) = ("the state's number", "below the number of states");
        Err(ErrorKind::BadOption {
            option,
            expected,
            value: state as f64,
        }
        .into())
    }
}

/// The least value of ascending ones at which their probabilities add up to `probability`.
fn discrete_quantile(mut values: Vec<(f64, f64)>, mut probability: f64) -> f64 {
    values.sort_by(|a, b| a.0.total_cmp(&b.0));
    let reached = values.iter().find(|(_, weight)| {
        probability -= weight;
        probability <= 0.0
    });
    reached.or(values.last()).map_or(f64::NAN, |value| value.0)
}

fn quantile_of(parts: &[Part], probability: f64, max_error: f64) -> Result<f64> {
    let (tail, is_upper) = (probability.min(1.0 - probability), probability > 0.5);
    let (mut atoms, mut densities) = (Vec::new(), Vec::new());
    for (part, weight) in parts.iter().map(|part| (part, part.log_weight.exp())) {
        match &part.belief {
            Representation::Atoms(own) => {
                atoms.extend(own.iter().map(|atom| (atom.position, weight * atom.weight)))
            }
            Representation::Piecewise(density) => {
                densities.push((density, density.quadrature_for(tail), weight))
            }
            Representation::PointMass(_) => {}
        }
    }
    if densities.is_empty() {
        return Ok(discrete_quantile(atoms, probability));
    }
    let ranges = densities
        .iter()
        .map(|(density, quadrature, _)| density.state_range(quadrature));
    let ranges = ranges.chain(atoms.iter().map(|atom| (atom.0, atom.0)));
    let (low, high) = ranges.fold((f64::MAX, f64::MIN), |a, b| (a.0.min(b.0), a.1.max(b.1)));
    let widths = densities
        .iter()
        .map(|(_, quadrature, _)| quadrature.average(|offset, _| offset.abs().sqrt()).powi(2));
    let resolution = if low >= 0.0 {
        0.0
    } else {
        1e-14 * widths.fold(f64::MAX, f64::min)
    };
    let tail_mass = |value: f64| {
        let beyond: f64 = atoms
            .iter()
            .filter(|atom| (atom.0 > value) == is_upper)
            .map(|atom| atom.1)
            .sum();
        densities.iter().fold(
            (beyond, 0.0),
            |(mass, error), (density, quadrature, weight)| {
                let own = density.tail_mass(quadrature, value, is_upper);
                (mass + weight * own.0, error + weight * own.1)
            },
        )
    };
    let excess = |value: f64| tail_mass(value).0 - tail;
    // Without a change of sign, the mass piles up at an end.
    let end = |_| {
        if (excess(low) > 0.0) != is_upper {
            low
        } else {
            high
        }
    };
    let quantile = numerics::find_root(excess, low, high, resolution).unwrap_or_else(end);
    if tail_mass(quantile).1 > max_error * tail {
        let quantity = "a quantile this far in the tail at this tolerance";
        return Err(ErrorKind::Unavailable { quantity }.into());
    }
    Ok(quantile)
}

fn expectation_of_atoms(
    atoms: &[Atom],
    function: &mut RealFunction<'_>,
    tolerance: f64,
) -> Result<f64> {
    let (positions, mut values) = (
        Vec::from_iter(atoms.iter().map(|atom| atom.position)),
        vec![0.0; atoms.len()],
    );
    function(&positions, &mut values);
    let terms = |is_finite: bool| {
        atoms
            .iter()
            .zip(&values)
            .filter(move |(_, value)| value.is_finite() == is_finite)
    };
    let share: f64 = terms(false).map(|(atom, _)| atom.weight).sum();
    if share > tolerance {
        return Err(ErrorKind::Undefined { share }.into());
    }
    Ok(terms(true).map(|(atom, value)| atom.weight * value).sum())
}

impl<F: Fn(bool) -> Result<Vec<Part>>> Belief for OneStateBelief<'_, F> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        state_space::check_probability(probability)?;
        self.check_state(state)?;
        if state != self.regimes.state {
            let values = (0..)
                .map(f64::from)
                .zip(self.estimate.probabilities(state).iter().copied());
            return Ok(discrete_quantile(values.collect(), probability));
        }
        let grids = self.grids.iter().map(|(share, grid)| (share.weight, grid));
        grid_quantile(grids, probability, self.tolerance).map_or_else(
            || self.answer(|parts, max_error| quantile_of(parts, probability, max_error)),
            Ok,
        )
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        if out.len() != points.len() {
            let (quantity, expected, found) = ("the densities", points.len(), out.len());
            return Err(ErrorKind::SizeMismatch {
                quantity,
                expected,
                found,
            }
            .into());
        }
        self.check_state(state)?;
        out.fill(0.0);
        for part in self.parts(false)? {
            let density = match &part.belief {
                Representation::Piecewise(density)
                    if state == self.regimes.state && !density.has_atom() =>
                {
                    density
                }
                _ => {
                    let quantity =
                        "the density of a state that takes one value with positive probability";
                    return Err(ErrorKind::DoesNotExist { quantity }.into());
                }
            };
            for (sum, &point) in out.iter_mut().zip(points) {
                *sum += (part.log_weight + density.log_density_of_state(point).0).exp();
            }
        }
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let mut buffer = Vec::new();
        let mut in_regime = |regime: usize, states: &[f64], out: &mut [f64]| {
            function(self.regimes.batch(regime, states, &mut buffer), out)
        };
        let on_grids = self.grids.iter().map(|(share, grid)| {
            let own = grid.expectation(
                &mut |states, out| in_regime(share.regime, states, out),
                self.tolerance,
            );
            Some(share.weight * own?)
        });
        if let Some(sum) = on_grids
            .sum::<Option<f64>>()
            .filter(|_| !self.grids.is_empty())
        {
            return Ok(sum);
        }
        self.answer(|parts, max_error| {
            let terms = parts
                .iter()
                .map(|part| (part, part.log_weight.exp()))
                .filter(|(_, weight)| *weight > 0.0);
            let terms = terms.map(|(part, weight)| {
                let function =
                    &mut |states: &[f64], out: &mut [f64]| in_regime(part.regime, states, out);
                let own = match &part.belief {
                    Representation::Piecewise(density) => {
                        density.expectation(function, self.tolerance, max_error)
                    }
                    Representation::Atoms(atoms) => {
                        expectation_of_atoms(atoms, function, self.tolerance)
                    }
                    Representation::PointMass(grid) => {
                        expectation_of_atoms(&grid.atoms(), function, self.tolerance)
                    }
                };
                Ok(weight * own?)
            });
            terms.sum()
        })
    }
}
