//! The Chapman–Kolmogorov equation for one step: map the quadrature nodes, and spread them on cells.

use state_space::{ErrorKind, Model, Result, Stage};

use crate::grid::cells::density::{CellDensity, ChartPoints};
use crate::grid::cells::local_noise::LocalKernels;
use crate::grid::geometry::vector::Vector;
use crate::grid::model::row::entry_at_fault;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::quadrature::pushforward::Pushforward;
use crate::grid::transition::plan::SpreadingPlan;
use crate::grid::update::prior::{GridPrior, PriorDensity};

/// Speed: the next row lays its nodes a little closer than this one needed, within a limit.
const HINT_SHARE: f64 = 0.94;
const LEAST_HINT: f64 = 0.2;
/// Roughly how many times the work a node is when it has a kernel of its own.
const LOCAL_NOISE_COST: usize = 6;

/// One term of a prediction. Only a nonlinear diffusion has several, and they share their noise.
pub(crate) struct PredictionTerm<'a> {
    pub coefficient: f64,
    pub posterior: &'a GridPosterior,
    pub step: &'a TransitionStep,
}

impl<'a> PredictionTerm<'a> {
    /// The only term.
    pub(crate) fn whole(posterior: &'a GridPosterior, step: &'a TransitionStep) -> Self {
        Self {
            coefficient: 1.0,
            posterior,
            step,
        }
    }
}

/// The prior after the steps, and the share of its own spacing that the last source needed.
pub(crate) fn predict(
    model: &WarpedModel<'_>,
    sources: &[PredictionTerm<'_>],
    precision: &Precision,
) -> Result<(GridPrior, Vector)> {
    let mut images = Vec::new();
    for source in sources {
        let image = Pushforward::new(model, &source.posterior.supported(), source.step)?;
        if image.samples.is_empty() {
            // The nodes tell which entry is at fault.
            map_nodes(model, source, &source.posterior.spacing(), precision)?;
            return Err(ErrorKind::NotFinite {
                quantity: "the next state",
            }
            .into());
        }
        images.push((source.posterior, image));
    }
    let step = sources[0].step;
    let plan = SpreadingPlan::new(&images, &step.noise, &step.local(model), None, precision)?;
    let (mut points, mut weights, mut local_kernels) = (Vec::new(), Vec::new(), None);
    let (mut spacing_hint, mut is_over_budget) = (Vector::zeros(), false);
    for (source, spacing) in sources.iter().zip(&plan.spacings) {
        let mapped = map_nodes(model, source, spacing, precision)?;
        local_kernels = LocalKernels::new(
            step.laws(model, &mapped.from),
            &plan.chart,
            &plan.cells,
            &plan.precision,
        );
        points.extend(mapped.to.iter().map(|state| plan.chart.coordinates(state)));
        weights.extend(mapped.weights);
        spacing_hint = share_of(source.posterior, spacing);
        is_over_budget |= mapped.is_over_budget;
    }
    let points = ChartPoints {
        coordinates: &points,
        local_kernels: local_kernels.as_ref(),
    };
    let posteriors = || sources.iter().map(|source| source.posterior);
    let deepest_mode = posteriors()
        .map(|posterior| posterior.support.deepest_mode)
        .fold(0.0, f64::max);
    let hides_feature = posteriors().any(|posterior| {
        posterior.support.hides_feature || posterior.integrand.prior.hides_feature
    });
    model.work.charge(
        plan.cells.work(weights.len())
            * if local_kernels.is_some() {
                LOCAL_NOISE_COST
            } else {
                1
            },
    )?;
    let cell_density = CellDensity::new(
        plan.cells,
        points,
        &weights,
        (&plan.peak, deepest_mode),
        &plan.precision,
    );
    let density = PriorDensity::Predicted(cell_density);
    Ok((
        GridPrior {
            chart: plan.chart,
            density,
            search_grid: plan.search_grid,
            precision: plan.precision,
            is_over_budget,
            hides_feature,
            deepest_mode,
        },
        spacing_hint,
    ))
}

/// A little less than a spacing's share of the belief's own, so that like rows lay their nodes once.
pub(crate) fn share_of(posterior: &GridPosterior, spacing: &Vector) -> Vector {
    spacing.zip_map(&posterior.spacing(), |needed, own| {
        (HINT_SHARE * needed / own).clamp(LEAST_HINT, 1.0)
    })
}

/// Nodes before and after a step's map, without those at which it is undefined.
struct MappedNodes {
    from: Vec<Vector>,
    to: Vec<Vector>,
    weights: Vec<f64>,
    is_over_budget: bool,
}

fn map_nodes(
    model: &WarpedModel<'_>,
    source: &PredictionTerm<'_>,
    spacing: &Vector,
    precision: &Precision,
) -> Result<MappedNodes> {
    let nodes = source.posterior.nodes(model, spacing, Some(source.step))?;
    let mut from = source.posterior.integrand.states(&nodes.points);
    let (mut to, mut weights) = (from.clone(), nodes.weights.clone());
    source.step.apply(model, &mut to)?;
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
        if let Some(row) = source
            .step
            .row()
            .filter(|_| kept == 0 && !model.layout().is_diffusion())
        {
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
    Ok(MappedNodes {
        from,
        to,
        weights,
        is_over_budget: nodes.is_over_budget,
    })
}
