//! The gradient and Hessian of the cost, by differences whose steps follow its curvature.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::likelihood::Likelihood;

/// A step should bend the cost by so many times its noise.
const SIGNAL: f64 = 2e4;
const LONGEST_LOGARITHMIC_STEP: f64 = 0.1;
const MOST_TRIES: usize = 8;

pub(super) struct Derivatives {
    pub gradient: DVector<f64>,
    pub hessian: DMatrix<f64>,
    /// The steps that were taken.
    pub steps: Vec<f64>,
    /// The steps that this curvature calls for, to be tried at the next point.
    pub next_steps: Vec<f64>,
}

/// The cost a step above and a step below a point, along one axis.
struct Difference {
    step: f64,
    next_step: f64,
    above: f64,
    below: f64,
}

pub(super) fn first_steps(likelihood: &Likelihood<'_>) -> Vec<f64> {
    let step = |axis: &super::Axis| match axis.is_bounded() || axis.start == 0.0 {
        true => 1e-3,
        false => 1e-3 * axis.start.abs(),
    };
    likelihood.axes.iter().map(step).collect()
}

/// `point` after some moves along axes.
pub(super) fn moved(point: &[f64], moves: &[(usize, f64)]) -> Vec<f64> {
    let mut point = point.to_vec();
    moves.iter().for_each(|&(axis, by)| point[axis] += by);
    point
}

/// Takes n² + n passes for n axes, in parallel. If the filter fails however near to `point`, the error
/// is a place where it does.
pub(super) fn at(
    likelihood: &Likelihood<'_>,
    point: &[f64],
    cost: f64,
    steps: &[f64],
) -> Result<Derivatives, Vec<f64>> {
    let count = point.len();
    let along = |axis| difference(likelihood, point, cost, axis, steps[axis]);
    let along: Vec<Difference> = (0..count)
        .into_par_iter()
        .map(along)
        .collect::<Result<_, _>>()?;
    let bend = |axis: usize| along[axis].above + along[axis].below - 2.0 * cost;
    let pairs: Vec<(usize, usize)> = (0..count)
        .flat_map(|i| (0..i).map(move |j| (i, j)))
        .collect();
    let cross = |&(i, j): &(usize, usize)| {
        let (first, second) = (along[i].step, along[j].step);
        let corner =
            |sign: f64| likelihood.cost(&moved(point, &[(i, sign * first), (j, sign * second)]));
        let (above, below) = rayon::join(|| corner(1.0), || corner(-1.0));
        let excess = above + below - 2.0 * cost - bend(i) - bend(j);
        if excess.is_finite() {
            excess / (2.0 * first * second)
        } else {
            0.0
        }
    };
    let crosses: Vec<f64> = pairs.par_iter().map(cross).collect();
    let mut hessian = DMatrix::zeros(count, count);
    for axis in 0..count {
        hessian[(axis, axis)] = bend(axis) / along[axis].step.powi(2);
    }
    for (&(i, j), cross) in pairs.iter().zip(crosses) {
        (hessian[(i, j)], hessian[(j, i)]) = (cross, cross);
    }
    let slopes = along
        .iter()
        .map(|it| (it.above - it.below) / (2.0 * it.step));
    Ok(Derivatives {
        gradient: DVector::from_iterator(count, slopes),
        hessian,
        steps: along.iter().map(|it| it.step).collect(),
        next_steps: along.iter().map(|it| it.next_step).collect(),
    })
}

fn difference(
    likelihood: &Likelihood<'_>,
    point: &[f64],
    cost: f64,
    axis: usize,
    mut step: f64,
) -> Result<Difference, Vec<f64>> {
    let target = SIGNAL * likelihood.noise(cost);
    let mut longest = match likelihood.axes[axis].is_bounded() {
        true => LONGEST_LOGARITHMIC_STEP,
        false => 1e6 * (1.0 + point[axis].abs()),
    };
    let mut outcome = Err(point.to_vec());
    for _ in 0..MOST_TRIES {
        // A step that the sum rounds exactly.
        step = (point[axis] + step.max(4.0 * f64::EPSILON * point[axis].abs())) - point[axis];
        let side = |by| moved(point, &[(axis, by)]);
        let (above, below) = rayon::join(
            || likelihood.cost(&side(step)),
            || likelihood.cost(&side(-step)),
        );
        if !(above + below).is_finite() {
            outcome = outcome.map_err(|_| side(if above.is_finite() { -step } else { step }));
            longest = step / 16.0;
            step = longest;
            continue;
        }
        let bend = (above + below - 2.0 * cost).abs();
        let next_step = longest.min(step * (target / bend).sqrt().clamp(1e-3, 30.0));
        outcome = Ok(Difference {
            step,
            next_step,
            above,
            below,
        });
        if (0.2..5.0).contains(&(next_step / step)) {
            break;
        }
        step = next_step;
    }
    outcome
}
