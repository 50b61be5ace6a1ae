//! A quadratic model of the cost, and the damped Newton step that it calls for.

use nalgebra::{DMatrix, DVector, Dyn, SymmetricEigen};

use super::derivatives::{Derivatives, decompose};
use super::objective::{Objective, Point};

/// The longest move along a logarithmic axis in one step: a factor of 20.
const LONGEST_MOVE: f64 = 3.0;

/// Flatter directions than this, on a unit diagonal, are taken to be this flat.
const LEAST_CURVATURE: f64 = 1e-7;

/// A logarithmic axis with less slope and curvature is weak: it is near a bound, or hardly determined.
pub(super) const WEAK: f64 = 0.1;

/// The cost near a point, in units that give its curvature a diagonal of 1.
pub(super) struct Quadratic {
    units: DVector<f64>,
    eigen: SymmetricEigen<f64, Dyn>,
    /// The gradient along each eigenvector.
    slopes: DVector<f64>,
    is_weak: Vec<bool>,
}

/// What one step leaves for the next.
pub(super) struct TrustRegion {
    /// In the model's units.
    radius: f64,
    /// The weak axes along which the method failed, and which stay where they are.
    pub blocked: Vec<usize>,
}

impl Default for TrustRegion {
    fn default() -> Self {
        Self {
            radius: f64::INFINITY,
            blocked: Vec::new(),
        }
    }
}

impl Quadratic {
    /// The model with the gradient of `derivatives`, and this curvature.
    pub(super) fn new(
        objective: &Objective<'_>,
        here: &Point,
        derivatives: &Derivatives,
        mut curvature: DMatrix<f64>,
    ) -> Self {
        let (gradient, mut is_weak) = (&derivatives.gradient, Vec::new());
        for (index, axis) in objective.space.axes.iter().enumerate() {
            let size = curvature[(index, index)];
            is_weak.push(axis.is_bounded() && size.abs().max(gradient[index].abs()) < WEAK);
            // No quadratic holds over a weak axis's long moves, so they must not steer the others.
            if is_weak[index] {
                curvature.fill_row(index, 0.0);
                curvature.fill_column(index, 0.0);
                curvature[(index, index)] = size;
            }
            // On the way to a bound the slope outlasts the curvature, and would call for an endless move.
            let reach = f64::from(axis.is_bounded()) * gradient[index].abs() / 2.0;
            let noise = here.noise() / derivatives.steps[index].powi(2);
            let own = &mut curvature[(index, index)];
            if own.abs() < reach.max(noise) {
                *own = reach.max(noise);
            }
        }
        let units = curvature.diagonal().map(|own| own.abs().sqrt().recip());
        let eigen = decompose(curvature.map_with_location(|i, j, it| it * units[i] * units[j]));
        let slopes = eigen.eigenvectors.tr_mul(&gradient.component_mul(&units));
        Self {
            units,
            eigen,
            slopes,
            is_weak,
        }
    }

    /// The move along each eigenvector. It goes downhill where the curvature is negative too.
    fn moves(&self, damping: f64) -> DVector<f64> {
        self.slopes
            .zip_map(&self.eigen.eigenvalues, |slope, curvature| {
                -slope / (curvature.abs().max(LEAST_CURVATURE) + damping)
            })
    }

    fn step(&self, moves: &DVector<f64>) -> DVector<f64> {
        (&self.eigen.eigenvectors * moves).component_mul(&self.units)
    }

    /// The fall in cost that a full step promises.
    pub(super) fn gain(&self) -> f64 {
        -0.5 * self.moves(0.0).dot(&self.slopes)
    }

    /// The point after a full step, if that is no worse.
    pub(super) fn full_step(&self, objective: &Objective<'_>, here: &Point) -> Option<Point> {
        let step = self.step(&self.moves(0.0));
        let there = try_step(objective, here, &step, (8, self.gain()))?;
        (there.cost <= here.cost + here.noise()).then_some(there)
    }

    /// A point of lower cost, by the least damping that finds one within `region`, as Levenberg and
    /// Marquardt do.
    pub(super) fn descend(
        &self,
        objective: &Objective<'_>,
        here: &Point,
        region: &mut TrustRegion,
    ) -> Option<Point> {
        let (mut failures, radius) = (0, &mut region.radius);
        for level in 0..=120 {
            let moves = self.moves(LEAST_CURVATURE * (1.6_f64.powi(level) - 1.0));
            let (step, length) = (self.step(&moves), moves.norm());
            if length > *radius || !is_short(objective, &step) {
                continue;
            }
            let promised = -0.5 * moves.dot(&self.slopes);
            // A trial that is only too dear must pass in the end, or the search would stall before it.
            let patience = 2 << (2 * failures.min(20));
            let trial = try_step(objective, here, &step, (patience, promised));
            let is_long = |&index: &usize| self.is_weak[index] && step[index].abs() > 0.2;
            let long: Vec<usize> = (0..step.len()).filter(is_long).collect();
            if trial.is_none() && failures == 0 && !long.is_empty() {
                let mut others = step.clone();
                long.iter().for_each(|&index| others[index] = 0.0);
                if let Some(there) = try_step(objective, here, &others, (patience, promised)) {
                    region.blocked.extend(long);
                    return Some(if there.cost < here.cost {
                        there
                    } else {
                        here.clone()
                    });
                }
            }
            if let Some(better) = trial.filter(|trial| trial.cost < here.cost) {
                let (better, times) = extend(objective, here, better, step, promised);
                let next = length * times * if failures > 0 { 2.0 } else { 8.0 };
                *radius = if failures > 0 { next } else { radius.max(next) };
                return Some(better);
            }
            (failures, *radius) = (failures + 1, 0.35 * length);
            if promised < here.noise() {
                break;
            }
        }
        None
    }

    /// A point of lower cost along the direction that curves down most, if any does.
    pub(super) fn leave_saddle(&self, objective: &Objective<'_>, here: &Point) -> Option<Point> {
        let (lowest, curvature) = self.eigen.eigenvalues.argmin();
        let direction = (self.eigen.eigenvectors.column(lowest)).component_mul(&self.units);
        // Where the diagonal nearly vanishes the units are too long, so the bend sets the length.
        let unit = (-curvature).max(1.0).sqrt().recip();
        let lengths = [1.0, -1.0, 0.2, -0.2, 0.03, -0.03].into_iter();
        lengths.filter(|_| curvature < -1e-3).find_map(|length| {
            let step = &direction * (length * unit);
            let trial = try_step(objective, here, &step, (30, 1.0))?;
            (trial.cost < here.cost - here.margin())
                .then(|| extend(objective, here, trial, step, 0.0).0)
        })
    }
}

fn is_short(objective: &Objective<'_>, step: &DVector<f64>) -> bool {
    let mut moves = objective.space.axes.iter().zip(step);
    moves.all(|(axis, by)| !axis.is_bounded() || by.abs() <= LONGEST_MOVE)
}

fn try_step(
    objective: &Objective<'_>,
    here: &Point,
    step: &DVector<f64>,
    (patience, gain): (u64, f64),
) -> Option<Point> {
    is_short(objective, step).then_some(())?;
    (objective.at(here.after(step), here.rival(patience, gain))).ok()
}

/// Lengthens a step that gained more than it promised, and says by what factor.
fn extend(
    objective: &Objective<'_>,
    here: &Point,
    mut best: Point,
    step: DVector<f64>,
    promised: f64,
) -> (Point, f64) {
    let mut times = 1.0;
    loop {
        // The parabola through the cost and slope here and the cost there has its lowest point at this.
        let (linear, gained) = (2.0 * promised * times, here.cost - best.cost);
        let factor = (0.5 * linear / (linear - gained).max(0.0)).min(3.0);
        let mut longer = &step * (times * factor);
        for (by, axis) in longer.iter_mut().zip(objective.space.axes) {
            if axis.is_bounded() {
                *by = by.clamp(-LONGEST_MOVE, LONGEST_MOVE);
            }
        }
        let position = here.after(&longer);
        let is_worthwhile = factor >= 1.6 && gained > best.margin() && position != best.position;
        let trial = is_worthwhile.then(|| objective.at(position, best.rival(8, gained)));
        match trial {
            Some(Ok(trial)) if trial.cost < best.cost => (best, times) = (trial, times * factor),
            _ => return (best, times),
        }
    }
}
