//! Carrying a belief across a leap: forwards to the next prior, or backwards to a message.

use std::sync::Arc;

use state_space::{ErrorKind, Model, Result, Stage};

use super::field::{Field, Points};
use super::image::Image;
use super::integrand::Message;
use super::leap::{Leap, Map, entry_at_fault};
use super::plan::Plan;
use super::posterior::Posterior;
use super::precision::Precision;
use super::prior::{Density, Prior};
use super::profile::Profiles;
use super::space::Vector;

/// One term of a prediction. Only a nonlinear diffusion has several, and they share their noise.
pub(super) struct Source<'a> {
    pub coefficient: f64,
    pub posterior: &'a Posterior,
    pub leap: &'a Leap,
}

impl<'a> Source<'a> {
    /// The only term.
    pub(crate) fn whole(posterior: &'a Posterior, leap: &'a Leap) -> Self {
        Self {
            coefficient: 1.0,
            posterior,
            leap,
        }
    }
}

/// The prior after the leaps, and the share of its own spacing that the last source needed.
pub(super) fn predict(
    model: &dyn Model,
    sources: &[Source<'_>],
    precision: &Precision,
) -> Result<(Prior, Vector)> {
    let mut images = Vec::new();
    for source in sources {
        let image = Image::new(model, source.posterior, source.leap)?;
        if image.samples.is_empty() {
            // The nodes tell which entry is at fault.
            carry(model, source, &source.posterior.spacing(), precision)?;
            return Err(ErrorKind::NotFinite {
                quantity: "the next state",
            }
            .into());
        }
        images.push((source.posterior, image));
    }
    let leap = sources[0].leap;
    let plan = Plan::new(&images, &leap.noise, &leap.loose(model), None, precision)?;
    let (mut points, mut weights, mut profiles) = (Vec::new(), Vec::new(), None);
    let (mut foresight, mut is_clipped) = (Vector::zeros(), false);
    for (source, spacing) in sources.iter().zip(&plan.spacings) {
        let carried = carry(model, source, spacing, precision)?;
        profiles = Profiles::new(
            leap.laws(model, &carried.from),
            &plan.chart,
            &plan.cells,
            &plan.precision,
        );
        points.extend(carried.to.iter().map(|state| plan.chart.coordinates(state)));
        weights.extend(carried.weights);
        foresight = share_of(source.posterior, spacing);
        is_clipped |= carried.is_clipped;
    }
    let points = Points {
        coordinates: &points,
        profiles: profiles.as_ref(),
    };
    let field = Field::new(plan.cells, points, &weights, &plan.peak, &plan.precision);
    let density = Density::Predicted(field);
    Ok((
        Prior {
            chart: plan.chart,
            density,
            overview: plan.overview,
            precision: plan.precision,
            is_clipped,
        },
        foresight,
    ))
}

/// The likelihood of the rows from `smoothed` on, blurred by the noise of the leap that leads to it,
/// and the share of its own spacing that `smoothed` needed.
pub(super) fn send_back(
    model: &dyn Model,
    smoothed: &Posterior,
    leap: &Leap,
    precision: &Precision,
) -> Result<(Arc<Message>, Vector)> {
    let precision = &precision.smoothed();
    let still = Leap {
        map: Map::Identity,
        noise: leap.noise,
    };
    let images = [(smoothed, Image::new(model, smoothed, &still)?)];
    let prior = Some(&*smoothed.integrand.prior);
    let plan = Plan::new(&images, &leap.noise, &leap.loose(model), prior, precision)?;
    let nodes = smoothed.nodes(model, &plan.spacings[0], None)?;
    let from = &smoothed.integrand.prior.chart;
    let points: Vec<Vector> = nodes
        .points
        .iter()
        .map(|point| plan.chart.coordinates(&from.state(point)))
        .collect();
    // Between two rows the terms of a diffusion's message must keep their relative sizes.
    let mass = if smoothed.integrand.row.is_some() {
        1.0
    } else {
        nodes.ln_mass.exp()
    };
    let scale = if from.rank == plan.chart.rank {
        mass * from.volume / plan.chart.volume
    } else {
        mass
    };
    let ratios = nodes.weights.iter().zip(&nodes.prior);
    let weights: Vec<f64> = ratios
        .map(|(w, &prior)| if prior == 0.0 { 0.0 } else { scale * w / prior })
        .collect();
    let points = Points::plain(&points);
    let field = Field::new(plan.cells, points, &weights, &plan.peak, &plan.precision);
    let message = Message {
        chart: plan.chart,
        field,
        precision: plan.precision,
    };
    Ok((Arc::new(message), share_of(smoothed, &plan.spacings[0])))
}

/// A little less than a spacing's share of the belief's own, so that like rows lay their nodes once.
fn share_of(posterior: &Posterior, spacing: &Vector) -> Vector {
    spacing.zip_map(&posterior.spacing(), |needed, own| {
        (0.94 * needed / own).clamp(0.2, 1.0)
    })
}

/// Nodes before and after a leap's map, without those at which it is undefined.
struct Carried {
    from: Vec<Vector>,
    to: Vec<Vector>,
    weights: Vec<f64>,
    is_clipped: bool,
}

fn carry(
    model: &dyn Model,
    source: &Source<'_>,
    spacing: &Vector,
    precision: &Precision,
) -> Result<Carried> {
    let nodes = source.posterior.nodes(model, spacing, Some(source.leap))?;
    let mut from = source.posterior.integrand.states(&nodes.points);
    let (mut to, mut weights) = (from.clone(), nodes.weights.clone());
    source.leap.apply(model, &mut to)?;
    let (mut share, mut kept, mut worst) = (0.0, 0, (0.0, Vector::zeros(), Vector::zeros()));
    for index in 0..to.len() {
        let weight = weights[index];
        if to[index].sum().is_finite() {
            (from[kept], to[kept], weights[kept]) =
                (from[index], to[index], source.coefficient * weight);
            kept += 1;
            continue;
        }
        share += weight.abs();
        if weight.abs() > worst.0 {
            worst = (weight.abs(), from[index], to[index]);
        }
    }
    if share > precision.tolerance {
        let (id, (_, state, image)) = (entry_at_fault(model, Stage::Transition, &worst.2), worst);
        if let Some(row) = source.leap.row().filter(|_| kept == 0) {
            row.evaluator(model, Stage::Transition).check_arguments(
                model,
                id,
                &row.get(),
                state.as_slice(),
            )?;
        }
        let kind = if image.iter().any(|value| value.is_nan()) {
            ErrorKind::Undefined { share }
        } else {
            ErrorKind::NotFinite {
                quantity: "the next state",
            }
        };
        return Err(model.layout().error_in(id, kind));
    }
    from.truncate(kept);
    to.truncate(kept);
    weights.truncate(kept);
    Ok(Carried {
        from,
        to,
        weights,
        is_clipped: nodes.is_clipped,
    })
}
