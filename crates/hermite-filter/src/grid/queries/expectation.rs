//! The expectation of a function that may have kinks of its own, or no expectation at all.

use numerics::Integrator;
use state_space::{ErrorKind, Result, StateFunction};

use crate::grid::geometry::vector::{Columns, Vector};
use crate::grid::model::warped::WarpedModel;
use crate::grid::quadrature::nodes::CubatureRule;
use crate::grid::quadrature::posterior::GridPosterior;

/// Margin: an answer is refused if its relative error passes this many times that of the means.
pub(crate) const QUERY_ALLOWANCE: f64 = 30.0;

/// Sums of weights, of weights times a function, of their sizes, and of the weights where it is undefined.
type WeightedSums = [f64; 4];

/// The fine filter's expectation, once the coarse filter's is within `allowed` of it, relatively.
pub(crate) fn expectation(
    model: &WarpedModel<'_>,
    pair: &[GridPosterior; 2],
    function: &mut StateFunction<'_>,
    allowed: f64,
) -> Result<f64> {
    // Lines in no special direction cross a kink of the function, and leave a smooth sum of lines.
    let directions = [
        None,
        Some(Vector::new(0.66, 0.55, 0.51)),
        Some(Vector::new(0.5, -0.7, 0.45)),
        Some(Vector::new(0.4, 0.3, -0.8)),
    ];
    for direction in directions.iter().take(pair[1].support.lattice.rank + 1) {
        let mut sums_of = |posterior| match direction {
            None => on_nodes(model, posterior, function),
            Some(direction) => on_lines(model, posterior, function, direction),
        };
        let ([coarse_mass, coarse, ..], [mass, sum, size, undefined]) =
            (sums_of(&pair[0])?, sums_of(&pair[1])?);
        if undefined > pair[1].precision.tolerance * mass {
            return Err(ErrorKind::Undefined {
                share: undefined / mass,
            }
            .into());
        }
        if !size.is_finite() {
            break;
        }
        // On the nodes a kink's error falls slowly, and the two filters could agree loosely by chance.
        let allowed = if direction.is_none() {
            allowed / QUERY_ALLOWANCE
        } else {
            allowed
        };
        if (coarse / coarse_mass - sum / mass).abs() <= allowed * size / mass
            && (size > 0.0 || direction.is_some() || pair[1].support.lattice.rank == 0)
        {
            return Ok(sum / mass);
        }
    }
    Err(unsettled())
}

fn unsettled() -> state_space::Error {
    ErrorKind::NoConvergence {
        procedure: "the expectation, which may not exist,",
    }
    .into()
}

fn terms(
    posterior: &GridPosterior,
    points: &[Vector],
    weights: &[f64],
    function: &mut StateFunction<'_>,
) -> Vec<WeightedSums> {
    let (columns, mut values) = (
        Columns::new(posterior.integrand.states(points).into_iter()),
        vec![0.0; points.len()],
    );
    function(columns.states(), &mut values);
    let term = |(value, &w): (f64, &f64)| {
        if value.is_nan() {
            [0.0, 0.0, 0.0, w.abs()]
        } else {
            [w, w * value, (w * value).abs(), 0.0]
        }
    };
    values.into_iter().zip(weights).map(term).collect()
}

fn on_nodes(
    model: &WarpedModel<'_>,
    posterior: &GridPosterior,
    function: &mut StateFunction<'_>,
) -> Result<WeightedSums> {
    let nodes = posterior.nodes(model, &posterior.spacing(), None)?;
    let terms = terms(posterior, &nodes.points, &nodes.weights, function);
    Ok(std::array::from_fn(|k| {
        terms.iter().map(|term| term[k]).sum()
    }))
}

/// Integrates adaptively along each line of a mesh that is turned to `direction`.
fn on_lines(
    model: &WarpedModel<'_>,
    posterior: &GridPosterior,
    function: &mut StateFunction<'_>,
    direction: &Vector,
) -> Result<WeightedSums> {
    let (support, precision) = (&posterior.support, &posterior.precision);
    let gradient = direction.component_mul(&support.curvature.map(f64::sqrt));
    let mut mesh = posterior.rotated_mesh(model, &gradient, [[2, 1, 0], [1, 2, 0]]);
    let [mass, _, size, _] = on_nodes(model, posterior, function)?;
    let typical = if size > 0.0 { size / mass } else { 1.0 };
    let mut integrator = Integrator::new()
        .with_tolerance(0.1 * precision.tolerance)
        .with_absolute_tolerance(0.1 * precision.tolerance)
        .with_budget(20_000);
    let mut sums = [0.0; 4];
    for (mut at, volume) in mesh.lines(0, mesh.bounds.centre()) {
        let (low, high) = (mesh.bounds.low[0], mesh.bounds.high[0]);
        let pieces = ((high - low) / 5.0).ceil();
        let mut ends = mesh.breaks(0, at);
        ends.extend((0..=pieces as usize).map(|k| low + (high - low) * k as f64 / pieces));
        ends.sort_by(f64::total_cmp);
        ends.dedup();
        let mut failure = None;
        let outcome = integrator.integrate(&ends, 2, |positions, out| {
            // The volumes carry each point's place through the weighing, which drops some of them.
            let mut rule = CubatureRule::default();
            for (place, &position) in positions.iter().enumerate() {
                at[0] = position;
                mesh.add(&(mesh.frame * at), (place + 1) as f64, &mut rule);
            }
            out.fill(0.0);
            match rule.weigh(model, &posterior.integrand, support, precision) {
                Err(error) => failure = Some(error),
                Ok((weights, _)) => {
                    for (term, tag) in terms(posterior, &rule.points, &weights, function)
                        .iter()
                        .zip(&rule.volumes)
                    {
                        let place = *tag as usize - 1;
                        (out[place], out[positions.len() + place]) =
                            (term[0] / tag, term[1] / tag / typical);
                    }
                }
            }
        });
        let values = &outcome.map_err(|_| unsettled())?.values;
        failure.map_or(Ok(()), Err)?;
        sums[0] += volume * values[0];
        sums[1] += volume * values[1] * typical;
    }
    sums[2] = sums[0] * typical;
    Ok(sums)
}
