//! The prediction's sum of kernels, pair by pair. Every term is positive, so far tails keep their relative accuracy.

use std::ops::Range;

use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{lanes, prelude::*};
use state_space::{Law, Values};

use super::source::Source;
use super::vectors::{alternating_sum, load, splat, starts, store, zero};
use crate::one_state::model::kernel::{Family, Kernel};

/// How many transitions are summed at one go.
const BLOCK: usize = 4;
/// Keeps every exponential clear of subnormal numbers, which are slow.
const MIN_EXPONENT: f64 = -680.0;
/// The most vectors, and the greatest distance in sds, over which a recurrence keeps its digits and its range.
const LONGEST_RUN: usize = 16;
const FURTHEST: f64 = 30.0;

/// How a kernel falls with the distance z from its centre, in scales.
#[derive(Clone, Copy, Debug, Default)]
enum Profile {
    #[default]
    Normal,
    /// (1 + z²/ν) to the power −(ν + 1)/2. A whole ν needs no logarithm.
    Student { freedom: f64, whole: Option<u32> },
    /// Whatever the kernel says.
    Other,
}

impl Profile {
    fn of(kernel: &Kernel) -> Self {
        match (kernel.family, kernel.shapes()) {
            (Family::Normal, _) => Self::Normal,
            (Family::Student, Values::Uniform(freedom)) => Self::Student {
                freedom,
                whole: (freedom.fract() == 0.0 && freedom < 32.0).then_some(freedom as u32),
            },
            _ => Self::Other,
        }
    }

    /// The density at the centre, for a scale of 1.
    fn peak(self) -> f64 {
        match self {
            Self::Student { freedom, .. } => Law::StudentT.log_density(0.0, &[freedom, 0.0, 1.0]),
            _ => -LN_SQRT_2PI,
        }
        .exp()
    }

    /// The density over its peak, at squared distances.
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, mut squares: [S::f64s; BLOCK]) -> [S::f64s; BLOCK] {
        let Self::Student {
            freedom,
            whole: Some(whole),
        } = self
        else {
            for square in &mut squares {
                *square = match self {
                    Self::Student { freedom, .. } => {
                        lanes::ln::<S>(square.mul_add(freedom.recip(), 1.0))
                            * (-0.5 * freedom - 0.5)
                    }
                    _ => *square * -0.5,
                };
            }
            return lanes::exp_each::<S, BLOCK>(squares, MIN_EXPONENT);
        };
        let mut values = squares;
        for (square, value) in squares.iter_mut().zip(&mut values) {
            *square = splat(simd, freedom) / (*square + freedom);
            *value = if whole % 2 == 0 {
                square.sqrt()
            } else {
                *square
            };
        }
        for _ in 0..whole / 2 {
            for (value, base) in values.iter_mut().zip(squares) {
                *value *= base;
            }
        }
        values
    }
}

/// Scratch space.
#[derive(Clone, Debug, Default)]
pub(crate) struct DirectSum {
    profile: Profile,
    /// For each transition, 1 over its scale, and how far from its centre it matters.
    inverses: Vec<f64>,
    reaches: Vec<f64>,
    /// The first target of each vector, and for each block the vectors that it reaches.
    heads: Vec<f64>,
    bands: Vec<Range<usize>>,
    /// For one normal law on even targets, the sds that a vector spans, and the exponential of minus its square.
    even_stride: Option<(f64, f64)>,
    /// A block's log-densities at every node, for a kernel without a profile.
    rows: Vec<f64>,
}

impl DirectSum {
    /// As [`GaussTransform::forward`](super::gauss_transform::GaussTransform::forward), leaving out densities below `floor`.
    #[inline]
    pub(crate) fn forward(
        &mut self,
        source: &Source,
        targets: &[f64],
        floor: f64,
        out: [&mut [f64]; 3],
    ) {
        numerics::dispatch!(simd => self.forward_with(simd, source, targets, floor, out));
    }

    #[inline(always)]
    fn forward_with<S: Simd>(
        &mut self,
        simd: S,
        source: &Source,
        targets: &[f64],
        floor: f64,
        [even, errors, odd]: [&mut [f64]; 3],
    ) {
        self.prepare(simd, source, floor);
        self.set_bands(simd, source, targets);
        let peak = self.profile.peak();
        for first in (0..source.weights.len()).step_by(BLOCK) {
            let heights = self.heights(first, peak);
            let scaled = |values: &[f64]| -> [f64; BLOCK] {
                std::array::from_fn(|place| values[first + place] * heights[place])
            };
            let (weights, bounds) = (scaled(&source.weights), scaled(&source.errors));
            self.sweep(
                simd,
                source,
                first,
                targets,
                #[inline(always)]
                |start, kernels| {
                    let mut sums = [load(simd, even, start), load(simd, odd, start)];
                    let mut error = load(simd, errors, start);
                    for (place, kernel) in kernels.into_iter().enumerate() {
                        sums[place % 2] = kernel.mul_add(weights[place], sums[place % 2]);
                        error = kernel.mul_add(bounds[place], error);
                    }
                    store(simd, sums[0], even, start);
                    store(simd, sums[1], odd, start);
                    store(simd, error, errors, start);
                },
            );
        }
        let left_out = 0.25 * floor * source.weights.len() as f64;
        let counts = f64::from(source.is_grid);
        for start in starts(simd, targets.len()) {
            let (first, second) = (load(simd, even, start), load(simd, odd, start));
            store(simd, first + second, even, start);
            store(simd, (first - second).abs() * counts, odd, start);
            store(simd, load(simd, errors, start) + left_out, errors, start);
        }
    }

    /// The transpose: for each transition, the sum of its densities at `targets` times `gains`, and that
    /// sum's error. Terms that add less than `floor` to the weighted total are left out.
    pub(crate) fn backward(
        &mut self,
        source: &Source,
        targets: &[f64],
        gains: &[f64],
        floor: f64,
        out: [&mut [f64]; 2],
    ) {
        let floor = floor / gains.iter().fold(0.0_f64, |most, &ratio| most.max(ratio));
        numerics::dispatch!(simd => self.backward_with(simd, source, targets, gains, floor, out));
    }

    #[inline(always)]
    fn backward_with<S: Simd>(
        &mut self,
        simd: S,
        source: &Source,
        targets: &[f64],
        gains: &[f64],
        floor: f64,
        [betas, errors]: [&mut [f64]; 2],
    ) {
        self.prepare(simd, source, floor);
        self.set_bands(simd, source, targets);
        let peak = self.profile.peak();
        for first in (0..source.weights.len()).step_by(BLOCK) {
            let mut sums = [splat(simd, 0.0); BLOCK];
            self.sweep(
                simd,
                source,
                first,
                targets,
                #[inline(always)]
                |start, kernels| {
                    for (sum, kernel) in sums.iter_mut().zip(kernels) {
                        *sum = kernel.mul_add(load(simd, gains, start), *sum);
                    }
                },
            );
            for (place, height) in self.heights(first, peak).into_iter().enumerate() {
                betas[first + place] = height * sums[place].reduce_sum();
                errors[first + place] = height * alternating_sum(simd, sums[place]).abs();
            }
        }
    }

    #[inline(always)]
    fn prepare<S: Simd>(&mut self, simd: S, source: &Source, floor: f64) {
        let (len, unit) = (source.weights.len(), floor.recip());
        self.profile = Profile::of(&source.kernel);
        let (inverses, reaches) = (zero(&mut self.inverses, len), zero(&mut self.reaches, len));
        for start in starts(simd, len) {
            let scale = match source.kernel.scales() {
                Values::Uniform(scale) => splat(simd, scale),
                Values::Varying(scales) => load(simd, scales, start),
            };
            let inverse = scale.recip();
            let mass = load(simd, &source.weights, start) + load(simd, &source.errors, start);
            let depth = lanes::ln::<S>((mass * inverse * unit).max(1.0).min(1e290));
            store(simd, inverse, inverses, start);
            store(simd, (depth + depth).sqrt() * scale, reaches, start);
        }
    }

    /// The density that each of a block's [`kernels`](Self::kernels) is a share of.
    #[inline(always)]
    fn heights(&self, first: usize, peak: f64) -> [f64; BLOCK] {
        match self.profile {
            Profile::Other => [1.0; BLOCK],
            _ => std::array::from_fn(|place| peak * self.inverses[first + place]),
        }
    }

    #[inline(always)]
    fn set_bands<S: Simd>(&mut self, simd: S, source: &Source, targets: &[f64]) {
        self.heads.clear();
        self.heads
            .extend(starts(simd, targets.len()).map(|start| targets[start]));
        let spacing = targets[1] - targets[0];
        let is_even = targets.windows(2).fold(true, |is_even, pair| {
            is_even & (pair[1] - pair[0] == spacing)
        });
        self.even_stride = match (self.profile, source.kernel.scales()) {
            (Profile::Normal, Values::Uniform(scale)) if is_even => {
                let stride = S::f64s::LEN as f64 * spacing / scale;
                Some((stride, (-stride * stride).exp()))
            }
            _ => None,
        };
        self.bands.clear();
        let (heads, is_banded) = (&self.heads, matches!(self.profile, Profile::Normal));
        let blocks = source
            .centres
            .as_chunks::<BLOCK>()
            .0
            .iter()
            .zip(self.reaches.as_chunks::<BLOCK>().0);
        self.bands.extend(blocks.map(|(centres, reaches)| {
            if !is_banded {
                return 0..heads.len();
            }
            let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
            for (centre, &reach) in centres
                .iter()
                .zip(reaches)
                .filter(|(_, reach)| **reach > 0.0)
            {
                (low, high) = (low.min(centre - reach), high.max(centre + reach));
            }
            heads[1..].partition_point(|&head| head <= low)
                ..heads.partition_point(|&head| head <= high)
        }));
    }

    /// Gives `visit` the start of each vector of targets that a block of transitions reaches, and their kernels there.
    #[inline(always)]
    fn sweep<S: Simd>(
        &mut self,
        simd: S,
        source: &Source,
        first: usize,
        targets: &[f64],
        mut visit: impl FnMut(usize, [S::f64s; BLOCK]),
    ) {
        if let Profile::Other = self.profile {
            self.write_rows(source, first, targets);
        }
        let mut band = self.bands[first / BLOCK].clone();
        // From one vector of even targets to the next, a normal kernel changes by a ratio that itself
        // falls geometrically. That saves all but two exponentials.
        while let Some((stride, decay)) = self.even_stride.filter(|_| band.len() > 3) {
            let (run, centres) = (
                band.len().min(LONGEST_RUN),
                &source.centres[first..first + BLOCK],
            );
            let (inverse, head) = (self.inverses[first], self.heads[band.start]);
            let is_near = |centre: &f64| {
                ((head - centre) * inverse)
                    .abs()
                    .max(((head - centre) * inverse + stride * (run + 1) as f64).abs())
                    < FURTHEST
            };
            if !centres.iter().all(is_near) {
                break;
            }
            let mut values = [load(simd, targets, band.start * S::f64s::LEN); BLOCK];
            let mut ratios = values;
            for place in 0..BLOCK {
                let distance = (values[place] - centres[place]) * inverse;
                values[place] = distance * distance * -0.5;
                ratios[place] = (distance + 0.5 * stride) * -stride;
            }
            let mut values = lanes::exp_each::<S, BLOCK>(values, MIN_EXPONENT);
            let mut ratios = lanes::exp_each::<S, BLOCK>(ratios, MIN_EXPONENT);
            for vector in band.start..band.start + run {
                visit(vector * S::f64s::LEN, values);
                for (value, ratio) in values.iter_mut().zip(&mut ratios) {
                    (*value, *ratio) = (*value * *ratio, *ratio * decay);
                }
            }
            band.start += run;
        }
        for start in band.map(|vector| vector * S::f64s::LEN) {
            visit(start, self.kernels(simd, source, first, targets, start));
        }
    }

    #[inline(always)]
    fn kernels<S: Simd>(
        &self,
        simd: S,
        source: &Source,
        first: usize,
        targets: &[f64],
        start: usize,
    ) -> [S::f64s; BLOCK] {
        let mut values = [load(simd, targets, start); BLOCK];
        if let Profile::Other = self.profile {
            for (place, value) in values.iter_mut().enumerate() {
                *value = load(simd, &self.rows, place * targets.len() + start);
            }
            return lanes::exp_each::<S, BLOCK>(values, MIN_EXPONENT);
        }
        let (centres, inverses) = (
            &source.centres[first..first + BLOCK],
            &self.inverses[first..first + BLOCK],
        );
        for place in 0..BLOCK {
            let distance = (values[place] - centres[place]) * inverses[place];
            values[place] = distance * distance;
        }
        self.profile.at(simd, values)
    }

    #[inline(never)]
    fn write_rows(&mut self, source: &Source, first: usize, targets: &[f64]) {
        let rows = zero(&mut self.rows, BLOCK * targets.len());
        for (place, row) in rows.chunks_exact_mut(targets.len()).enumerate() {
            source.kernel.add_from(first + place, targets, row);
        }
    }
}
