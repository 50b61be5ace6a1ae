//! The belief pushed forward by the transition's map, on the support grid.
//!
//! Differences between neighbouring images give the map's Jacobian and curvature. They decide how fine
//! the cells of the prediction must be, and how close the nodes that are spread on them.

use std::f64::consts::{PI, TAU};

use state_space::{Distribution, Model, Result, Stage};

use crate::grid::cells::cell_grid::CellGrid;
use crate::grid::cells::kernel::SpreadingKernel;
use crate::grid::cells::local_noise::{self, LocalLaws};
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector};
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::support::kinks::KinkSurface;
use crate::grid::support::support_grid::SupportGrid;

/// Where a belief lies, and how finely it is followed.
pub(crate) struct SupportedBelief<'a> {
    pub support: &'a SupportGrid,
    pub chart: &'a Chart,
    pub kinks: &'a [KinkSurface],
    pub precision: &'a Precision,
}

/// Speed: how much a map that bends as fast as it rises sharpens a kernel, in curvature.
const BEND_COST: f64 = 6.0;
/// Speed: a sinc's window counts as a Gaussian with this share of the curvature at its peak.
const WINDOW_CURVATURE: f64 = 0.6;
/// Speed: local noise with an sd of more cells than this smooths away the cut-off of the sinc.
const RESOLVED_NOISE: f64 = 1.3;
/// Speed: the curvature that a changing scale of the noise adds, for each nat of accuracy.
const VARYING_SCALE_COST: f64 = 0.4;

/// The image of one point of a support grid.
pub(crate) struct MappedPoint {
    pub state: Vector,
    /// The change of the image over a step along each axis of the support grid.
    pub steps: Matrix,
    pub drop: f64,
    pub local: Option<Box<LocalNoise>>,
}

/// The noise of the states with local noise at a sample. It is zero for the other states.
pub(crate) struct LocalNoise {
    pub scale: Vector,
    /// As in [`local_noise::smoothness`].
    pub smoothness: Vector,
    laws: [Option<Distribution>; 3],
    /// The largest change in the logarithm of a scale over a step along each axis of the support grid.
    variation: Vector,
}

pub(crate) struct Pushforward {
    pub samples: Vec<MappedPoint>,
    /// As in the support grid.
    curvature: Vector,
    /// The covariance, in steps of the support grid, of the finest detail of the belief away from its kinks.
    pub detail: Matrix,
    /// The same at the kinks, across which it is zero, and the least drop on them.
    pub sharpest: Option<(Matrix, f64)>,
    /// The largest first and second differences of the images along each axis, where they matter.
    slopes: Matrix,
    bends: Matrix,
}

/// The images of the points of a support grid that are in its mask.
struct MappedSupport {
    /// For each point of the grid, its place among the images.
    places: Vec<usize>,
    images: Vec<Vector>,
    laws: LocalLaws,
}

impl MappedSupport {
    fn new(
        model: &WarpedModel<'_>,
        posterior: &SupportedBelief<'_>,
        step: &TransitionStep,
    ) -> Result<Self> {
        let (support, chart) = (posterior.support, posterior.chart);
        let mut places = vec![usize::MAX; support.mask.len()];
        let mut images = Vec::with_capacity(places.len());
        for (at, point) in support.lattice.points().iter().enumerate() {
            if support.mask[at] {
                places[at] = images.len();
                images.push(chart.state(point));
            }
        }
        let laws = step.laws(model, &images);
        step.apply(model, &mut images)?;
        for place in &mut places {
            if images
                .get(*place)
                .is_some_and(|image| !image.sum().is_finite())
            {
                *place = usize::MAX;
            }
        }
        Ok(Self {
            places,
            images,
            laws,
        })
    }

    /// `None` outside the mask, and where the map is undefined.
    fn place(&self, at: usize) -> Option<usize> {
        Some(self.places[at]).filter(|&place| place < usize::MAX)
    }
}

impl Pushforward {
    pub(crate) fn new(
        model: &WarpedModel<'_>,
        posterior: &SupportedBelief<'_>,
        step: &TransitionStep,
    ) -> Result<Self> {
        let variance = |curvature: f64| {
            if curvature > 0.0 {
                1.0 / curvature
            } else {
                0.0
            }
        };
        let variances = posterior.support.curvature.map(variance);
        let detail = Matrix::from_diagonal(&variances);
        let sharpest = posterior.kinks.iter().fold(detail, |rest, kink| {
            let across = rest * kink.normal;
            rest - across * across.transpose() / (across.dot(&kink.normal) + 1e-9 * variances.max())
        });
        let drop = posterior
            .kinks
            .iter()
            .map(|kink| kink.drop)
            .reduce(f64::min);
        let mut image = Self {
            samples: Vec::with_capacity(posterior.support.size),
            curvature: posterior.support.curvature,
            detail,
            sharpest: drop.map(|drop| (sharpest, drop)),
            slopes: Matrix::zeros(),
            bends: Matrix::zeros(),
        };
        image.sample(posterior, &MappedSupport::new(model, posterior, step)?);
        // The nodes break at a kink, so there a bend costs nothing.
        let entries = model.layout().entries(Stage::Transition);
        if entries.iter().any(|entry| entry.has_kinks()) {
            image.bends = Matrix::zeros();
        }
        Ok(image)
    }

    fn sample(&mut self, posterior: &SupportedBelief<'_>, mapped: &MappedSupport) {
        let (support, precision) = (posterior.support, posterior.precision);
        let (lattice, strides) = (&support.lattice, support.lattice.strides());
        let has_laws = mapped.laws.iter().any(|laws| !laws.is_empty());
        for (at, index) in lattice.indices().enumerate() {
            let drop = support.drops[at];
            let Some(place) = mapped.place(at).filter(|_| drop <= precision.depth) else {
                continue;
            };
            let (state, mut steps, mut neighbours) =
                (mapped.images[place], Matrix::zeros(), [place; 3]);
            for axis in 0..lattice.rank {
                let before = (index[axis] > 0).then(|| at - strides[axis]);
                let after = (index[axis] + 1 < lattice.counts[axis]).then(|| at + strides[axis]);
                let side = |at: Option<usize>| at.and_then(|at| mapped.place(at)).unwrap_or(place);
                let (before, after) = (side(before), side(after));
                let (back, on) = (state - mapped.images[before], mapped.images[after] - state);
                let is_inner = before != place && after != place;
                let step = (back + on) * if is_inner { 0.5 } else { 1.0 };
                if is_inner && drop < 0.5 * precision.depth {
                    raise(&mut self.slopes, axis, &step);
                    raise(&mut self.bends, axis, &(on - back));
                }
                steps.set_column(axis, &step);
                neighbours[axis] = if after == place { before } else { after };
            }
            let local = has_laws
                .then(|| Box::new(LocalNoise::new(&mapped.laws, place, neighbours, precision)));
            self.samples.push(MappedPoint {
                state,
                steps,
                drop,
                local,
            });
        }
    }

    /// Along each axis of the support grid, the factor by which the map's bends sharpen a kernel.
    fn sharpening(&self, to_cells: &Matrix, precision: &Precision) -> Vector {
        let (slopes, bends) = (to_cells.abs() * self.slopes, to_cells.abs() * self.bends);
        Vector::from_fn(|axis, _| {
            let share = (bends.column(axis).norm() / (slopes.column(axis).norm() + 1e-9)).min(1.0);
            (1.0 + BEND_COST * share * share) * precision.fineness.powf((4.0 * share).min(1.0))
        })
    }

    /// The spacing of nodes, in steps of the support grid, that resolves the belief times the cells' kernels.
    ///
    /// The trapezoid rule mistakes the frequency 2π/spacing for zero, so that must lie past the sum of
    /// a sinc's cut-off and the reach of all the Gaussian factors.
    pub(crate) fn spacing(&self, chart: &Chart, cells: &CellGrid, precision: &Precision) -> Vector {
        let to_cells = cells.to_cells * chart.inverse;
        let (mut cut_offs, mut curvatures) = (Vector::zeros(), Vector::zeros());
        for (axis, &kernel) in cells.kernels.iter().enumerate() {
            match kernel {
                SpreadingKernel::Unused => {}
                SpreadingKernel::Gaussian { .. } => curvatures[axis] = cells.noise[axis].powi(-2),
                SpreadingKernel::Sinc { sharpness, radius } => {
                    (cut_offs[axis], curvatures[axis]) =
                        (PI, WINDOW_CURVATURE * sharpness / (radius * radius));
                }
            }
        }
        let sharpening = self.sharpening(&to_cells, precision);
        let mut frequency = Vector::repeat(1e-3);
        for sample in &self.samples {
            let accuracy = precision.accuracy_at(sample.drop);
            if accuracy == 0.0 {
                continue;
            }
            let (mut cut_offs, mut curvatures, mut own) = (cut_offs, curvatures, self.curvature);
            if let Some(local) = &sample.local {
                let sds = to_cells.abs() * local.smoothness;
                for axis in (0..3).filter(|&axis| sds[axis] > RESOLVED_NOISE) {
                    (cut_offs[axis], curvatures[axis]) = (0.0, sds[axis].powi(-2));
                }
                own += local
                    .variation
                    .map(|change| VARYING_SCALE_COST * accuracy * change.min(0.5).powi(2));
            }
            let steps = (to_cells * sample.steps).abs();
            let kernels = steps.component_mul(&steps).tr_mul(&curvatures);
            let curvature = own * precision.fineness + kernels.component_mul(&sharpening);
            let reach = (curvature * (2.0 * accuracy * precision.fineness)).map(f64::sqrt);
            frequency =
                frequency.sup(&(steps.tr_mul(&cut_offs) * (accuracy / 4.0).min(1.0) + reach));
        }
        frequency.zip_map(&self.curvature, |frequency, curvature| {
            if curvature > 0.0 {
                TAU / frequency
            } else {
                1.0
            }
        })
    }
}

/// Raises each entry of a column to the size of the same entry of `values`.
#[inline(always)]
fn raise(largest: &mut Matrix, column: usize, values: &Vector) {
    for row in 0..3 {
        let (most, size) = (&mut largest[(row, column)], values[row].abs());
        *most = if size > *most { size } else { *most };
    }
}

impl LocalNoise {
    /// The states that the noise reaches about `centre`, before it falls by `depth`.
    pub(crate) fn span(&self, centre: &Vector, depth: f64) -> BoundingBox {
        let (mut low, mut high) = (*centre, *centre);
        for (state, law) in self.laws.iter().enumerate() {
            if let Some(law) = law {
                (low[state], high[state]) = local_noise::span(law, depth);
            }
        }
        BoundingBox { low, high }
    }

    fn new(laws: &LocalLaws, place: usize, neighbours: [usize; 3], precision: &Precision) -> Self {
        let zero = Vector::zeros();
        let mut local = Self {
            scale: zero,
            smoothness: zero,
            laws: [None; 3],
            variation: zero,
        };
        for (state, laws) in laws.iter().enumerate() {
            let Some(Some(law)) = laws.get(place) else {
                continue;
            };
            local.laws[state] = Some(*law);
            local.scale[state] = law.scale();
            local.smoothness[state] = local_noise::smoothness(law, precision);
            let change = |other: usize| {
                laws[other].map_or(0.0, |other| (other.scale() / law.scale()).ln().abs())
            };
            local.variation = local
                .variation
                .zip_map(&neighbours.map(change).into(), f64::max);
        }
        local
    }
}
