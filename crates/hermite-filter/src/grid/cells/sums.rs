//! The vector loops over the cells. Every line of cells starts on a cache line.

use std::ops::{Deref, DerefMut};

use numerics::simd::prelude::*;

use crate::grid::cells::kernel::{PADDING, Taps};

/// The most vectors that a loop keeps in registers.
const GROUP: usize = 5;

/// Values that start on a cache line, so that no vector straddles two.
#[derive(Debug)]
pub(crate) struct Aligned {
    storage: Vec<f64>,
    range: std::ops::Range<usize>,
}

impl Aligned {
    pub(crate) fn zeros(len: usize) -> Self {
        let storage = vec![0.0; len + PADDING];
        let start = storage.as_ptr().align_offset(8 * PADDING).min(PADDING);
        let range = start..start + len;
        Self { storage, range }
    }
}

impl Deref for Aligned {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        &self.storage[self.range.clone()]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.storage[self.range.clone()]
    }
}

/// The cells that one point meets, for a run of the taps along the first axis.
#[derive(Clone, Copy)]
struct Patch<'a> {
    taps: [&'a [f64]; 3],
    first: usize,
    line: usize,
    plane: usize,
}

impl<'a> Patch<'a> {
    #[inline(always)]
    fn new(taps: &'a [Taps; 3], counts: [usize; 3]) -> Self {
        let (line, plane) = (counts[0], counts[0] * counts[1]);
        Self {
            taps: [taps[0].weights(), taps[1].weights(), taps[2].weights()],
            first: taps[0].start + taps[1].start * line + taps[2].start * plane,
            line,
            plane,
        }
    }

    #[inline(always)]
    fn skip(&mut self, cells: usize) {
        self.taps[0] = self.taps[0].get(cells..).unwrap_or_default();
        self.first += cells;
    }

    #[inline(always)]
    fn add<S: Simd, const N: usize>(self, simd: S, weight: f64, values: &mut [f64]) {
        let (width, inner) = (S::f64s::LEN, load::<S, N>(simd, self.taps[0]));
        for (plane, &outer) in self.taps[2].iter().enumerate() {
            let mut at = self.first + plane * self.plane;
            for &middle in self.taps[1] {
                let (sums, factor) = (&mut values[at..][..N * width], weight * outer * middle);
                for (sums, inner) in sums.chunks_exact_mut(width).zip(inner) {
                    (inner.mul_add(factor, S::f64s::from_slice(simd, sums))).store_slice(sums);
                }
                at += self.line;
            }
        }
    }

    #[inline(always)]
    fn dot<S: Simd, const N: usize>(self, simd: S, values: &[f64]) -> S::f64s {
        let mut total = S::f64s::splat(simd, 0.0);
        let inner = load::<S, N>(simd, self.taps[0]);
        for (plane, &outer) in self.taps[2].iter().enumerate() {
            let from = &values[self.first + plane * self.plane..];
            let sums = weighted_sums::<S, N>(simd, from, self.line, self.taps[1]);
            for (sum, inner) in sums.into_iter().zip(inner) {
                total = (inner * outer).mul_add(sum, total);
            }
        }
        total
    }
}

#[inline(always)]
fn load<S: Simd, const N: usize>(simd: S, values: &[f64]) -> [S::f64s; N] {
    let (mut vectors, width) = ([S::f64s::splat(simd, 0.0); N], S::f64s::LEN);
    for (vector, values) in (vectors.iter_mut()).zip(values[..N * width].chunks_exact(width)) {
        *vector = S::f64s::from_slice(simd, values);
    }
    vectors
}

/// The sum over k of `taps[k]` times the `N` vectors from `values[k · stride]` on.
#[inline(always)]
fn weighted_sums<S: Simd, const N: usize>(
    simd: S,
    values: &[f64],
    stride: usize,
    taps: &[f64],
) -> [S::f64s; N] {
    let mut sums = [S::f64s::splat(simd, 0.0); N];
    for (k, &tap) in taps.iter().enumerate() {
        let terms = load::<S, N>(simd, &values[k * stride..]);
        for (sum, term) in sums.iter_mut().zip(terms) {
            *sum = term.mul_add(tap, *sum);
        }
    }
    sums
}

/// Adds a weight times the product of its taps to the cells of `slab`, which starts at `first_plane`.
#[inline(always)]
pub(crate) fn spread<S: Simd>(
    simd: S,
    (taps, weight): (&[Taps; 3], f64),
    counts: [usize; 3],
    first_plane: usize,
    slab: &mut [f64],
) {
    let mut patch = Patch::new(taps, counts);
    if slab.len() < patch.plane * counts[2] {
        let start = taps[2].start;
        let end = (first_plane + slab.len() / patch.plane).min(start + taps[2].len);
        let skipped = first_plane.saturating_sub(start);
        if start + skipped >= end {
            return;
        }
        patch.taps[2] = &patch.taps[2][skipped..end - start];
        patch.first = patch.first + skipped * patch.plane - first_plane * patch.plane;
    }
    loop {
        match patch.taps[0].len() / S::f64s::LEN {
            0 => return,
            1 => patch.add::<S, 1>(simd, weight, slab),
            2 => patch.add::<S, 2>(simd, weight, slab),
            3 => patch.add::<S, 3>(simd, weight, slab),
            4 => patch.add::<S, 4>(simd, weight, slab),
            _ => patch.add::<S, GROUP>(simd, weight, slab),
        }
        patch.skip(GROUP * S::f64s::LEN);
    }
}

/// The sum of the cells times the product of the taps.
#[inline(always)]
pub(crate) fn gather<S: Simd>(
    simd: S,
    taps: &[Taps; 3],
    counts: [usize; 3],
    values: &[f64],
) -> f64 {
    let (mut patch, mut total) = (Patch::new(taps, counts), S::f64s::splat(simd, 0.0));
    loop {
        total += match patch.taps[0].len() / S::f64s::LEN {
            0 => return total.reduce_sum(),
            1 => patch.dot::<S, 1>(simd, values),
            2 => patch.dot::<S, 2>(simd, values),
            3 => patch.dot::<S, 3>(simd, values),
            4 => patch.dot::<S, 4>(simd, values),
            _ => patch.dot::<S, GROUP>(simd, values),
        };
        patch.skip(GROUP * S::f64s::LEN);
    }
}

/// Applies a symmetric stencil of odd length along one axis, with zeros beyond the cells.
pub(crate) fn convolve(
    values: &[f64],
    counts: [usize; 3],
    axis: usize,
    stencil: &[f64],
) -> Aligned {
    let (stride, half) = (counts[..axis].iter().product(), stencil.len() / 2);
    let mut out = Aligned::zeros(values.len());
    let block = stride * counts[axis];
    let mut padded = vec![0.0; counts[0] + 2 * half];
    for (values, out) in values.chunks_exact(block).zip(out.chunks_exact_mut(block)) {
        if values.iter().all(|&value| value == 0.0) {
            continue;
        }
        if axis == 0 {
            padded[half..half + block].copy_from_slice(values);
            combine(&padded, 1, stencil, out);
            continue;
        }
        for (place, out) in out.chunks_exact_mut(stride).enumerate() {
            let (first, end) = (
                place.saturating_sub(half),
                counts[axis].min(place + half + 1),
            );
            let taps = &stencil[first + half - place..end + half - place];
            combine(&values[first * stride..], stride, taps, out);
        }
    }
    out
}

/// Sets `out[i]` to the sum over k of `taps[k] · values[i + k · stride]`.
fn combine(values: &[f64], stride: usize, taps: &[f64], out: &mut [f64]) {
    #[inline(always)]
    fn run<S: Simd>(simd: S, values: &[f64], stride: usize, taps: &[f64], out: &mut [f64]) {
        let (width, mut at) = (S::f64s::LEN, 0);
        while at + GROUP * width <= out.len() {
            for sum in weighted_sums::<S, GROUP>(simd, &values[at..], stride, taps) {
                sum.store_slice(&mut out[at..at + width]);
                at += width;
            }
        }
        for (place, out) in out[at..].chunks_exact_mut(width).enumerate() {
            let [sum] = weighted_sums::<S, 1>(simd, &values[at + place * width..], stride, taps);
            sum.store_slice(out);
        }
    }
    numerics::dispatch!(simd => run(simd, values, stride, taps, out));
}

#[cfg(test)]
mod tests {
    use numerics::simd::Level;

    use super::*;

    const COUNTS: [usize; 3] = [56, 6, 5];

    fn wave(len: usize) -> Vec<f64> {
        (0..len).map(|k| (1.0 + 0.7 * k as f64).sin()).collect()
    }

    fn index(at: usize) -> [usize; 3] {
        [at % 56, at / 56 % 6, at / 336]
    }

    #[test]
    fn every_level_spreads_and_gathers_as_plain_loops_do() {
        let cells = wave(1680);
        for (level, len) in Level::available().flat_map(|l| (1..=6).map(move |k| (l, 8 * k))) {
            let taps = [(8, len), (1, 4), (1, 3)].map(|(start, len)| {
                let values = wave(len);
                Taps { start, len, values }
            });
            let tap = |taps: &Taps, i: usize| {
                *taps.values.get(i.wrapping_sub(taps.start)).unwrap_or(&0.0)
            };
            let plain = |at: usize| {
                taps.iter()
                    .zip(index(at))
                    .map(|(t, i)| tap(t, i))
                    .product::<f64>()
            };
            let mut sums = vec![0.0; 1680];
            let gathered = level.run(|| {
                for (k, slab) in sums.chunks_mut(2 * 336).enumerate() {
                    numerics::dispatch!(simd => spread(simd, (&taps, 2.0), COUNTS, 2 * k, slab));
                }
                numerics::dispatch!(simd => gather(simd, &taps, COUNTS, &cells))
            });
            assert!((0..1680).all(|at| (sums[at] - 2.0 * plain(at)).abs() < 1e-15));
            assert!(
                (gathered - (0..1680).map(|at| plain(at) * cells[at]).sum::<f64>()).abs() < 1e-12
            );
        }
    }

    #[test]
    fn every_level_convolves_as_plain_loops_do() {
        let (cells, stencil) = (wave(1680), [0.1, -0.2, 0.3, 0.5, 0.3, -0.2, 0.1]);
        for (level, axis) in Level::available().flat_map(|l| (0..3).map(move |axis| (l, axis))) {
            let (out, stride) = (
                level.run(|| convolve(&cells, COUNTS, axis, &stencil)),
                [1, 56, 336][axis],
            );
            for (at, value) in out.iter().enumerate() {
                let inside =
                    (0..7).filter(|k| (3..COUNTS[axis] + 3).contains(&(index(at)[axis] + k)));
                let plain: f64 = inside
                    .map(|k| stencil[k] * cells[at + k * stride - 3 * stride])
                    .sum();
                assert!((value - plain).abs() < 1e-14);
            }
        }
    }
}
