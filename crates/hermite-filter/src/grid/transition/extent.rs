//! How far a prediction reaches and how fine its detail is, and from those the cells that hold it.

use crate::grid::cells::cell_grid::CellGrid;
use crate::grid::cells::kernel::{PADDING, SpreadingKernel};
use crate::grid::geometry::chart::{Chart, decorrelate};
use crate::grid::geometry::sheared_grid::{ShearedGrid, base_count, fit_budget};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector};
use crate::grid::precision::{CELL_BUDGET, NODE_BUDGET, Precision};
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::quadrature::pushforward::{MappedPoint, Pushforward};
use crate::grid::update::prior::GridPrior;

/// Margin: a point of the support grid stands for a little more than half a step on each side.
const IMAGE_MARGIN: f64 = 0.6;
/// Speed: the points with a smaller drop set the typical detail.
const PEAK_DROP: f64 = 2.0;
/// Speed: cells resolve detail at most this many times finer than the typical, by the number of axes.
const FINEST_DETAIL: [f64; 4] = [1.0, 16.0, 5.0, 2.0];
/// Speed: a backward message always keeps detail of the belief's width over this.
const MESSAGE_DETAIL: f64 = 4.0;
/// Speed: a Gaussian kernel has fewer taps and no ripples, so it is taken down to this share of a sinc's spacing.
const GAUSSIAN_BREAK_EVEN: f64 = 0.45;
/// Margin: the first grid of the search has a point for every so many typical sds, and so sees each mode.
const SEARCH_SPACING: f64 = 1.5;

/// The prediction along the cells' axes, in units in which its covariance is the identity.
pub(crate) struct PredictionExtent {
    rank: usize,
    rotation: Matrix,
    noise: Vector,
    /// The sd of the prediction's detail near its peaks.
    typical: Vector,
    /// The sd of its finest detail, allowing for how little the tails matter.
    finest: Vector,
    /// The box of the images, and that of all that their noise reaches.
    centres: BoundingBox,
    reached: BoundingBox,
    /// One for each axis of a state with local noise.
    local: Vector,
}

/// Adds to `bounds` all that the noise of a sample reaches, in the coordinates `to_axes · (state − origin)`.
#[inline(always)]
fn include_reach(
    bounds: &mut BoundingBox,
    sample: &MappedPoint,
    (to_axes, origin): (&Matrix, &Vector),
    radius: &Vector,
    precision: &Precision,
) {
    let Some(local) = &sample.local else {
        return bounds.include(&(to_axes * (sample.state - origin)), radius);
    };
    let BoundingBox { low, high } = local.span(&sample.state, precision.depth - sample.drop);
    let half = to_axes.abs() * (high - low) / 2.0;
    bounds.include(
        &(to_axes * ((low - origin + (high - origin)) / 2.0)),
        &(radius + half),
    );
}

impl PredictionExtent {
    pub(crate) fn new(
        images: &[(&GridPosterior, Pushforward)],
        chart: &Chart,
        noise: &Matrix,
        local: &Vector,
        precision: &Precision,
    ) -> Self {
        let (rotation, noise) = decorrelate(chart.inverse * noise);
        let to_axes = rotation * chart.inverse;
        let (mut centres, mut reached) = (BoundingBox::empty(), BoundingBox::empty());
        for sample in images.iter().flat_map(|(_, image)| &image.samples) {
            let margin = (to_axes * sample.steps).abs() * Vector::repeat(IMAGE_MARGIN);
            let radius = margin + noise * precision.reach(sample.drop);
            centres.include(&(to_axes * (sample.state - chart.origin)), &margin);
            include_reach(
                &mut reached,
                sample,
                (&to_axes, &chart.origin),
                &radius,
                precision,
            );
        }
        let (typical, finest) = Self::details(images, chart.rank, &to_axes, &noise, precision);
        let local = (to_axes.abs() * local.map(|mark| f64::from(mark > 0.0)))
            .map(|size| f64::from(size > 0.0));
        Self {
            rank: chart.rank,
            rotation,
            noise,
            typical,
            finest,
            centres,
            reached,
            local,
        }
    }

    /// The typical detail and the finest.
    fn details(
        images: &[(&GridPosterior, Pushforward)],
        rank: usize,
        to_axes: &Matrix,
        noise: &Vector,
        precision: &Precision,
    ) -> (Vector, Vector) {
        let (mut worst, mut typical, mut total) = (Vector::repeat(1.0), Vector::zeros(), 0.0);
        let unused = Vector::from_fn(|axis, _| if axis < rank { 1e-10 } else { 1.0 });
        let share = |drop: f64| precision.accuracy_at(drop + 2.0) / precision.accuracy;
        // Where the noise is wide the cells resolve it, and no detail is finer.
        let is_blurred = (0..rank).all(|axis| Self::takes_gaussian(noise[axis], 1.0, precision));
        for (source, image) in images {
            let is_thin = source.support.lattice.rank < rank;
            for sample in image
                .samples
                .iter()
                .filter(|sample| !is_blurred || sample.drop < PEAK_DROP)
            {
                let (steps, own) = (to_axes * sample.steps, sample.local.as_ref());
                let smoothness = own.map_or(*noise, |own| noise + to_axes.abs() * own.smoothness);
                let blur = Matrix::from_diagonal(&(smoothness.component_mul(&smoothness) + unused));
                let curvature = |detail: &Matrix| {
                    let inverse = (steps * detail * steps.transpose() + blur).try_inverse();
                    inverse.map_or(Vector::repeat(1e10), |inverse| inverse.diagonal().abs())
                };
                let smooth = curvature(&image.detail);
                worst = worst.sup(&(smooth * share(sample.drop)));
                if let Some((sharpest, drop)) = &image.sharpest {
                    worst = worst.sup(&(curvature(sharpest) * share(sample.drop.max(*drop))));
                }
                if sample.drop < PEAK_DROP {
                    // A curved sheet has no thickness to resolve.
                    let log = |c: f64| {
                        if is_thin && c > 1e6 {
                            0.0
                        } else {
                            c.max(1.0).ln()
                        }
                    };
                    (typical, total) = (typical + smooth.map(log), total + 1.0);
                }
            }
        }
        let typical = (typical / f64::max(total, 1.0)).map(|log: f64| (-0.5 * log).exp());
        // Where a map folds, the detail has no limit. Later rows see little of it, and the pair's gap tells how much.
        let limit = FINEST_DETAIL[rank] * precision.fineness;
        let finest = worst.map(|curvature| curvature.sqrt().recip());
        (typical, finest.sup(&(typical / limit)))
    }

    /// Ignores detail of a message that is much finer than the belief, unless `prior` has it too.
    ///
    /// Such detail cancels in every moment. Following it would resolve the ripples of one message in
    /// the next, and so on without end.
    pub(crate) fn limit_to(&mut self, prior: &GridPrior, chart: &Chart) {
        let Some(cell_density) = prior.cell_density() else {
            return;
        };
        let axes = chart.axes * self.rotation.transpose();
        let in_cells = cell_density.cells.to_cells * prior.chart.inverse * axes;
        for axis in 0..self.rank {
            let of_prior = in_cells.column(axis).norm() * prior.precision.interpolation_spacing();
            let sharpest = of_prior.max(MESSAGE_DETAIL);
            self.finest[axis] = self.finest[axis].max(sharpest.recip());
        }
    }

    /// Whether cells that resolve a noise are about as few as those that interpolate a detail.
    fn takes_gaussian(noise: f64, detail: f64, precision: &Precision) -> bool {
        let for_sinc = precision.interpolation_spacing() * detail;
        precision.quadrature_spacing() * noise / 2.0 >= GAUSSIAN_BREAK_EVEN * for_sinc
    }

    /// The cells, with every sinc `coarsening` times wider than it should be. `None` if they are too many.
    pub(crate) fn cells(&self, coarsening: f64, precision: &Precision) -> Option<CellGrid> {
        let (mut scale, mut offset, mut counts) =
            (Vector::repeat(1.0), Vector::zeros(), [PADDING, 1, 1]);
        let (mut kernels, mut total) = ([SpreadingKernel::Unused; 3], 1.0);
        for axis in 0..self.rank {
            let for_sinc = precision.interpolation_spacing() * self.finest[axis] * coarsening;
            let for_gaussian = precision.quadrature_spacing() * self.noise[axis] / 2.0;
            let spacing = if Self::takes_gaussian(
                self.noise[axis],
                self.finest[axis] * coarsening,
                precision,
            ) {
                kernels[axis] =
                    SpreadingKernel::gaussian(self.noise[axis] / for_gaussian, precision);
                for_gaussian
            } else {
                kernels[axis] = SpreadingKernel::sinc(precision);
                for_sinc
            };
            let radius = kernels[axis].radius() * spacing;
            let margin = if self.local[axis] > 0.0 {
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
            let multiple = if axis == 0 || self.local[axis] > 0.0 {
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
        Some(CellGrid {
            to_cells,
            offset,
            counts,
            kernels,
            noise: self.noise.component_mul(&scale),
        })
    }

    /// About how many cells the prediction needs.
    pub(crate) fn size(&self, precision: &Precision) -> usize {
        let spacings = self.finest * precision.interpolation_spacing();
        let counts = self.reached.extent().component_div(&spacings);
        counts.iter().take(self.rank).product::<f64>() as usize
    }

    /// About how long one node takes to spread, in nanoseconds.
    pub(crate) fn cost(&self, cells: &CellGrid) -> f64 {
        let local = (0..3).filter(|&axis| self.local[axis] > 0.0);
        local.fold(cells.cost() as f64, |cost, axis| {
            let count = cells.counts[axis] as f64;
            cost * count / cells.kernels[axis].width() as f64 + 40.0 * count
        })
    }

    pub(crate) fn search_grid<'a>(
        &self,
        samples: impl Iterator<Item = &'a MappedPoint>,
        chart: &Chart,
        precision: &Precision,
    ) -> ShearedGrid {
        let per_axis = |along_cells: Vector| {
            let turned = Matrix::from_diagonal(&along_cells) * self.rotation;
            Vector::from_fn(|axis, _| turned.column(axis).norm())
        };
        let (noise, mut bounds) = (per_axis(self.noise), BoundingBox::empty());
        for sample in samples {
            let margin = (chart.inverse * sample.steps).abs() * Vector::repeat(0.5);
            include_reach(
                &mut bounds,
                sample,
                (&chart.inverse, &chart.origin),
                &(margin + noise * precision.reach(sample.drop)),
                precision,
            );
        }
        let mut counts = bounds
            .extent()
            .component_mul(&per_axis(self.typical.map(f64::recip)))
            / SEARCH_SPACING;
        counts = counts.sup(&Vector::repeat(base_count(self.rank)));
        fit_budget(&mut counts, self.rank, precision.allowed(NODE_BUDGET) / 2.0);
        ShearedGrid::unit(self.rank).cover(&Matrix::identity(), &bounds, &counts)
    }
}
