//! The storage and the vector loops of [`Columns`](super::Columns).

use std::ops::{Deref, DerefMut, Range};

use numerics::simd::prelude::*;

/// Columns are padded with zeros to a multiple of this, so that kernels have no scalar tail.
pub(crate) const LANES: usize = 8;

/// Where a column starts, and its coefficient.
pub(crate) type Term = (usize, f64);

/// A sum this much smaller than its terms is their rounding, and is set to zero. Left in place, it
/// would pass for information about a vague direction, or for noise in an exact one.
pub(crate) const CANCELLED: f64 = 128.0 * f64::EPSILON;

/// `sum`, unless it is only the rounding of terms of this `size`. An overflow is passed on.
#[inline(always)]
pub(crate) fn unless_cancelled(sum: f64, size: f64) -> f64 {
    if sum.abs() < CANCELLED * size {
        0.0
    } else {
        sum
    }
}

/// Values that start on a cache line after each `reset`, so that no vector straddles two.
#[derive(Clone, Debug, Default)]
pub(crate) struct Aligned {
    buffer: Vec<f64>,
    start: usize,
}

impl Aligned {
    #[inline]
    pub(crate) fn reset(&mut self, len: usize) {
        self.buffer.clear();
        self.buffer.reserve(LANES + len);
        self.start = (self.buffer.as_ptr().addr() / size_of::<f64>()).wrapping_neg() % LANES;
        self.resize(len);
    }

    /// Drops values, or appends zeros.
    #[inline]
    pub(crate) fn resize(&mut self, len: usize) {
        // With room for any start, realigning never moves the buffer again.
        (self.buffer).reserve((LANES + len).saturating_sub(self.buffer.len()));
        self.buffer.resize(self.start + len, 0.0);
    }
}

impl Deref for Aligned {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        &self.buffer[self.start..]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.buffer[self.start..]
    }
}

impl PartialEq for Aligned {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

/// Runs `$kernel::<S, COUNT>(simd, at, ..)` over a range of rows, on several vectors at a time so that
/// their sums overlap.
macro_rules! in_blocks {
    ($simd:ident, $rows:expr, $kernel:ident($($argument:expr),*)) => {{
        let (Range { start, end }, width) = ($rows, S::f64s::LEN);
        let mut at = start - start % width;
        while at + 3 * width < end {
            $kernel::<S, 4>($simd, at, $($argument),*);
            at += 4 * width;
        }
        match end.saturating_sub(at).div_ceil(width) {
            3 => $kernel::<S, 3>($simd, at, $($argument),*),
            2 => $kernel::<S, 2>($simd, at, $($argument),*),
            1 => $kernel::<S, 1>($simd, at, $($argument),*),
            _ => {}
        }
    }};
}

#[inline(always)]
fn load<S: Simd, const COUNT: usize>(simd: S, values: &[f64], start: usize) -> [S::f64s; COUNT] {
    let (mut block, width) = ([S::f64s::splat(simd, 0.0); COUNT], S::f64s::LEN);
    let values = &values[start..start + COUNT * width];
    for (vector, chunk) in block.iter_mut().zip(values.chunks_exact(width)) {
        *vector = S::f64s::from_slice(simd, chunk);
    }
    block
}

#[inline(always)]
fn store<S: Simd, const COUNT: usize>(block: [S::f64s; COUNT], values: &mut [f64], start: usize) {
    let values = &mut values[start..start + COUNT * S::f64s::LEN];
    for (vector, chunk) in block.iter().zip(values.chunks_exact_mut(S::f64s::LEN)) {
        vector.store_slice(chunk);
    }
}

#[inline(always)]
fn cleaned<S: Simd>(simd: S, sum: S::f64s, size: S::f64s) -> S::f64s {
    (sum.abs().simd_lt(size * CANCELLED)).select(S::f64s::splat(simd, 0.0), sum)
}

/// Adds the `terms` of `values` to the column `totals`, at least in `rows`. What cancels is set to zero.
#[inline(always)]
pub(crate) fn combine<S: Simd>(
    simd: S,
    rows: Range<usize>,
    totals: &mut [f64],
    values: &[f64],
    terms: &[Term],
) {
    in_blocks!(simd, rows, combine_block(totals, values, terms));
}

#[inline(always)]
fn combine_block<S: Simd, const COUNT: usize>(
    simd: S,
    at: usize,
    totals: &mut [f64],
    values: &[f64],
    terms: &[Term],
) {
    let mut sums = load::<S, COUNT>(simd, totals, at);
    let mut sizes = [S::f64s::splat(simd, 0.0); COUNT];
    for &(start, factor) in terms {
        let block = load::<S, COUNT>(simd, values, start + at);
        for i in 0..COUNT {
            sums[i] += block[i] * factor;
            sizes[i] += (block[i] * factor).abs();
        }
    }
    for i in 0..COUNT {
        sums[i] = cleaned(simd, sums[i], sizes[i]);
    }
    store::<S, COUNT>(sums, totals, at);
}

/// Reflects the direction (1, coefficients of `terms`), of length `norm`, into the column at `pivot`,
/// at least in `rows`.
#[inline(always)]
pub(crate) fn reflect<S: Simd>(
    simd: S,
    rows: Range<usize>,
    values: &mut [f64],
    pivot: usize,
    terms: &[Term],
    norm: f64,
) {
    let scales = [norm.recip(), (norm + 1.0).recip()];
    in_blocks!(simd, rows, reflect_block(values, pivot, terms, scales));
}

#[inline(always)]
fn reflect_block<S: Simd, const COUNT: usize>(
    simd: S,
    at: usize,
    values: &mut [f64],
    pivot: usize,
    terms: &[Term],
    [shrink, share]: [f64; 2],
) {
    let mut common = load::<S, COUNT>(simd, values, pivot + at);
    let mut gathered = common;
    for &(start, ratio) in terms {
        let block = load::<S, COUNT>(simd, values, start + at);
        for i in 0..COUNT {
            gathered[i] += block[i] * ratio;
        }
    }
    for i in 0..COUNT {
        gathered[i] *= shrink;
        common[i] = (gathered[i] + common[i]) * share;
    }
    store::<S, COUNT>(gathered, values, pivot + at);
    for &(start, ratio) in terms {
        let mut block = load::<S, COUNT>(simd, values, start + at);
        for i in 0..COUNT {
            block[i] = cleaned(simd, block[i] - common[i] * ratio, block[i].abs());
        }
        store::<S, COUNT>(block, values, start + at);
    }
}
