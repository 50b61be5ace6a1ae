//! The prediction of a nonlinear diffusion: its forward equation, solved on a mesh and tabulated.

use state_space::{ErrorKind, Result};

use super::exponential::Direction;
use super::measure::Measure;
use super::mesh::LogCurve;
use super::passage::{Curve, Goal, Solver, depth_of};
use super::plan::{Brief, Plan};
use crate::line::effort::Effort;
use crate::line::level::Axis;
use crate::line::row_model::RowModel;
use crate::line::table::Table;
use crate::line::table::chebyshev::Span;
use crate::line::table::fit::Fit;

/// How many times its usual cost in nats the noise may spend, on each try at holding all of the mass.
const REACHES: [f64; 4] = [1.0, 2.5, 8.0, 40.0];
/// The cells that a table's panel spans at first.
const CELLS_A_PANEL: usize = 32;

/// A predicted density.
pub(crate) struct Diffused {
    pub table: Table,
    /// The share of earlier errors that the noise wipes out.
    pub mixing: f64,
    /// How many nats below its peak the density was cut.
    pub depth: f64,
}

/// The density on a mesh, and the mass that did not stay there.
struct Arrival {
    curve: Curve,
    /// The mass that an end absorbed.
    absorbed: f64,
    /// The mass that started outside, or has come near an end.
    marginal: f64,
}

/// The score of the belief after the row's observations, or zero if they need a wider mesh and not a finer one.
fn updated_score(model: &mut RowModel<'_>, curve: &Curve, masses: &[f64], depth: f64) -> f64 {
    let mut logs: Vec<f64> = masses.iter().map(|mass| mass.abs()).collect();
    numerics::simd::ln(&mut logs);
    model.add_log_likelihood(curve.mesh.states(), &mut logs);
    let summit = (0..logs.len()).fold(0, |best, node| {
        if logs[node] > logs[best] || logs[best].is_nan() {
            node
        } else {
            best
        }
    });
    let peak = logs[summit];
    logs.iter_mut()
        .for_each(|log| *log = (*log - peak).max(-700.0));
    numerics::simd::exp(&mut logs);
    let score = curve.score(&logs);
    let is_far = masses[summit].abs().ln() < -0.7 * depth
        || logs[2].max(logs[logs.len() - 3]) > 1e-3 * score;
    if score < 1e-2 && !is_far { score } else { 0.0 }
}

fn arrive(
    model: &mut RowModel<'_>,
    belief: Measure<'_>,
    goal: Goal<'_>,
    depth: f64,
) -> Result<Arrival, ErrorKind> {
    let plan = goal.plan;
    Solver::refine(model, goal, |solver, model, [fine, coarse]| {
        let place = |mesh| belief.on(mesh, plan.margins(), 0.3 * goal.target, depth);
        let (mut masses, mut twin) = (place(&fine.mesh), place(&coarse.mesh));
        let (before, mean_error) = (
            masses.values.iter().sum::<f64>(),
            twin.errors.iter().sum::<f64>(),
        );
        solver.cross(
            model,
            plan,
            &fine,
            Direction::Forward,
            &mut [&mut masses.values],
        );
        solver.cross(
            model,
            plan,
            &coarse,
            Direction::Forward,
            &mut [&mut twin.values, &mut twin.errors],
        );
        let (values, len) = (&masses.values, fine.mesh.len());
        let absorbed = before - values.iter().sum::<f64>();
        let outer = values[..4].iter().chain(&values[len - 4..]);
        let marginal = masses.stray + outer.map(|mass| mass.abs()).sum::<f64>();

        let fine_densities = fine.mesh.densities(values);
        let [fine, coarse] = [fine, coarse].map(|run| run.mesh.shifted(plan.shift));
        let mut curve = Curve::new(
            (fine, fine_densities),
            (&coarse, coarse.densities(&twin.values)),
        );
        let score = curve
            .score(values)
            .max(updated_score(model, &curve, values, depth));
        let shares = twin.errors.iter().zip(&twin.values);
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
        // Finer nodes cannot mend what an end has spoiled.
        let is_spoiled = absorbed.max(marginal) > goal.target.max(0.01 * score);
        (
            Arrival {
                curve,
                absorbed,
                marginal,
            },
            if is_spoiled { 0.0 } else { score },
        )
    })
}

/// The density at the row, from `belief` at the row before. `None` if no noise acts on the way.
pub(crate) fn predict(
    model: &mut RowModel<'_>,
    belief: Measure<'_>,
    effort: Effort,
) -> Result<Option<Diffused>> {
    let (depth, entry) = (depth_of(effort), model.move_entry());
    let (specks, mut last_ends, mut found) = (belief.specks(depth), None, None);
    for reach in REACHES {
        let Some(plan) = Plan::new(
            model,
            Brief {
                specks: &specks,
                later: &[],
                depth,
                reach,
            },
        ) else {
            return Ok(None);
        };
        if plan.undefined.0 > effort.tolerance {
            return Err(model.undefined(entry, plan.undefined.1, plan.undefined.0));
        }
        let ends = Some(plan.ends.map(|end| end.state));
        if std::mem::replace(&mut last_ends, ends) == ends {
            break;
        }
        let goal = Goal::new(&plan, effort);
        let explodes = plan.explodes();
        let arrival = match arrive(model, belief, goal, depth) {
            Ok(arrival) => arrival,
            Err(_) if found.is_some() => break,
            Err(kind) => {
                return Err(
                    model.error_in(entry, if explodes { ErrorKind::Explodes } else { kind })
                );
            }
        };
        let is_held = arrival.absorbed.max(arrival.marginal) <= goal.target;
        found = Some((plan, arrival));
        if is_held || explodes && reach > 1.0 {
            break;
        }
    }
    let failure = ErrorKind::NoConvergence {
        procedure: "the diffusion between this row and the one before",
    };
    let Some((plan, arrival)) = found else {
        return Err(model.error_in(entry, failure));
    };
    if arrival.absorbed > effort.tolerance.max(1e-10) {
        let share = arrival.absorbed.min(1.0);
        return Err(model.error_in(
            entry,
            if plan.explodes() {
                ErrorKind::Explodes
            } else {
                ErrorKind::Undefined { share }
            },
        ));
    }
    let table = tabulate(arrival.curve, effort, plan.mixing, depth)
        .ok_or_else(|| model.error_in(entry, failure))?;
    Ok(Some(Diffused {
        table,
        mixing: plan.mixing,
        depth,
    }))
}

fn tabulate(mut curve: Curve, effort: Effort, mixing: f64, depth: f64) -> Option<Table> {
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
        effort,
        tolerance: effort.table_tolerance(mixing),
        axis: Axis::Linear,
        is_mapped: false,
    };
    let mut table = fit.run(&spans, &mut |labels, out| {
        out.position = *labels;
        numerics::dispatch!(_simd => for (node, &label) in labels.iter().enumerate() {
            (out.log_density[node], out.error[node]) = match curve.mesh.locate(label) {
                Some(place) => (logs.at(place).unwrap_or(f64::NEG_INFINITY), place.join(&curve.errors)),
                None => (f64::NEG_INFINITY, 0.0),
            };
        });
    })?;
    table.close_prediction().then_some(table)
}
