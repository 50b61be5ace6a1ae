//! The backward likelihood βₖ(x) = p(later rows | state x at row k), from the smoothed belief of row k + 1.
//!
//! That belief over its own prediction is the likelihood of the rows from k + 1 on. Its nodes are spread with
//! the transition's noise, and βₖ(x) is that density at the image of x: the adjoint of the prediction.

use std::sync::Arc;

use state_space::Result;

use crate::grid::cells::density::{CellDensity, ChartPoints};
use crate::grid::geometry::vector::Vector;
use crate::grid::model::row::SharedRow;
use crate::grid::model::step::{StepMap, TransitionStep};
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::quadrature::pushforward::Pushforward;
use crate::grid::transition::plan::SpreadingPlan;
use crate::grid::transition::predict::single_step;
use crate::grid::transition::splitting::{StrangSequence, Subinterval, coefficients, diffuse};
use crate::grid::transition::spread::share_of;
use crate::grid::update::integrand::{BackwardMessage, BackwardTerm, Integrand};
use crate::grid::update::prior::GridPrior;

/// The likelihood of `row` and all later ones, for the row before it, whose filtered belief is `earlier`.
pub(crate) fn backward_terms(
    model: &WarpedModel<'_>,
    earlier: &Integrand,
    (row, smoothed): (&SharedRow, &GridPosterior),
    precision: &Precision,
) -> Result<(Vec<BackwardTerm>, Vector)> {
    if let Some(step) = single_step(model, row, &earlier.prior.chart.origin)? {
        let (message, spacing_hint) = backward_message(model, smoothed, &step, precision)?;
        return Ok((vec![term(1.0, &step, message)], spacing_hint));
    }
    let filtered = GridPosterior::before(model, earlier.clone(), Some(row), precision)?;
    let (_, subintervals) = diffuse(model, &filtered, row, precision, true)?;
    let between = |prior: &Arc<GridPrior>, future| {
        GridPosterior::new(
            model,
            Integrand::new(prior.clone(), None, future),
            precision,
        )
    };
    let mut future = Vec::new();
    for Subinterval { sequences, end } in subintervals.iter().rev() {
        let at_end = (!future.is_empty())
            .then(|| between(end, std::mem::take(&mut future)))
            .transpose()?;
        let at_end = at_end.as_ref().unwrap_or(smoothed);
        let (last, _) = backward_message(model, at_end, &sequences[0].stages[1], precision)?;
        for (StrangSequence { stages, priors }, coefficient) in
            sequences.iter().zip(coefficients(1, sequences.len()))
        {
            let mut message = last.clone();
            for (k, prior) in priors.iter().enumerate().rev() {
                let smoothed = between(prior, vec![term(1.0, &stages[k + 1], message)])?;
                (message, _) = backward_message(model, &smoothed, &stages[k], precision)?;
            }
            future.push(term(coefficient, &stages[0], message));
        }
    }
    Ok((future, Vector::repeat(1.0)))
}

fn term(coefficient: f64, step: &TransitionStep, message: Arc<BackwardMessage>) -> BackwardTerm {
    BackwardTerm {
        coefficient,
        step: step.clone(),
        message,
    }
}

/// The likelihood of the rows from `smoothed` on, blurred by the noise of the step that leads to it,
/// and the share of its own spacing that `smoothed` needed.
pub(crate) fn backward_message(
    model: &WarpedModel<'_>,
    smoothed: &GridPosterior,
    step: &TransitionStep,
    precision: &Precision,
) -> Result<(Arc<BackwardMessage>, Vector)> {
    let precision = &precision.smoothed();
    let still = TransitionStep {
        map: StepMap::Identity,
        noise: step.noise,
    };
    let images = [(
        smoothed,
        Pushforward::new(model, &smoothed.supported(), &still)?,
    )];
    let prior = Some(&*smoothed.integrand.prior);
    let plan = SpreadingPlan::new(&images, &step.noise, &step.local(model), prior, precision)?;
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
    model.work.charge(plan.cells.work(weights.len()))?;
    let points = ChartPoints::plain(&points);
    let cell_density = CellDensity::new(
        plan.cells,
        points,
        &weights,
        (&plan.peak, 0.0),
        &plan.precision,
    );
    let message = BackwardMessage {
        chart: plan.chart,
        cell_density,
        precision: plan.precision,
    };
    Ok((Arc::new(message), share_of(smoothed, &plan.spacings[0])))
}
