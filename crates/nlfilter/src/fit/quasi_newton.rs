//! Quasi-Newton descent at n + 1 passes a step.
//!
//! The curvature is the scores' outer product at the present point, corrected by the BFGS update for
//! each recent step. The outer product comes free with the gradient and knows the parameters' scales and
//! correlations from the first step, which plain BFGS takes many steps to learn.

use nalgebra::{DMatrix, DVector};

use super::derivatives::{self, Derivatives};
use super::objective::{Objective, Point};
use super::quadratic::{Quadratic, TrustRegion};
use crate::{Error, Result};

const MOST_STEPS: usize = 300;

/// A step and the change in the gradient over it.
struct Secant {
    step: DVector<f64>,
    change: DVector<f64>,
    /// The cost at the step's start.
    cost: f64,
}

/// Where a descent ended.
pub(crate) struct Descent {
    pub here: Point,
    /// At `here`, or at the last point where the model allowed them.
    pub derivatives: Derivatives,
    /// The fall in cost that is still promised.
    pub gain: f64,
}

/// Descends until a step promises no more than `enough`, or none succeeds.
pub(crate) fn descend(
    objective: &Objective<'_>,
    mut here: Point,
    scales: Option<&[f64]>,
    enough: &dyn Fn(&Point) -> f64,
) -> Result<Descent> {
    let observer = objective.space.observer;
    let scales = scales.map_or_else(|| derivatives::first_scales(objective, &here), Vec::from);
    let Some(mut derivatives) = derivatives::gradient(objective, &here, &scales) else {
        observer.check()?;
        let edge = objective.edges(&here).into_iter().next();
        let edge = edge.unwrap_or("the likelihood is not finite beside the starting values".into());
        return Err(Error::StartOnEdge { edge });
    };
    let (mut secants, mut region) = (Vec::<Secant>::new(), TrustRegion::default());
    let (mut gain, mut stalls) = (f64::INFINITY, 0);
    for number in 1..=MOST_STEPS {
        observer.check()?;
        let curvature = corrected(&derivatives.curvature, &secants);
        let mut free = derivatives.clone();
        (region.blocked.iter()).for_each(|&index| free.gradient[index] = 0.0);
        let quadratic = Quadratic::new(objective, &here, &free, curvature.clone());
        gain = quadratic.gain();
        let share = (1e3 / gain).ln() / (1e3 / enough(&here)).ln();
        let status = format_args!("step {number}, log-likelihood {:.4}", here.pass.total);
        observer.progress(Some(share.clamp(0.0, 1.0)), &status);
        if gain <= enough(&here) || stalls == 3 {
            break;
        }
        let Some(mut better) = quadratic.descend(objective, &here, &mut region) else {
            break;
        };
        stalls = (stalls + 1) * usize::from(here.cost - better.cost < 0.1 * enough(&here));
        if better.position == here.position {
            continue;
        }
        if let Some(last) = secants.last() {
            better = hasten(objective, &here, better, &last.step, &curvature);
        }
        let before = std::mem::replace(&mut here, better);
        let Some(next) = derivatives::gradient(objective, &here, &derivatives.scales) else {
            break;
        };
        // Curvature from far up the slope says little about the cost here.
        let reach = 5.0 + here.position.len() as f64;
        secants.retain(|secant| secant.cost - here.cost < reach);
        secants.push(Secant {
            step: DVector::from_column_slice(&here.position) - DVector::from(before.position),
            change: &next.gradient - &derivatives.gradient,
            cost: before.cost,
        });
        derivatives = next;
    }
    Ok(Descent {
        here,
        derivatives,
        gain,
    })
}

/// The BFGS updates of `base`, which is first shrunk if the last step shows it to be far too large.
fn corrected(base: &DMatrix<f64>, secants: &[Secant]) -> DMatrix<f64> {
    let mut curvature = base.clone();
    if let Some(Secant { step, change, .. }) = secants.last() {
        let size = step.dot(change) / step.dot(&(base * step));
        if (0.0..0.4).contains(&size) {
            curvature *= size.max(1e-4);
        }
    }
    for Secant { step, change, .. } in secants {
        let foretold = &curvature * step;
        let (expected, found) = (step.dot(&foretold), step.dot(change));
        if expected > 0.0 && (expected + found).is_finite() {
            // Powell's damping keeps the matrix positive where the cost curves down.
            let trust = match found < 0.2 * expected {
                true => 0.8 * expected / (expected - found),
                false => 1.0,
            };
            let change = change * trust + &foretold * (1.0 - trust);
            curvature.ger(1.0 / step.dot(&change), &change, &change, 1.0);
            curvature.ger(-1.0 / expected, &foretold, &foretold, 1.0);
        }
    }
    curvature
}

/// Tries a long move along the axes that keep heading for a bound. The cost is an exponential there, down
/// which Newton's steps would creep at a fixed length.
fn hasten(
    objective: &Objective<'_>,
    before: &Point,
    mut here: Point,
    last_step: &DVector<f64>,
    curvature: &DMatrix<f64>,
) -> Point {
    for (index, axis) in objective.space.axes.iter().enumerate() {
        let moves = [
            last_step[index],
            here.position[index] - before.position[index],
        ];
        let is_creeping = moves[0] * moves[1] > 0.0 && moves.iter().all(|by| by.abs() > 0.15);
        if axis.is_bounded() && is_creeping && curvature[(index, index)] < 0.3 {
            let position = here.moved(&[(index, 3.0_f64.copysign(moves[1]))]);
            let trial = objective.at(position, here.rival(8, 0.0));
            here = trial.ok().filter(|it| it.cost < here.cost).unwrap_or(here);
        }
    }
    here
}
