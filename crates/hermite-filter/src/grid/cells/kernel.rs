//! The kernels that spread a point on the cells of one axis, and interpolate between those cells.
//!
//! As in a non-uniform FFT, they are a Gaussian, or a sinc under a window.

use std::f64::consts::{FRAC_1_PI, PI};

use numerics::simd::{lanes, prelude::*};

use crate::grid::precision::Precision;

/// Speed: a sinc's window falls this many nats beyond the accuracy, and up to so many more for deep tails.
const SPARE_SHARPNESS: f64 = 1.5;
const DEEP_SHARPNESS: f64 = 10.0;
/// Mathematics: a window that falls further is below rounding.
const MAX_SHARPNESS: f64 = 37.0;
/// Speed: the window's bandwidth, in radians a cell. It leaves a third of the band up to π to the density.
const SHARPNESS_PER_CELL: f64 = 2.05;

/// Taps are padded with zeros to a multiple of this, which every vector's length divides.
pub(crate) const PADDING: usize = 8;

/// Weights for a run of cells.
#[derive(Clone, Debug, Default)]
pub(crate) struct Taps {
    pub start: usize,
    pub len: usize,
    /// At least `len` values, rounded up to the padding.
    pub values: Vec<f64>,
}

impl Taps {
    pub(crate) fn weights(&self) -> &[f64] {
        &self.values[..self.len]
    }

    /// Zero weights for the cells from `low` to `high`, as far as there are `count` cells.
    pub(crate) fn clear(&mut self, low: f64, high: f64, count: usize) {
        self.start = (low.max(0.0) as usize).min(count - 1) / PADDING * PADDING;
        let end = (high as usize)
            .saturating_add(2)
            .clamp(self.start + 1, count);
        self.len = (end - self.start).next_multiple_of(PADDING);
        self.values.clear();
        self.values.resize(self.len, 0.0);
    }

    /// Adds a multiple of other taps, where the two overlap.
    #[inline(always)]
    pub(crate) fn add(&mut self, factor: f64, other: &Taps) {
        let start = self.start.max(other.start);
        let mine = self.values[..self.len].iter_mut().skip(start - self.start);
        for (sum, tap) in mine.zip(other.weights().iter().skip(start - other.start)) {
            *sum += factor * tap;
        }
    }
}

/// A bump of unit mass. Lengths are in cells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SpreadingKernel {
    /// The axis is not in use.
    Unused,
    /// Half of the variance of the noise. Spreading and then gathering applies all of it, with
    /// positive weights and so with the same relative error in the tails as at the peak.
    Gaussian { sd: f64, radius: f64 },
    /// A sinc under the window exp(sharpness · (√(1 − u²/radius²) − 1)). It leaves a smooth density as
    /// it is, and so serves where the noise is narrow or absent.
    Sinc { sharpness: f64, radius: f64 },
}

impl SpreadingKernel {
    /// The half of a noise that has this sd.
    pub(crate) fn gaussian(noise: f64, precision: &Precision) -> Self {
        let sd = noise / 2.0_f64.sqrt();
        Self::Gaussian {
            sd,
            radius: (sd * precision.reach(4.0) - 0.5).ceil(),
        }
    }

    pub(crate) fn sinc(precision: &Precision) -> Self {
        let sharpness =
            (precision.accuracy + SPARE_SHARPNESS + precision.extra_depth.min(DEEP_SHARPNESS))
                .min(MAX_SHARPNESS);
        Self::Sinc {
            sharpness,
            radius: (sharpness / SHARPNESS_PER_CELL).ceil(),
        }
    }

    pub(crate) fn radius(self) -> f64 {
        match self {
            Self::Unused => 0.0,
            Self::Gaussian { radius, .. } | Self::Sinc { radius, .. } => radius,
        }
    }

    /// The number of taps.
    #[inline(always)]
    pub(crate) fn width(self) -> usize {
        (2.0 * self.radius()).max(1.0) as usize
    }

    /// The taps of a point at `position`, on an axis of `count` cells, which is at least the width.
    /// Padded taps start and end on multiples of the padding.
    #[inline(always)]
    pub(crate) fn taps<S: Simd>(
        self,
        simd: S,
        position: f64,
        count: usize,
        is_padded: bool,
        taps: &mut Taps,
    ) {
        let mut len = self.width();
        let mut start = ((position + 1.0 - self.radius()) as u32 as usize).min(count - len);
        if is_padded {
            len = (len + start % PADDING).next_multiple_of(PADDING);
            start -= start % PADDING;
        }
        (taps.start, taps.len) = (start, len);
        let padded = len.next_multiple_of(PADDING);
        if taps.values.len() < padded {
            taps.values.resize(padded, 0.0);
        }
        let out = &mut taps.values[..padded];
        let width = S::f64s::LEN;
        let mut places =
            S::f64s::from_slice(simd, &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0][..width]);
        places += f64::from(start as u32);
        match self {
            Self::Unused => {
                out.fill(0.0);
                out[0] = 1.0;
            }
            Self::Gaussian { sd, .. } => {
                let (rate, height) = (-0.5 / (sd * sd), 1.0 / (sd * (2.0 * PI).sqrt()));
                for chunk in out.chunks_exact_mut(width) {
                    let offsets = places - position;
                    (lanes::exp::<S>(offsets * offsets * rate) * height).store_slice(chunk);
                    places += width as f64;
                }
            }
            Self::Sinc { sharpness, radius } => {
                // sin π(cell − position) only changes sign from one cell to the next.
                let nearest = position.clamp(-1e9, 1e9).round_ties_even();
                let fraction = if nearest == position {
                    1e-30
                } else {
                    (nearest - position).clamp(-0.5, 0.5)
                };
                let parity = (nearest as i64).wrapping_add(start as i64) & 1;
                let signs = [1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0];
                let sines = S::f64s::from_slice(simd, &signs[parity as usize..][..width])
                    * lanes::sin::<S>(S::f64s::splat(simd, PI * fraction))
                    * FRAC_1_PI;
                let zero = S::f64s::splat(simd, 0.0);
                for chunk in out.chunks_exact_mut(width) {
                    let offsets = places - nearest + fraction;
                    let square = offsets * offsets * (1.0 / (radius * radius));
                    let inside = square.simd_lt(1.0);
                    let square = inside.select(square, zero);
                    let fall = (-square + 1.0).sqrt().mul_add(sharpness, -sharpness);
                    let values = lanes::exp::<S>(fall) * sines / offsets;
                    inside.select(values, zero).store_slice(chunk);
                    places += width as f64;
                }
            }
        }
    }

    /// As [`taps`](Self::taps), outside a vector kernel.
    pub(crate) fn taps_at(self, position: f64, count: usize, taps: &mut Taps) {
        numerics::dispatch!(simd => self.taps(simd, position, count, false, taps));
    }

    /// The stencil, of odd length, that blurs a smooth density by Gaussian noise of this sd.
    pub(crate) fn blur(self, sd: f64, precision: &Precision) -> Vec<f64> {
        let reach = sd * precision.reach(-2.0);
        let centre = (self.radius() + reach).ceil();
        let count = (2 * centre as usize + 2).next_multiple_of(PADDING);
        let (mut sum, mut taps) = (Taps::default(), Taps::default());
        sum.clear(0.0, count as f64, count);
        let step = 1.0 / (1.5 / sd + 1.0);
        let steps = (reach / step) as i32;
        for shift in (-steps..=steps).map(|k| f64::from(k) * step) {
            self.taps_at(centre + shift, count, &mut taps);
            sum.add(numerics::normal::pdf(shift / sd) * step / sd, &taps);
        }
        sum.values.truncate(2 * centre as usize + 1);
        sum.values
    }
}

#[cfg(test)]
mod tests {
    use numerics::simd::Level;

    use super::*;
    use crate::control::Refinement;

    #[test]
    fn every_level_gives_the_plain_formulas() {
        let [precision, _] = Precision::pair(1e-8, Refinement::default());
        let plain = |kernel, u: f64| match kernel {
            SpreadingKernel::Gaussian { sd, .. } => numerics::normal::pdf(u / sd) / sd,
            SpreadingKernel::Sinc { .. } if u == 0.0 => 1.0,
            SpreadingKernel::Sinc { sharpness, radius } if u.abs() < radius => {
                let window = (sharpness * ((1.0 - (u / radius).powi(2)).sqrt() - 1.0)).exp();
                window * (PI * u).sin() / (PI * u)
            }
            _ => 0.0,
        };
        let mut taps = Taps::default();
        for level in Level::available() {
            for kernel in [
                SpreadingKernel::gaussian(2.2, &precision),
                SpreadingKernel::sinc(&precision),
            ] {
                for position in [-3.3, 0.0, 20.0, 20.5, 31.123, 62.9] {
                    level.run(|| kernel.taps_at(position, 64, &mut taps));
                    for (cell, tap) in (taps.start..).zip(taps.weights()) {
                        assert!((tap - plain(kernel, cell as f64 - position)).abs() < 1e-14);
                    }
                }
            }
        }
    }
}
