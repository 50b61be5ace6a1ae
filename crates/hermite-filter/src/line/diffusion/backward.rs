//! The likelihood of later rows under a nonlinear diffusion: its backward equation, solved on a mesh.

use super::exponential::Direction;
use super::measure::Measure;
use super::mesh::LogCurve;
use super::passage::{Curve, Goal, Solver, depth_of};
use super::plan::{Brief, Plan};
use crate::line::effort::Effort;
use crate::line::level::Point;
use crate::line::row_model::RowModel;
use crate::line::table::Table;
use crate::line::table::backward::{Gain, Hindsight};
use crate::line::table::convolution::Integral;

/// The relative error of a likelihood that is taken from the nearest node that has one.
const GUESS_ERROR: f64 = 10.0;

/// Gives `work` the hindsight at the row before, whose filtered belief is `belief`. `predicted` is this
/// row's prediction from it, made with `effort`.
pub(crate) fn pull_back<T>(
    model: &mut RowModel<'_>,
    (belief, predicted): (Measure<'_>, &Table),
    gain: &Gain<'_>,
    effort: Effort,
    work: impl FnOnce(&mut Hindsight<'_>) -> Option<T>,
) -> Option<T> {
    let depth = depth_of(effort);
    let points: Vec<Point>;
    let gain = match gain {
        Gain::Ratio { smoothed, .. } => Measure::Table(smoothed, Some(predicted)),
        Gain::Nodes {
            coordinates,
            log_gains,
            ..
        } => {
            let peak = log_gains.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            let point = |(&state, log): (&f64, &f64)| Point {
                weight: (log - peak).exp(),
                ..Point::certain(state)
            };
            points = coordinates.iter().zip(log_gains).map(point).collect();
            Measure::Points(&points)
        }
    };
    let (specks, later) = (&belief.specks(depth), &gain.specks(depth));
    let mut plan = Plan::new(
        model,
        Brief {
            specks,
            later,
            depth,
            reach: 1.0,
        },
    )?;
    plan.cover(predicted.extent());
    let goal = Goal::new(&plan, effort);
    let mut curve = Solver::refine(model, goal, |solver, model, twins| {
        let [fine, coarse] = twins.map(|run| {
            let arrived = run.mesh.clone().shifted(plan.shift);
            let masses = gain.on(&arrived, plan.margins(), 0.3 * goal.target, depth);
            let mut values = run.mesh.densities(&masses.values);
            solver.cross(model, &plan, &run, Direction::Backward, &mut [&mut values]);
            (run.mesh, values)
        });
        let mut masses = belief.on(&fine.0, plan.margins(), 1e-3, depth).values;
        masses
            .iter_mut()
            .zip(&fine.1)
            .for_each(|(mass, value)| *mass *= value);
        let curve = Curve::new(fine, (&coarse.0, coarse.1));
        let score = curve.score(&masses);
        (curve, score)
    })
    .ok()?;
    let stretches = curve.trim(|_, _| true);
    let (logs, states) = (LogCurve::new(&curve.logs), curve.mesh.states());
    let nearest = |state: f64| {
        let ends = stretches
            .iter()
            .flat_map(|stretch| [stretch.start, stretch.end - 1]);
        let node = ends.min_by(|&a, &b| {
            (states[a] - state)
                .abs()
                .total_cmp(&(states[b] - state).abs())
        });
        (
            node.map_or(f64::NEG_INFINITY, |node| curve.logs[node]),
            GUESS_ERROR,
        )
    };
    work(&mut |states, out| {
        for (&state, slot) in states.iter().zip(out) {
            let place = curve.mesh.locate(state);
            let found = place.and_then(|place| Some((logs.at(place)?, place.join(&curve.errors))));
            let (log_value, own) = found.unwrap_or_else(|| nearest(state));
            *slot = Integral {
                log_value,
                own,
                ..Integral::ZERO
            };
        }
    })
}
