//! The spacing of a mesh, as a function of the state.
//!
//! Its numbers are speed settings: the solver measures the error of each mesh.

use super::mesh::{Mesh, STENCIL};
use crate::one_state::model::coefficients::{Coefficients, LocalCoefficients};
use crate::one_state::model::features::NarrowFeature;

/// Where the noise is less than this share of the bulk's least, the spacing follows it no further.
const MIN_NOISE: f64 = 0.03;

/// How the length of the density's features changes along the line.
#[derive(Clone, Debug, Default)]
pub(crate) struct Spacing {
    /// That length near `centre`, where the noise is the bulk's least.
    pub length: f64,
    /// The least diffusivity in the bulk, or zero if the length does not follow the noise.
    pub diffusivity: f64,
    /// From `radius` on, the length grows with the distance from `centre`.
    pub centre: f64,
    pub radius: f64,
    /// The distance beyond each end to a pole of the coefficients, if one is near.
    pub poles: [Option<f64>; 2],
    /// Kinks of the coefficients, and zeros of the noise.
    pub kinks: Vec<f64>,
    pub features: Vec<NarrowFeature>,
}

impl Spacing {
    /// The noise, as a multiple of the bulk's least.
    pub(crate) fn shape(&self, local: LocalCoefficients) -> f64 {
        let ratio = local.diffusivity / self.diffusivity;
        if ratio.is_finite() {
            (ratio + MIN_NOISE * MIN_NOISE).sqrt()
        } else {
            1.0
        }
    }

    /// How many lengths lie between two states, where the noise is the bulk's least.
    pub(crate) fn distance(&self, [low, high]: [f64; 2]) -> f64 {
        let rank = |state: f64| ((state - self.centre) / self.radius).asinh();
        (rank(high) - rank(low)) * self.radius / self.length
    }

    /// The reciprocal of the local length at a state, on a mesh between two ends.
    pub(crate) fn density_at(
        &self,
        coefficients: &mut Coefficients<'_>,
        state: f64,
        [low, high]: [f64; 2],
        tolerance: f64,
    ) -> f64 {
        let Self { centre, radius, .. } = *self;
        let shape = if self.diffusivity > 0.0 {
            self.shape(coefficients.at(state))
        } else {
            1.0
        };
        let length = self.length * shape * ((state - centre) / radius).hypot(1.0);
        // However the noise grows, the spacing stays below the distance from the centre.
        let widest = ((high - low) / 8.0).min((state - centre).hypot(radius));
        let mut density = length.recip().hypot(widest.recip());
        for (pole, end) in self.poles.iter().zip([low, high]) {
            density += pole.map_or(0.0, |room| 0.8 / ((state - end).abs() + room));
        }
        for kink in &self.kinks {
            density +=
                0.7 / (state - kink).hypot((tolerance * self.length).max(1e-11 * kink.abs()));
        }
        for feature in &self.features {
            let radius = 0.5 * (feature.high - feature.low);
            density += 0.5 * radius / feature.length / (state - feature.low - radius).hypot(radius);
        }
        density
    }

    /// A mesh whose spacing is `fineness` times the local length, less `inset` nodes at each end. Nodes
    /// cluster to within `tolerance` lengths of a kink. `None` if that takes more than `most` nodes.
    pub(crate) fn mesh(
        &self,
        coefficients: &mut Coefficients<'_>,
        [low, high]: [f64; 2],
        (fineness, inset): (f64, usize),
        tolerance: f64,
        most: usize,
    ) -> Option<Mesh> {
        let Self { centre, radius, .. } = *self;
        let is_compact = centre - radius <= low && high <= centre + radius;
        if is_compact
            && self.diffusivity == 0.0
            && self.poles == [None; 2]
            && self.kinks.is_empty()
            && self.features.is_empty()
        {
            // Every node is a floating-point number exactly, so they stay even at a level far from zero.
            let ulp = 4.0 * f64::EPSILON * low.abs().max(high.abs()).log2().floor().exp2();
            let spacing = fineness * self.length.min((high - low) / 8.0);
            let (spacing, low) = ((spacing / ulp).floor() * ulp, (low / ulp).ceil() * ulp);
            let len = (high - low) / spacing + 1.0;
            return (len <= most as f64 && len >= (STENCIL + 2 * inset) as f64).then(|| {
                Mesh::even(
                    low + inset as f64 * spacing,
                    spacing,
                    len as usize - 2 * inset,
                )
            });
        }
        coefficients.set_time(0.5 * coefficients.gap());
        let (mut states, mut state) = (Vec::new(), low);
        while state <= high && states.len() <= most {
            states.push(state);
            state += fineness / self.density_at(coefficients, state, [low, high], tolerance);
        }
        (STENCIL + 2 * inset..=most)
            .contains(&states.len())
            .then(|| Mesh::graded(&states[inset..states.len() - inset]))
    }
}
