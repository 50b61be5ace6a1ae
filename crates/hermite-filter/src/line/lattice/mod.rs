//! Beliefs as masses on evenly spaced nodes: the fast form, for smooth densities.
//!
//! The trapezoid rule converges geometrically on these. Its even and its odd nodes each give a rule of
//! twice the spacing, and the gap between the two is taken whole as the error, never extrapolated.

mod backward;
mod hermite;
mod march;
mod source;
mod stepper;
mod weigh;
mod window;

use super::level::{Axis, Point};
pub use stepper::{Refusal, Request, Stepper};

/// Every array has a multiple of this many values, the lanes of the widest vector.
const LANES: usize = 8;
/// The most nodes in a lattice.
const MOST_NODES: usize = 4096;
const LANE_INDICES: [f64; LANES] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];

/// Evenly spaced coordinates.
#[derive(Clone, Copy, Debug, Default)]
pub struct Nodes {
    pub axis: Axis,
    pub start: f64,
    pub spacing: f64,
    pub len: usize,
}

impl Nodes {
    /// Nodes from `low` to `high`, at most `spacing` apart. `None` if there would be too many.
    ///
    /// Each is a floating-point number exactly, so they stay even at a level far from zero.
    fn covering(axis: Axis, low: f64, high: f64, spacing: f64) -> Option<Self> {
        let wanted = ((high - low) / spacing + 1.0).max(2.0 * LANES as f64);
        let exponent = f64::from_bits(low.abs().max(high.abs()).to_bits() & (0x7ff << 52));
        let grain = 2.0 * f64::EPSILON * exponent;
        let len =
            (wanted <= MOST_NODES as f64).then(|| (wanted as usize + 1).next_multiple_of(LANES))?;
        let spacing = ((high - low) / ((len - 1) as f64 * grain)) as i64 as f64 * grain;
        let start = (low / grain) as i64 as f64 * grain;
        (spacing > 4.0 * grain && axis.limit(low) == low && axis.limit(high) == high).then_some(
            Self {
                axis,
                start,
                spacing,
                len,
            },
        )
    }

    #[inline]
    pub fn coordinate(self, index: usize) -> f64 {
        self.start + self.spacing * index as f64
    }

    #[inline]
    pub fn write_coordinates(self, out: &mut Vec<f64>) {
        out.clear();
        out.extend((0..self.len as i32).map(|index| self.start + self.spacing * f64::from(index)));
    }

    #[inline]
    pub fn write_states(self, out: &mut Vec<f64>) {
        self.write_coordinates(out);
        self.axis.to_states(out);
    }
}

/// Masses that sum to 1, and a bound on the error of each.
#[derive(Clone, Debug, Default)]
pub struct Lattice {
    pub nodes: Nodes,
    pub weights: Vec<f64>,
    pub errors: Vec<f64>,
}

impl Lattice {
    /// The nodes as points, with relative errors.
    pub fn points(&self) -> Vec<Point> {
        let mut states = Vec::new();
        self.nodes.write_states(&mut states);
        let point = |(index, position)| {
            let (weight, error): (f64, f64) = (self.weights[index], self.errors[index]);
            let weight = weight.max(1e-3 * error).max(1e-300);
            Point {
                label: self.nodes.coordinate(index),
                position,
                weight,
                error: error / weight,
            }
        };
        states.into_iter().enumerate().map(point).collect()
    }
}

/// Makes `values` hold `len` zeros.
#[inline]
fn zero(values: &mut Vec<f64>, len: usize) -> &mut [f64] {
    values.clear();
    values.resize(len, 0.0);
    values
}

mod vectors {
    //! Walking slices a vector at a time.

    use numerics::simd::prelude::*;

    #[inline(always)]
    pub fn load<S: Simd>(simd: S, values: &[f64], start: usize) -> S::f64s {
        S::f64s::from_slice(simd, &values[start..][..S::f64s::LEN])
    }

    #[inline(always)]
    pub fn store<S: Simd>(vector: S::f64s, values: &mut [f64], start: usize) {
        vector.store_slice(&mut values[start..][..S::f64s::LEN]);
    }

    #[inline(always)]
    pub fn splat<S: Simd>(simd: S, value: f64) -> S::f64s {
        S::f64s::splat(simd, value)
    }

    /// 0, 1, 2, … across the lanes.
    #[inline(always)]
    pub fn indices<S: Simd>(simd: S) -> S::f64s {
        load(simd, &super::LANE_INDICES, 0)
    }

    /// The sum of the even lanes less that of the odd ones.
    #[inline(always)]
    pub fn alternating_sum<S: Simd>(simd: S, vector: S::f64s) -> f64 {
        (vector * load(simd, &[1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0], 0)).reduce_sum()
    }

    /// The start of each vector in `len` values.
    #[inline(always)]
    pub fn starts<S: Simd>(len: usize) -> impl Iterator<Item = usize> {
        (0..len / S::f64s::LEN).map(|vector| vector * S::f64s::LEN)
    }
}
