//! Choosing the cells on which a leap lands.
//!
//! The axes whiten the prediction and decorrelate the noise at once, so that the kernel is a product of
//! one factor an axis, whatever the correlations and the units.

use state_space::{ErrorKind, Result};

use super::field::Cells;
use super::image::{Image, Sample};
use super::kernel::{Kernel, PADDING};
use super::posterior::Posterior;
use super::precision::{CELL_BUDGET, NODE_BUDGET, Precision};
use super::space::{Bounds, Chart, Lattice, Matrix, Vector, decorrelate};
use super::survey::{base_count, fit_budget};

/// The most nanoseconds, roughly, that one spreading may take.
const WORK_BUDGET: usize = 2_000_000_000;

pub(super) struct Plan {
    pub chart: Chart,
    pub cells: Cells,
    /// The spacing of each source's nodes, in steps of its survey.
    pub spacings: Vec<Vector>,
    /// As in a prior.
    pub overview: Lattice,
    /// The coordinates of the image of the densest point.
    pub peak: Vector,
    pub is_clipped: bool,
}

/// The prediction along the cells' axes, in units in which its covariance is the identity.
struct Shape {
    rank: usize,
    rotation: Matrix,
    noise: Vector,
    /// The sd of the prediction's detail near its peaks.
    typical: Vector,
    /// The sd of its finest detail, allowing for how little the tails matter.
    finest: Vector,
    /// The box of the images, and that of all that their noise reaches.
    centres: Bounds,
    reached: Bounds,
    /// One for each axis of a loose state.
    loose: Vector,
}

impl Plan {
    /// `loose` is positive for each loose state.
    pub fn new(
        images: &[(&Posterior, Image)],
        noise: &Matrix,
        loose: &Vector,
        precision: &Precision,
    ) -> Result<Self> {
        let samples = || images.iter().flat_map(|(_, image)| &image.samples);
        let (points, weights): (Vec<Vector>, Vec<f64>) = samples()
            .map(|sample| (sample.state, (-sample.drop).exp()))
            .unzip();
        let scales = samples()
            .zip(&weights)
            .filter_map(|(sample, w)| Some(sample.loose.as_ref()?.scale * *w));
        let scales = scales.sum::<Vector>() / weights.iter().sum::<f64>() + loose;
        let chart = Chart::fit(&points, &weights, noise, &scales);
        let densest = samples().min_by(|a, b| a.drop.total_cmp(&b.drop));
        let peak = chart.coordinates(&densest.map_or(chart.origin, |sample| sample.state));
        if !(chart.axes.sum() + chart.inverse.sum() + peak.sum()).is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the next state",
            }
            .into());
        }
        let shape = Shape::new(images, &chart, noise, loose, precision);
        let overview = shape.overview(samples(), &chart, precision);
        let mut needed = 0.0;
        for attempt in 0..100 {
            let Some(cells) = shape.cells(1.2_f64.powi(attempt), precision) else {
                continue;
            };
            let spacings: Vec<Vector> = images
                .iter()
                .map(|(_, image)| image.spacing(&chart, &cells, precision))
                .collect();
            let counts = images
                .iter()
                .zip(&spacings)
                .map(|((source, _), spacing)| source.survey.node_count(spacing));
            needed = counts.sum();
            let work = needed * shape.cost(&cells);
            // Past a point coarser cells save nothing, and the nodes' own budget takes over.
            if (needed <= precision.allowed(NODE_BUDGET) && work <= precision.allowed(WORK_BUDGET))
                || attempt >= 40
            {
                return Ok(Self {
                    chart,
                    cells,
                    spacings,
                    overview,
                    peak,
                    is_clipped: attempt > 0,
                });
            }
        }
        let needed = (needed as usize).max(CELL_BUDGET + 1);
        Err(ErrorKind::TooLarge {
            quantity: "the number of cells",
            needed,
            limit: CELL_BUDGET,
        }
        .into())
    }
}

/// Adds to `bounds` all that the noise of a sample reaches, in the coordinates `to_axes · (state − origin)`.
#[inline(always)]
fn include_reach(
    bounds: &mut Bounds,
    sample: &Sample,
    (to_axes, origin): (&Matrix, &Vector),
    radius: &Vector,
) {
    let Some(loose) = &sample.loose else {
        return bounds.include(&(to_axes * (sample.state - origin)), radius);
    };
    let Bounds { low, high } = loose.span;
    let half = to_axes.abs() * (high - low) / 2.0;
    bounds.include(
        &(to_axes * ((low - origin + (high - origin)) / 2.0)),
        &(radius + half),
    );
}

impl Shape {
    fn new(
        images: &[(&Posterior, Image)],
        chart: &Chart,
        noise: &Matrix,
        loose: &Vector,
        precision: &Precision,
    ) -> Self {
        let (rotation, noise) = decorrelate(chart.inverse * noise);
        let to_axes = rotation * chart.inverse;
        let (mut centres, mut reached) = (Bounds::empty(), Bounds::empty());
        let (mut worst, mut typical, mut total) = (Vector::repeat(1.0), Vector::zeros(), 0.0);
        let unused = Vector::from_fn(|axis, _| if axis < chart.rank { 1e-10 } else { 1.0 });
        // Where the noise is this wide, the cells resolve it, and no detail is finer.
        let is_wide = |axis: usize| Self::takes_gaussian(noise[axis], 1.0, precision);
        let is_blurred = (0..chart.rank).all(is_wide);
        for (source, image) in images {
            for sample in &image.samples {
                let steps = to_axes * sample.steps;
                let margin = steps.abs() * Vector::repeat(0.6);
                centres.include(&(to_axes * (sample.state - chart.origin)), &margin);
                include_reach(
                    &mut reached,
                    sample,
                    (&to_axes, &chart.origin),
                    &(margin + noise * precision.reach(sample.drop)),
                );
                if is_blurred && sample.drop >= 2.0 {
                    continue;
                }
                let smoothness = sample
                    .loose
                    .as_ref()
                    .map_or(noise, |loose| noise + to_axes.abs() * loose.smoothness);
                let blur = Matrix::from_diagonal(&(smoothness.component_mul(&smoothness) + unused));
                let curvature = |detail: &Matrix| {
                    let inverse = (steps * detail * steps.transpose() + blur).try_inverse();
                    inverse.map_or(Vector::repeat(1e10), |inverse| inverse.diagonal().abs())
                };
                let share = precision.accuracy_at(sample.drop + 2.0) / precision.accuracy;
                worst = worst.sup(&(curvature(&image.sharpest) * share));
                if sample.drop < 2.0 {
                    let is_thin = source.survey.lattice.rank < chart.rank;
                    // A curved sheet has no thickness to resolve.
                    let curvature = curvature(&image.detail)
                        .map(|c| if is_thin && c > 1e6 { 1.0 } else { c.max(1.0) });
                    (typical, total) = (typical + curvature.map(f64::ln), total + 1.0);
                }
            }
        }
        let typical = (typical / f64::max(total, 1.0)).map(|log: f64| (-0.5 * log).exp());
        // Where a map folds, the detail has no limit. Later rows see little of it, and the twins tell how much.
        let limit = [1.0, 16.0, 5.0, 2.0][chart.rank] * precision.fineness;
        let finest = worst
            .map(|curvature| curvature.sqrt().recip())
            .sup(&(typical / limit));
        let loose = (to_axes.abs() * loose.map(|mark| f64::from(mark > 0.0)))
            .map(|size| f64::from(size > 0.0));
        Self {
            rank: chart.rank,
            rotation,
            noise,
            typical,
            finest,
            centres,
            reached,
            loose,
        }
    }

    /// Whether cells that resolve a noise are about as few as those that interpolate a detail.
    fn takes_gaussian(noise: f64, detail: f64, precision: &Precision) -> bool {
        let for_sinc = precision.interpolation_spacing() * detail;
        precision.quadrature_spacing() * noise / 2.0 >= 0.45 * for_sinc
    }

    /// The cells, with every sinc `coarsening` times wider than it should be. `None` if they are too many.
    fn cells(&self, coarsening: f64, precision: &Precision) -> Option<Cells> {
        let (mut scale, mut offset, mut counts) =
            (Vector::repeat(1.0), Vector::zeros(), [PADDING, 1, 1]);
        let (mut kernels, mut total) = ([Kernel::Unused; 3], 1.0);
        for axis in 0..self.rank {
            let for_sinc = precision.interpolation_spacing() * self.finest[axis] * coarsening;
            let for_gaussian = precision.quadrature_spacing() * self.noise[axis] / 2.0;
            let spacing = if Self::takes_gaussian(
                self.noise[axis],
                self.finest[axis] * coarsening,
                precision,
            ) {
                kernels[axis] = Kernel::gaussian(self.noise[axis] / for_gaussian, precision);
                for_gaussian
            } else {
                kernels[axis] = Kernel::sinc(precision);
                for_sinc
            };
            let radius = kernels[axis].radius() * spacing;
            let margin = if self.loose[axis] > 0.0 {
                radius
            } else {
                2.0 * spacing
            };
            let low = (self.centres.low[axis] - radius).min(self.reached.low[axis] - margin);
            let high = (self.centres.high[axis] + radius).max(self.reached.high[axis] + margin);
            let count = (high - low) / spacing + 2.0;
            total *= count;
            if total.is_nan() || total > precision.allowed(CELL_BUDGET) {
                return None;
            }
            let multiple = if axis == 0 || self.loose[axis] > 0.0 {
                PADDING
            } else {
                1
            };
            counts[axis] = (count as usize)
                .max(kernels[axis].width())
                .next_multiple_of(multiple);
            (scale[axis], offset[axis]) = (1.0 / spacing, -low / spacing);
        }
        let to_cells = Matrix::from_diagonal(&scale) * self.rotation;
        Some(Cells {
            to_cells,
            offset,
            counts,
            kernels,
            noise: self.noise.component_mul(&scale),
        })
    }

    /// About how long one node takes to spread, in nanoseconds.
    fn cost(&self, cells: &Cells) -> f64 {
        let loose = (0..3).filter(|&axis| self.loose[axis] > 0.0);
        loose.fold(cells.cost() as f64, |cost, axis| {
            let count = cells.counts[axis] as f64;
            cost * count / cells.kernels[axis].width() as f64 + 40.0 * count
        })
    }

    fn overview<'a>(
        &self,
        samples: impl Iterator<Item = &'a Sample>,
        chart: &Chart,
        precision: &Precision,
    ) -> Lattice {
        let per_axis = |along_cells: Vector| {
            let turned = Matrix::from_diagonal(&along_cells) * self.rotation;
            Vector::from_fn(|axis, _| turned.column(axis).norm())
        };
        let (noise, mut bounds) = (per_axis(self.noise), Bounds::empty());
        for sample in samples {
            let margin = (chart.inverse * sample.steps).abs() * Vector::repeat(0.5);
            include_reach(
                &mut bounds,
                sample,
                (&chart.inverse, &chart.origin),
                &(margin + noise * precision.reach(sample.drop)),
            );
        }
        let mut counts = bounds
            .extent()
            .component_mul(&per_axis(self.typical.map(f64::recip)))
            / 1.5;
        counts = counts.sup(&Vector::repeat(base_count(self.rank)));
        fit_budget(&mut counts, self.rank, precision.allowed(NODE_BUDGET) / 2.0);
        Lattice::unit(self.rank).cover(&Matrix::identity(), &bounds, &counts)
    }
}
