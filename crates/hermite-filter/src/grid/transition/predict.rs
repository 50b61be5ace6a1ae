//! The prediction from one row to the next: one step, or many for a nonlinear diffusion.

use std::sync::Arc;

use state_space::{Model, Result, Stage};

use crate::grid::geometry::vector::Vector;
use crate::grid::model::row::SharedRow;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::transition::splitting::diffuse;
use crate::grid::transition::spread::{PredictionTerm, predict};
use crate::grid::update::prior::GridPrior;

/// The one step to a row, unless the model is a diffusion that needs many.
pub(crate) fn single_step(
    model: &WarpedModel<'_>,
    row: &SharedRow,
    state: &Vector,
) -> Result<Option<TransitionStep>> {
    if model.layout().is_diffusion() {
        TransitionStep::of_linear_diffusion(model, row)
    } else {
        TransitionStep::of_entries(model, row, Stage::Transition, state).map(Some)
    }
}

/// The prior at `row`, and the share of its own spacing that `posterior` needed.
pub(crate) fn predict_row(
    model: &WarpedModel<'_>,
    posterior: &GridPosterior,
    row: &SharedRow,
    precision: &Precision,
) -> Result<(Arc<GridPrior>, Vector)> {
    let (support, prior) = (&posterior.support, &posterior.integrand.prior);
    let finer = support
        .misses_transition(model, &prior.chart, row, &posterior.precision)
        .then(|| {
            GridPosterior::before(
                model,
                posterior.integrand.clone(),
                Some(row),
                &posterior.precision,
            )
        })
        .transpose()?;
    let posterior = finer.as_ref().unwrap_or(posterior);
    if let Some(step) = single_step(model, row, &posterior.integrand.prior.chart.origin)? {
        let (prior, spacing_hint) =
            predict(model, &[PredictionTerm::whole(posterior, &step)], precision)?;
        return Ok((Arc::new(prior), spacing_hint));
    }
    let (prior, _) = diffuse(model, posterior, row, precision, false)?;
    Ok((prior, Vector::repeat(1.0)))
}
