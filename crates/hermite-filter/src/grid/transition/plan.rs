//! Choosing the cells on which a step lands, within the budgets.
//!
//! The axes whiten the prediction and decorrelate the noise at once, so that the kernel is a product of
//! one factor an axis, whatever the correlations and the units.

use state_space::{ErrorKind, Result};

use crate::grid::cells::cell_grid::CellGrid;
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::sheared_grid::ShearedGrid;
use crate::grid::geometry::vector::{Matrix, Vector};
use crate::grid::precision::{CELL_BUDGET, NODE_BUDGET, Precision};
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::quadrature::pushforward::Pushforward;
use crate::grid::transition::extent::PredictionExtent;
use crate::grid::update::prior::GridPrior;

/// Speed: at the loosest precision, cells grow by steps of this factor, up to a limit.
const COARSENING_STEP: f64 = 1.2;
const MAX_COARSENING: f64 = 10.0;
/// The most nanoseconds, roughly, that one spreading may take.
const WORK_BUDGET: usize = 1_000_000_000;

pub(crate) struct SpreadingPlan {
    pub chart: Chart,
    pub cells: CellGrid,
    /// The spacing of each source's nodes, in steps of its support grid.
    pub spacings: Vec<Vector>,
    /// As in a prior.
    pub search_grid: ShearedGrid,
    /// The coordinates of the image of the densest point.
    pub peak: Vector,
    /// Looser than was wanted if a budget stood in the way.
    pub precision: Precision,
}

impl SpreadingPlan {
    /// `local` is positive for each state with local noise. A message names the prior that it will meet in `partner`.
    pub(crate) fn new(
        images: &[(&GridPosterior, Pushforward)],
        noise: &Matrix,
        local: &Vector,
        partner: Option<&GridPrior>,
        wanted: &Precision,
    ) -> Result<Self> {
        let (chart, peak) = fit_chart(images, noise, local)?;
        let (mut precision, mut coarsening) = (*wanted, 1.0);
        let shape_at = |precision: &Precision| {
            let mut shape = PredictionExtent::new(images, &chart, noise, local, precision);
            if let Some(prior) = partner {
                shape.limit_to(prior, &chart);
            }
            shape
        };
        let mut shape = shape_at(wanted);
        while coarsening < MAX_COARSENING {
            if let Some(cells) = shape.cells(coarsening, &precision)
                && let Some(spacings) = spacings(images, &chart, &shape, &cells, &precision)
            {
                let samples = images.iter().flat_map(|(_, image)| &image.samples);
                let search_grid = shape.search_grid(samples, &chart, &precision);
                return Ok(Self {
                    chart,
                    cells,
                    spacings,
                    search_grid,
                    peak,
                    precision,
                });
            }
            if let Some(looser) = precision.loosened() {
                precision = looser;
                shape = shape_at(&precision);
            } else {
                coarsening *= COARSENING_STEP;
            }
        }
        let (quantity, limit) = ("the cells of a prediction", CELL_BUDGET);
        let needed = shape_at(wanted).size(wanted).max(limit + 1);
        Err(ErrorKind::TooLarge {
            quantity,
            needed,
            limit,
        }
        .into())
    }
}

/// The chart that whitens the prediction, and the coordinates of its peak.
fn fit_chart(
    images: &[(&GridPosterior, Pushforward)],
    noise: &Matrix,
    local: &Vector,
) -> Result<(Chart, Vector)> {
    let samples = || images.iter().flat_map(|(_, image)| &image.samples);
    let (points, mut weights): (Vec<Vector>, Vec<f64>) =
        samples().map(|sample| (sample.state, -sample.drop)).unzip();
    numerics::simd::exp(&mut weights);
    let scales = samples()
        .zip(&weights)
        .filter_map(|(sample, w)| Some(sample.local.as_ref()?.scale * *w));
    let scales = scales.sum::<Vector>() / weights.iter().sum::<f64>() + local;
    let chart = Chart::fit(&points, &weights, noise, &scales);
    let densest = samples().min_by(|a, b| a.drop.total_cmp(&b.drop));
    let peak = chart.coordinates(&densest.map_or(chart.origin, |sample| sample.state));
    if !(chart.axes.sum() + chart.inverse.sum() + peak.sum()).is_finite() {
        let quantity = "the next state";
        return Err(ErrorKind::NotFinite { quantity }.into());
    }
    Ok((chart, peak))
}

/// The spacing of each source's nodes for these cells, unless a budget forbids it.
fn spacings(
    images: &[(&GridPosterior, Pushforward)],
    chart: &Chart,
    shape: &PredictionExtent,
    cells: &CellGrid,
    precision: &Precision,
) -> Option<Vec<Vector>> {
    let (mut spacings, mut needed, mut own) = (Vec::new(), 0.0, 0.0);
    for (source, image) in images {
        let spacing = image.spacing(chart, cells, precision);
        needed += source.support.node_count(&spacing);
        own += source.support.node_count(&source.spacing());
        spacings.push(spacing);
    }
    // Other cells cannot help a belief that passes the budget by itself: its nodes are thinned instead.
    let allowed = precision.allowed(NODE_BUDGET);
    let work = needed.min(allowed) * shape.cost(cells);
    (needed <= allowed.max(2.0 * own) && work <= precision.allowed(WORK_BUDGET)).then_some(spacings)
}
