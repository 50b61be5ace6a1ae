//! A one-state belief, as the caller sees it.

use std::cell::OnceCell;

use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States, Warning};

use super::filter::ROUNDING_EXCUSE;
use super::lattice::Masses;
use super::level::{Moments, Point, Shape};

/// Writes moments into an estimate. `rounding` is the error, in widths, that a large state brings.
#[inline]
pub(crate) fn describe(estimate: &mut Estimate, moments: Moments, rounding: f64, tolerance: f64) {
    let (mean, covariance) = estimate.moments_mut();
    (mean[0], covariance[0]) = (moments.mean, moments.variance);
    let error =
        (moments.error + rounding) * moments.width + 0.5 * f64::EPSILON * moments.mean.abs();
    // An envelope as large as the belief bounds nothing.
    let is_bounded = moments.error < 0.3;
    estimate.set_has_mean(0, moments.has_mean);
    estimate.set_error(
        0,
        (moments.has_mean && is_bounded).then(|| error / (1.0 - moments.error)),
    );
    estimate.set_warning(if !is_bounded {
        Some(Warning::NoBound {
            cause: "the observations lie too far in the belief's tail to follow",
        })
    } else if moments.error > tolerance + ROUNDING_EXCUSE * rounding {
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

/// An estimate, and the way to tabulate its whole density should anyone ask.
pub(crate) struct LineBelief<'a, F> {
    estimate: Estimate,
    tolerance: f64,
    /// The belief's lattice, if it has one, which answers most questions without a table.
    masses: Option<Masses<'a>>,
    tabulate: F,
    shape: OnceCell<Result<Shape>>,
}

impl<'a, F: Fn() -> Result<Shape>> LineBelief<'a, F> {
    pub(crate) fn new(
        estimate: Estimate,
        tolerance: f64,
        masses: Option<Masses<'a>>,
        tabulate: F,
    ) -> Self {
        Self {
            estimate,
            tolerance,
            masses,
            tabulate,
            shape: OnceCell::new(),
        }
    }

    pub(crate) fn into_estimate(self) -> Estimate {
        self.estimate
    }

    fn shape(&self, state: usize) -> Result<&Shape> {
        if state > 0 {
            return Err(ErrorKind::BadOption {
                option: "the state's number",
                expected: "0",
                value: state as f64,
            }
            .into());
        }
        self.shape
            .get_or_init(&self.tabulate)
            .as_ref()
            .map_err(Clone::clone)
    }
}

fn points_of(shape: &Shape) -> &[Point] {
    if let Shape::Points(points) = shape {
        points
    } else {
        &[]
    }
}

impl<F: Fn() -> Result<Shape>> Belief for LineBelief<'_, F> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        state_space::check_probability(probability)?;
        let masses = self.masses.as_ref().filter(|_| state == 0);
        if let Some(quantile) = masses.and_then(|it| it.quantile(probability, self.tolerance)) {
            return Ok(quantile);
        }
        let mut points = match self.shape(state)? {
            Shape::Table(table) => return table.quantile(probability),
            shape => points_of(shape).to_vec(),
        };
        points.sort_by(|a, b| a.position.total_cmp(&b.position));
        let mut remaining = probability;
        let reached = points.iter().find(|point| {
            remaining -= point.weight;
            remaining <= 0.0
        });
        Ok(reached
            .or(points.last())
            .map_or(self.estimate.mean()[0], |point| point.position))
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
        match self.shape(state)? {
            Shape::Table(table) => table.density(points, out),
            _ => Err(ErrorKind::DoesNotExist {
                quantity: "the density of a state that is known exactly",
            }
            .into()),
        }
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let masses = self.masses.as_ref();
        if let Some(value) = masses.and_then(|it| it.expectation(function, self.tolerance)) {
            return Ok(value);
        }
        let points = match self.shape(0)? {
            Shape::Table(table) => return table.expectation(function, self.tolerance),
            shape => points_of(shape),
        };
        let (positions, mut values) = (
            points
                .iter()
                .map(|point| point.position)
                .collect::<Vec<_>>(),
            vec![0.0; points.len()],
        );
        function(States::new(&positions, positions.len()), &mut values);
        let terms = || points.iter().zip(&values);
        let share: f64 = terms()
            .filter(|(_, value)| !value.is_finite())
            .map(|(point, _)| point.weight)
            .sum();
        if share > self.tolerance {
            return Err(ErrorKind::Undefined { share }.into());
        }
        Ok(terms()
            .filter(|(_, value)| value.is_finite())
            .map(|(point, value)| point.weight * value)
            .sum())
    }
}
