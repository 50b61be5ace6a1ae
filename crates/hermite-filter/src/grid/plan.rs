//! Choosing the cells on which a leap lands, within the budgets.
//!
//! The axes whiten the prediction and decorrelate the noise at once, so that the kernel is a product of
//! one factor an axis, whatever the correlations and the units.

use state_space::{ErrorKind, Result};

use super::field::Cells;
use super::image::Image;
use super::posterior::Posterior;
use super::precision::{CELL_BUDGET, NODE_BUDGET, Precision};
use super::prior::Prior;
use super::shape::Shape;
use super::space::{Chart, Lattice, Matrix, Vector};

/// The most nanoseconds, roughly, that one spreading may take.
const WORK_BUDGET: usize = 1_000_000_000;

pub(super) struct Plan {
    pub chart: Chart,
    pub cells: Cells,
    /// The spacing of each source's nodes, in steps of its survey.
    pub spacings: Vec<Vector>,
    /// As in a prior.
    pub overview: Lattice,
    /// The coordinates of the image of the densest point.
    pub peak: Vector,
    /// Looser than was wanted if a budget stood in the way.
    pub precision: Precision,
}

impl Plan {
    /// `loose` is positive for each loose state. A message names the prior that it will meet in `partner`.
    pub(crate) fn new(
        images: &[(&Posterior, Image)],
        noise: &Matrix,
        loose: &Vector,
        partner: Option<&Prior>,
        wanted: &Precision,
    ) -> Result<Self> {
        let (chart, peak) = fit_chart(images, noise, loose)?;
        let (mut precision, mut coarsening) = (*wanted, 1.0);
        let shape_at = |precision: &Precision| {
            let mut shape = Shape::new(images, &chart, noise, loose, precision);
            if let Some(prior) = partner {
                shape.limit_to(prior, &chart);
            }
            shape
        };
        let mut shape = shape_at(wanted);
        while coarsening < 10.0 {
            if let Some(cells) = shape.cells(coarsening, &precision)
                && let Some(spacings) = spacings(images, &chart, &shape, &cells, &precision)
            {
                let samples = images.iter().flat_map(|(_, image)| &image.samples);
                let overview = shape.overview(samples, &chart, &precision);
                return Ok(Self {
                    chart,
                    cells,
                    spacings,
                    overview,
                    peak,
                    precision,
                });
            }
            if let Some(looser) = precision.loosened() {
                precision = looser;
                shape = shape_at(&precision);
            } else {
                coarsening *= 1.2;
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
    images: &[(&Posterior, Image)],
    noise: &Matrix,
    loose: &Vector,
) -> Result<(Chart, Vector)> {
    let samples = || images.iter().flat_map(|(_, image)| &image.samples);
    let (points, mut weights): (Vec<Vector>, Vec<f64>) =
        samples().map(|sample| (sample.state, -sample.drop)).unzip();
    numerics::simd::exp(&mut weights);
    let scales = samples()
        .zip(&weights)
        .filter_map(|(sample, w)| Some(sample.loose.as_ref()?.scale * *w));
    let scales = scales.sum::<Vector>() / weights.iter().sum::<f64>() + loose;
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
    images: &[(&Posterior, Image)],
    chart: &Chart,
    shape: &Shape,
    cells: &Cells,
    precision: &Precision,
) -> Option<Vec<Vector>> {
    let (mut spacings, mut needed, mut own) = (Vec::new(), 0.0, 0.0);
    for (source, image) in images {
        let spacing = image.spacing(chart, cells, precision);
        needed += source.survey.node_count(&spacing);
        own += source.survey.node_count(&source.spacing());
        spacings.push(spacing);
    }
    // Other cells cannot help a belief that passes the budget by itself: its nodes are thinned instead.
    let allowed = precision.allowed(NODE_BUDGET);
    let work = needed.min(allowed) * shape.cost(cells);
    (needed <= allowed.max(2.0 * own) && work <= precision.allowed(WORK_BUDGET)).then_some(spacings)
}
