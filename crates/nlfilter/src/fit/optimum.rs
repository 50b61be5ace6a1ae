//! A local search that tells a maximum of the likelihood from a plateau or a saddle.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::derivatives::{self, Derivatives};
use super::objective::{Objective, Point};
use super::quadratic::{Quadratic, TrustRegion, WEAK};
use super::quasi_newton::{Descent, descend};
use crate::Result;

/// Each round ends with a Hessian. All but the hardest searches take one.
const MOST_ROUNDS: usize = 25;

/// The gain in log-likelihood that may be left when no step finds it.
const NEGLIGIBLE_GAIN: f64 = 1e-3;

/// For each axis, whether the cost stays level all the way down it, and all the way up.
pub(crate) type Levels = Vec<[bool; 2]>;

/// Where a search ended.
#[derive(Clone)]
pub(crate) struct Optimum {
    pub here: Point,
    /// Of the cost, along the axes.
    pub hessian: DMatrix<f64>,
    /// See [`Derivatives::scores`].
    pub scores: Vec<Vec<f64>>,
    pub levels: Levels,
    pub has_converged: bool,
}

/// The promised gain at which to take the Hessian. Its Newton step then gains nearly all the rest.
pub(super) fn enough(here: &Point) -> f64 {
    let gain = if here.is_cheap() { 1e-8 } else { 2e-4 };
    (10.0 * here.noise()).max(gain)
}

/// Descends and probes in turn until neither gains more than about `enough`.
pub(super) fn settle(
    objective: &Objective<'_>,
    start: Point,
    scales: Option<&[f64]>,
    enough: &dyn Fn(&Point) -> f64,
) -> Result<(Descent, Levels)> {
    let mut descent = descend(objective, start, scales, enough)?;
    for _ in 0..MOST_ROUNDS {
        let (better, levels) = probe_axes(objective, &descent.here, &descent.derivatives);
        let scales = Some(&descent.derivatives.scales[..]);
        match better.map(|better| descend(objective, better, scales, enough)) {
            Some(Ok(next)) => descent = next,
            _ => return Ok((descent, levels)),
        }
    }
    let levels = vec![[false; 2]; descent.here.position.len()];
    descent.gain = f64::INFINITY;
    Ok((descent, levels))
}

/// Finds a local minimum of the cost, with its Hessian.
pub(crate) fn maximise(objective: &Objective<'_>, start: Point) -> Result<Optimum> {
    let first = local(objective, start.clone())?;
    // Parameters that act only as a product, and start at zero, show no slope or bend of their own.
    let is_stuck = |&index: &usize| {
        let (from, to) = (start.position[index], first.here.position[index]);
        let has_doubt = !first.has_converged || first.levels[index] == [true; 2];
        has_doubt && (to - from).abs() <= 1e-6 * from.abs().max(1.0)
    };
    let nudge = |index: usize| (index, 0.3 * start.position[index].abs().max(1.0));
    let nudges: Vec<_> = (0..start.position.len())
        .filter(is_stuck)
        .map(nudge)
        .collect();
    let second = (nudges.len() > 1)
        .then(|| objective.at(first.here.moved(&nudges), first.here.within(30)))
        .and_then(|nudged| local(objective, nudged.ok()?).ok());
    objective.space.observer.check()?;
    let is_better = |it: &Optimum| it.here.cost < first.here.cost - first.here.margin();
    Ok(second.filter(is_better).unwrap_or(first))
}

fn local(objective: &Objective<'_>, start: Point) -> Result<Optimum> {
    let mut settled = settle(objective, start, None, &enough)?;
    for round in 1.. {
        let (
            Descent {
                here,
                derivatives,
                gain,
            },
            levels,
        ) = settled;
        let coupled: Vec<usize> = (0..levels.len())
            .filter(|&it| levels[it] == [false; 2])
            .collect();
        let status = format_args!("standard errors, log-likelihood {:.4}", here.pass.total);
        objective.space.observer.progress(None, &status);
        let exact = derivatives::hessian(objective, &here, &derivatives.scales, &coupled);
        let has_hessian = exact.is_some();
        let mut found = exact.unwrap_or(derivatives);
        for index in (0..levels.len()).filter(|index| !coupled.contains(index)) {
            found.gradient[index] = 0.0;
            found.curvature[(index, index)] = found.curvature[(index, index)].abs();
        }
        let quadratic = Quadratic::new(objective, &here, &found, found.curvature.clone());
        let left = quadratic.gain();
        let is_near = left < 10.0 * enough(&here).max(1e-7);
        let newton = match is_near {
            true => quadratic.full_step(objective, &here),
            false => quadratic.descend(objective, &here, &mut TrustRegion::default()),
        };
        let is_far = |it: &Point| !is_near && here.cost - it.cost > enough(&here);
        let onward =
            (newton.clone().filter(is_far)).or_else(|| quadratic.leave_saddle(objective, &here));
        objective.space.observer.check()?;
        let is_done = onward.is_none();
        let again = |next| settle(objective, next, Some(&found.scales), &enough).ok();
        match onward
            .filter(|_| round < MOST_ROUNDS && has_hessian)
            .and_then(again)
        {
            Some(next) => settled = next,
            None => {
                let is_small = left < NEGLIGIBLE_GAIN.max(20.0 * enough(&here));
                return Ok(Optimum {
                    here: newton.unwrap_or(here),
                    hessian: found.curvature,
                    scores: found.scores,
                    levels,
                    has_converged: is_done && has_hessian && is_small && gain.is_finite(),
                });
            }
        }
    }
    unreachable!("the last round returns")
}

/// Looks far along each axis on which the cost is nearly level, and gives the best point that it saw.
/// Near a bound the cost is level whether the maximum is on the bound or far inside.
fn probe_axes(
    objective: &Objective<'_>,
    here: &Point,
    derivatives: &Derivatives,
) -> (Option<Point>, Levels) {
    let probe = |index: usize| {
        let axis = &objective.space.axes[index];
        let (unit, lengths): (f64, &[f64]) = match axis.is_bounded() {
            true => (
                1.0,
                &[2.0, 5.0, 9.0, 13.0, 18.0, 24.0, 31.0, 40.0, 60.0, 90.0],
            ),
            // An unbounded axis has no scale of its own, so the probes span every likely one.
            false => (
                here.position[index].abs().max(derivatives.steps[index]),
                &[0.5, 3.0, 20.0, 150.0, 1e3, 1e4, 1e6, 1e9, 1e12],
            ),
        };
        if derivatives.curvature[(index, index)] * unit * unit > WEAK {
            return [(None, false), (None, false)];
        }
        if axis.is_bounded() && derivatives.gradient[index].abs() > WEAK {
            return [(None, false), (None, false)];
        }
        let side = |sign: f64, may_settle| {
            let moves = lengths.iter().map(|length| sign * length * unit);
            probe_side(objective, here, index, moves, may_settle)
        };
        // Once the cost is seen to rise on the way back, a level stretch onward is its asymptote.
        let onward = (here.position[index] - axis.start).signum();
        let back = side(-onward, false);
        let on = side(onward, axis.is_bounded() && !back.1);
        if onward > 0.0 { [back, on] } else { [on, back] }
    };
    let found: Vec<_> = (0..here.position.len())
        .into_par_iter()
        .map(probe)
        .collect();
    let levels = found.iter().map(|[down, up]| [down.1, up.1]).collect();
    let points = found.into_iter().flatten().filter_map(|(point, _)| point);
    (points.min_by(|a, b| a.cost.total_cmp(&b.cost)), levels)
}

/// The best point after any of `moves`, if it beats `here`, and whether the cost never rose.
fn probe_side(
    objective: &Objective<'_>,
    here: &Point,
    index: usize,
    moves: impl Iterator<Item = f64>,
    may_settle: bool,
) -> (Option<Point>, bool) {
    let (axis, margin) = (&objective.space.axes[index], here.margin());
    let (mut best, mut last, mut is_level) = (None::<Point>, here.cost, false);
    for (number, by) in moves.enumerate() {
        let Ok(trial) = objective.at(here.moved(&[(index, by)]), here.rival(30, 0.0)) else {
            // The search may have come so near a bound, or so far out, that the filter fails beyond.
            let has_arrived = (here.position[index] - axis.start) * by.signum() > 3.0;
            is_level |= number == 0 && axis.is_bounded() && has_arrived;
            break;
        };
        let lowest = best.as_ref().map_or(here.cost, |best| best.cost);
        is_level = trial.cost <= lowest + margin;
        let has_settled = (std::mem::replace(&mut last, trial.cost) - trial.cost).abs() <= margin;
        if trial.cost < lowest - margin {
            best = Some(trial);
        }
        if !is_level || (may_settle && has_settled && number > 0) {
            break;
        }
    }
    (best, is_level)
}
