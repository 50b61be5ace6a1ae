//! The backward likelihood of a nonlinear diffusion: Kolmogorov's backward equation, solved on a mesh.

use super::exponential::Direction;
use super::measure::Measure;
use super::mesh::LogCurve;
use super::plan::{MeshPlan, MeshRequest};
use super::solution::MeshSolution;
use super::solver::{SolveTarget, Solver, mesh_depth};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::Atom;
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::backward::{BackwardLikelihood, SmoothingRatio};
use crate::one_state::piecewise::density::PiecewiseLogDensity;
use crate::one_state::piecewise::integral::Integral;

/// Margin: the relative error of a likelihood that is taken from the nearest node that has one.
const GUESS_ERROR: f64 = 10.0;

/// Gives `work` the backward likelihood at the row before, whose filtered belief is `belief`. `predicted` is this
/// row's prediction from it, made with `accuracy`.
pub(crate) fn backward_likelihood<T>(
    solver: &mut Solver,
    model: &mut RowModel<'_>,
    (belief, predicted): (Measure<'_>, &PiecewiseLogDensity),
    ratio: &SmoothingRatio<'_>,
    accuracy: AccuracyTarget,
    work: impl FnOnce(&mut BackwardLikelihood<'_>) -> Option<T>,
) -> Option<T> {
    let depth = mesh_depth(accuracy);
    let atoms: Vec<Atom>;
    let ratio = match ratio {
        SmoothingRatio::Ratio { smoothed, .. } => Measure::Density(smoothed, Some(predicted)),
        SmoothingRatio::Nodes {
            coordinates,
            log_ratios,
            ..
        } => {
            let peak = log_ratios.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            let atom = |(&state, log): (&f64, &f64)| Atom {
                weight: (log - peak).exp(),
                ..Atom::certain(state)
            };
            atoms = coordinates.iter().zip(log_ratios).map(atom).collect();
            Measure::Atoms(&atoms)
        }
    };
    let (clusters, later) = (&belief.clusters(depth), &ratio.clusters(depth));
    let mut plan = MeshPlan::new(
        model,
        MeshRequest {
            clusters,
            later,
            depth,
            domain_factor: 1.0,
        },
    )?;
    plan.cover(predicted.extent());
    let goal = SolveTarget::new(&plan, accuracy);
    let mut curve = solver
        .refine(model, goal, |solver, model, pair| {
            let [fine, coarse] = pair.map(|discretisation| {
                let arrived = discretisation.mesh.clone().shifted(plan.shift);
                let masses = ratio.on(&arrived, plan.margins(), 0.3 * goal.target, depth);
                let mut values = discretisation.mesh.densities(&masses.values);
                solver.propagate(
                    model,
                    &plan,
                    &discretisation,
                    Direction::Backward,
                    &mut [&mut values],
                );
                (discretisation.mesh, values)
            });
            let mut masses = belief.on(&fine.0, plan.margins(), 1e-3, depth).values;
            masses
                .iter_mut()
                .zip(&fine.1)
                .for_each(|(mass, value)| *mass *= value);
            let curve = MeshSolution::new(fine, (&coarse.0, coarse.1));
            let weighted_error = curve.weighted_error(&masses);
            (curve, weighted_error)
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
