//! The prediction of a nonlinear diffusion: its Fokker–Planck equation, solved on a mesh and fitted.

use state_space::{ErrorKind, Result};

use super::exponential::Direction;
use super::measure::Measure;
use super::mesh::LogCurve;
use super::plan::{MeshPlan, MeshRequest};
use super::solution::MeshSolution;
use super::solver::{SolveTarget, Solver, mesh_depth};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::axis::Axis;
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::chebyshev::Span;
use crate::one_state::piecewise::density::PiecewiseLogDensity;
use crate::one_state::piecewise::fit::Fit;
use crate::one_state::piecewise::predict::Prediction;

/// How many times its usual cost in nats the noise may spend, on each try at holding all of the mass.
const DOMAIN_FACTORS: [f64; 4] = [1.0, 2.5, 8.0, 40.0];
/// The cells that a density's panel spans at first.
const CELLS_A_PANEL: usize = 32;

/// The density on a mesh, and the mass that did not stay there.
struct ForwardSolution {
    curve: MeshSolution,
    /// The mass that an end absorbed.
    absorbed: f64,
    /// The mass that started outside, or has come near an end.
    marginal: f64,
}

/// The error of the belief after the row's observations, or zero if they need a wider mesh and not a finer one.
fn posterior_error(
    model: &mut RowModel<'_>,
    curve: &MeshSolution,
    masses: &[f64],
    depth: f64,
) -> f64 {
    let mut logs: Vec<f64> = masses.iter().map(|mass| mass.abs()).collect();
    numerics::simd::ln(&mut logs);
    model.add_log_likelihood(curve.mesh.states(), &mut logs);
    let mode_panel = (0..logs.len()).fold(0, |best, node| {
        if logs[node] > logs[best] || logs[best].is_nan() {
            node
        } else {
            best
        }
    });
    let peak = logs[mode_panel];
    logs.iter_mut()
        .for_each(|log| *log = (*log - peak).max(-700.0));
    numerics::simd::exp(&mut logs);
    let weighted_error = curve.weighted_error(&logs);
    let is_far = masses[mode_panel].abs().ln() < -0.7 * depth
        || logs[2].max(logs[logs.len() - 3]) > 1e-3 * weighted_error;
    if weighted_error < 1e-2 && !is_far {
        weighted_error
    } else {
        0.0
    }
}

fn solve(
    solver: &mut Solver,
    model: &mut RowModel<'_>,
    belief: Measure<'_>,
    goal: SolveTarget<'_>,
    depth: f64,
) -> Result<ForwardSolution, ErrorKind> {
    let plan = goal.plan;
    solver.refine(model, goal, |solver, model, [fine, coarse]| {
        let place = |mesh| belief.on(mesh, plan.margins(), 0.3 * goal.target, depth);
        let (mut masses, mut coarse_masses) = (place(&fine.mesh), place(&coarse.mesh));
        let (before, mean_error) = (
            masses.values.iter().sum::<f64>(),
            coarse_masses.errors.iter().sum::<f64>(),
        );
        solver.propagate(
            model,
            plan,
            &fine,
            Direction::Forward,
            &mut [&mut masses.values],
        );
        solver.propagate(
            model,
            plan,
            &coarse,
            Direction::Forward,
            &mut [&mut coarse_masses.values, &mut coarse_masses.errors],
        );
        let (values, len) = (&masses.values, fine.mesh.len());
        let absorbed = before - values.iter().sum::<f64>();
        let outer = values[..4].iter().chain(&values[len - 4..]);
        let marginal = masses.stray + outer.map(|mass| mass.abs()).sum::<f64>();

        let fine_densities = fine.mesh.densities(values);
        let [fine, coarse] = [fine, coarse].map(|run| run.mesh.shifted(plan.shift));
        let mut curve = MeshSolution::new(
            (fine, fine_densities),
            (&coarse, coarse.densities(&coarse_masses.values)),
        );
        let weighted_error = curve
            .weighted_error(values)
            .max(posterior_error(model, &curve, values, depth));
        let shares = coarse_masses.errors.iter().zip(&coarse_masses.values);
        let shares: Vec<f64> = shares
            .map(|(error, mass)| (error / mass).abs().min(1e3))
            .collect();
        for (&state, error) in curve.mesh.states().iter().zip(&mut curve.errors) {
            if let Some(place) = coarse.locate(state).filter(|_| *error < 1.0) {
                let inherited = place.join(&shares);
                *error +=
                    (inherited - plan.mixing * inherited.min(mean_error) + masses.stray).min(10.0);
            }
        }
        // Finer nodes cannot correct what an end has spoiled.
        let has_boundary_error = absorbed.max(marginal) > goal.target.max(0.01 * weighted_error);
        (
            ForwardSolution {
                curve,
                absorbed,
                marginal,
            },
            if has_boundary_error {
                0.0
            } else {
                weighted_error
            },
        )
    })
}

/// The density at the row, from `belief` at the row before. `None` if no noise acts on the way.
pub(crate) fn predict(
    solver: &mut Solver,
    model: &mut RowModel<'_>,
    belief: Measure<'_>,
    accuracy: AccuracyTarget,
) -> Result<Option<Prediction>> {
    let (depth, entry) = (mesh_depth(accuracy), model.transition_entry());
    let (clusters, mut last_ends, mut found) = (belief.clusters(depth), None, None);
    for domain_factor in DOMAIN_FACTORS {
        let Some(plan) = MeshPlan::new(
            model,
            MeshRequest {
                clusters: &clusters,
                later: &[],
                depth,
                domain_factor,
            },
        ) else {
            return Ok(None);
        };
        if plan.undefined.0 > accuracy.tolerance {
            return Err(model.undefined(entry, plan.undefined.1, plan.undefined.0));
        }
        let ends = Some(plan.ends.map(|end| end.state));
        if std::mem::replace(&mut last_ends, ends) == ends {
            break;
        }
        let goal = SolveTarget::new(&plan, accuracy);
        let explodes = plan.explodes();
        let solution = match solve(solver, model, belief, goal, depth) {
            Ok(solution) => solution,
            Err(_) if found.is_some() => break,
            Err(kind) => {
                return Err(
                    model.error_in(entry, if explodes { ErrorKind::Explodes } else { kind })
                );
            }
        };
        let is_held = solution.absorbed.max(solution.marginal) <= goal.target;
        found = Some((plan, solution));
        if is_held || explodes && domain_factor > 1.0 {
            break;
        }
    }
    let failure = ErrorKind::NoConvergence {
        procedure: "the diffusion between this row and the one before",
    };
    let Some((plan, solution)) = found else {
        return Err(model.error_in(entry, failure));
    };
    if solution.absorbed > accuracy.tolerance.max(1e-10) {
        let share = solution.absorbed.min(1.0);
        return Err(model.error_in(
            entry,
            if plan.explodes() {
                ErrorKind::Explodes
            } else {
                ErrorKind::Undefined { share }
            },
        ));
    }
    let density = fit_density(solution.curve, accuracy, plan.mixing, depth)
        .ok_or_else(|| model.error_in(entry, failure))?;
    Ok(Some(Prediction::Convolved {
        density,
        mixing: plan.mixing,
        cut_depth: depth,
    }))
}

fn fit_density(
    mut curve: MeshSolution,
    accuracy: AccuracyTarget,
    mixing: f64,
    depth: f64,
) -> Option<PiecewiseLogDensity> {
    let mut log_widths = curve.mesh.widths.clone();
    numerics::simd::ln(&mut log_widths);
    let stretches = curve.trim(|node, log| log + log_widths[node] > -depth - 8.0);
    let (states, mut spans) = (curve.mesh.states(), Vec::new());
    for stretch in stretches {
        let (cells, panels) = (
            stretch.len() - 1,
            (stretch.len() - 1).div_ceil(CELLS_A_PANEL),
        );
        let state = |panel: usize| states[stretch.start + panel * cells / panels];
        spans.extend((0..panels).map(|panel| Span {
            low: state(panel),
            high: state(panel + 1),
        }));
    }
    let logs = LogCurve::new(&curve.logs);
    let fit = Fit {
        accuracy,
        tolerance: accuracy.piecewise_tolerance(mixing),
        axis: Axis::Linear,
        is_mapped: false,
    };
    let mut density = fit.run(&spans, &mut |labels, out| {
        out.position = *labels;
        numerics::dispatch!(_simd => for (node, &label) in labels.iter().enumerate() {
            (out.log_density[node], out.error[node]) = match curve.mesh.locate(label) {
                Some(place) => (logs.at(place).unwrap_or(f64::NEG_INFINITY), place.join(&curve.errors)),
                None => (f64::NEG_INFINITY, 0.0),
            };
        });
    })?;
    density.normalise_prediction().then_some(density)
}
