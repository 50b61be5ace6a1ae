//! Where a leap's map takes a belief, seen on the survey's lattice. It decides the cells and the nodes.

use std::f64::consts::{PI, TAU};

use state_space::{Model, Result};

use super::field::Cells;
use super::kernel::Kernel;
use super::leap::Leap;
use super::posterior::Posterior;
use super::precision::Precision;
use super::profile;
use super::space::{Bounds, Chart, Matrix, Vector, to_vector};

/// The image of one point of a survey.
pub(super) struct Sample {
    pub state: Vector,
    /// The change of the image over a step along each axis of the survey.
    pub steps: Matrix,
    pub drop: f64,
    pub loose: Option<Box<Looseness>>,
}

/// The noise of the loose states at a sample. It is zero for the other states.
pub(super) struct Looseness {
    pub scale: Vector,
    /// As in [`profile::smoothness`].
    pub smoothness: Vector,
    /// The states that the noise can reach.
    pub span: Bounds,
    /// The largest change in the logarithm of a scale over a step along each axis of the survey.
    variation: Vector,
}

pub(super) struct Image {
    pub samples: Vec<Sample>,
    /// As in the survey.
    curvature: Vector,
    /// The covariance, in steps of the survey, of the finest detail of the belief away from its kinks.
    pub detail: Matrix,
    /// The same at the kinks, across which it is zero.
    pub sharpest: Matrix,
}

impl Image {
    pub fn new(model: &dyn Model, posterior: &Posterior, leap: &Leap) -> Result<Self> {
        let (survey, precision) = (&posterior.survey, &posterior.precision);
        let (lattice, strides) = (&survey.lattice, survey.lattice.strides());
        let (mut places, mut images) = (vec![usize::MAX; lattice.len()], Vec::new());
        for (at, index) in lattice
            .indices()
            .enumerate()
            .filter(|&(at, _)| survey.mask[at])
        {
            places[at] = images.len();
            images.push(
                posterior
                    .integrand
                    .prior
                    .chart
                    .state(&lattice.point(&to_vector(index))),
            );
        }
        let laws = leap.laws(model, &images);
        let has_laws = laws.iter().any(|laws| !laws.is_empty());
        leap.apply(model, &mut images)?;
        let defined = |at: usize| {
            Some(places[at]).filter(|&place| {
                images
                    .get(place)
                    .is_some_and(|image| image.sum().is_finite())
            })
        };
        let mut samples = Vec::with_capacity(images.len());
        for (at, index) in lattice
            .indices()
            .enumerate()
            .filter(|&(at, _)| survey.drops[at] <= precision.depth)
        {
            let Some(place) = defined(at) else { continue };
            let (state, drop, mut steps) = (images[place], survey.drops[at], Matrix::zeros());
            let mut neighbours = [place; 3];
            for axis in 0..lattice.rank {
                let before = (index[axis] > 0)
                    .then(|| defined(at - strides[axis]))
                    .flatten();
                let after = (index[axis] + 1 < lattice.counts[axis])
                    .then(|| defined(at + strides[axis]))
                    .flatten();
                let share = if before.is_some() && after.is_some() {
                    0.5
                } else {
                    1.0
                };
                steps.set_column(
                    axis,
                    &((images[after.unwrap_or(place)] - images[before.unwrap_or(place)]) * share),
                );
                neighbours[axis] = after.or(before).unwrap_or(place);
            }
            let loose = has_laws.then(|| {
                Box::new(Looseness::new(
                    &laws,
                    (place, neighbours),
                    &state,
                    drop,
                    precision,
                ))
            });
            samples.push(Sample {
                state,
                steps,
                drop,
                loose,
            });
        }
        let variances = survey.curvature.map(|curvature| {
            if curvature > 0.0 {
                1.0 / curvature
            } else {
                0.0
            }
        });
        let detail = Matrix::from_diagonal(&variances);
        let sharpest = posterior.kinks.iter().fold(detail, |rest, kink| {
            let across = rest * kink.normal;
            rest - across * across.transpose() / (across.dot(&kink.normal) + 1e-9 * variances.max())
        });
        Ok(Self {
            samples,
            curvature: survey.curvature,
            detail,
            sharpest,
        })
    }

    /// The spacing of nodes, in steps of the survey, that resolves the belief times the cells' kernels.
    ///
    /// The trapezoid rule mistakes the frequency 2π/spacing for zero, so that must lie past the sum of
    /// a sinc's cut-off and the reach of all the Gaussian factors.
    pub fn spacing(&self, chart: &Chart, cells: &Cells, precision: &Precision) -> Vector {
        let to_cells = cells.to_cells * chart.inverse;
        let (mut cut_offs, mut curvatures) = (Vector::zeros(), Vector::zeros());
        for (axis, &kernel) in cells.kernels.iter().enumerate() {
            match kernel {
                Kernel::Unused => {}
                Kernel::Gaussian { .. } => curvatures[axis] = cells.noise[axis].powi(-2),
                Kernel::Sinc { sharpness, radius } => {
                    (cut_offs[axis], curvatures[axis]) = (PI, 0.6 * sharpness / (radius * radius));
                }
            }
        }
        let mut frequency = Vector::repeat(1e-3);
        for sample in &self.samples {
            let accuracy = precision.accuracy_at(sample.drop);
            if accuracy == 0.0 {
                continue;
            }
            let (mut cut_offs, mut curvatures, mut own) = (cut_offs, curvatures, self.curvature);
            if let Some(loose) = &sample.loose {
                let sds = to_cells.abs() * loose.smoothness;
                for axis in (0..3).filter(|&axis| sds[axis] > 1.3) {
                    (cut_offs[axis], curvatures[axis]) = (0.0, sds[axis].powi(-2));
                }
                own += loose
                    .variation
                    .map(|change| 0.4 * accuracy * change.min(0.5).powi(2));
            }
            let steps = (to_cells * sample.steps).abs();
            // The kernels are as Gaussian as they look. Only the map's bends add to them.
            let curvature =
                own * precision.fineness + steps.component_mul(&steps).tr_mul(&curvatures);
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

impl Looseness {
    fn new(
        laws: &profile::Laws,
        (place, neighbours): (usize, [usize; 3]),
        centre: &Vector,
        drop: f64,
        precision: &Precision,
    ) -> Self {
        let (zero, span) = (
            Vector::zeros(),
            Bounds {
                low: *centre,
                high: *centre,
            },
        );
        let mut loose = Self {
            scale: zero,
            smoothness: zero,
            span,
            variation: zero,
        };
        for (state, laws) in laws.iter().enumerate() {
            let Some(Some(law)) = laws.get(place) else {
                continue;
            };
            loose.scale[state] = law.scale();
            loose.smoothness[state] = profile::smoothness(law, precision);
            (loose.span.low[state], loose.span.high[state]) =
                profile::span(law, precision.depth - drop);
            let change = |other: usize| {
                laws[other].map_or(0.0, |other| (other.scale() / law.scale()).ln().abs())
            };
            loose.variation = loose
                .variation
                .zip_map(&neighbours.map(change).into(), f64::max);
        }
        loose
    }
}
