//! Walking slices a vector at a time.

use numerics::simd::prelude::*;

/// Every array has a multiple of this many values, the lanes of the widest vector.
pub(crate) const LANES: usize = 8;

/// Makes `values` hold `len` zeros.
#[inline]
pub(crate) fn zero(values: &mut Vec<f64>, len: usize) -> &mut [f64] {
    values.clear();
    values.resize(len, 0.0);
    values
}

#[inline(always)]
pub(crate) fn load<S: Simd>(simd: S, values: &[f64], start: usize) -> S::f64s {
    S::f64s::from_slice(simd, &values[start..start + S::f64s::LEN])
}

#[inline(always)]
pub(crate) fn store<S: Simd>(_: S, vector: S::f64s, values: &mut [f64], start: usize) {
    vector.store_slice(&mut values[start..start + S::f64s::LEN]);
}

#[inline(always)]
pub(crate) fn splat<S: Simd>(simd: S, value: f64) -> S::f64s {
    S::f64s::splat(simd, value)
}

/// 0, 1, 2, … across the lanes.
#[inline(always)]
pub(crate) fn indices<S: Simd>(simd: S) -> S::f64s {
    load(simd, &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0], 0)
}

/// 1 in the even lanes and −1 in the odd ones.
#[inline(always)]
pub(crate) fn signs<S: Simd>(simd: S) -> S::f64s {
    load(simd, &[1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0], 0)
}

/// The sum of the even lanes less that of the odd ones.
#[inline(always)]
pub(crate) fn alternating_sum<S: Simd>(simd: S, vector: S::f64s) -> f64 {
    (vector * signs(simd)).reduce_sum()
}

/// Writes the sum of each vector's lanes. Adding them side by side takes a third of the shuffles.
#[inline(always)]
pub(crate) fn store_sums<S: Simd>(simd: S, mut vectors: [S::f64s; LANES], out: &mut [f64]) {
    for round in 1..=S::f64s::LEN.ilog2() {
        for pair in 0..LANES >> round {
            let (left, right) = (vectors[2 * pair], vectors[2 * pair + 1]);
            vectors[pair] = left.unzip_low(right) + left.unzip_high(right);
        }
    }
    for start in starts(simd, LANES) {
        store(simd, vectors[start / S::f64s::LEN], out, start);
    }
}

/// The values from `start` on, and by how much each exceeds the one before it and the one after.
#[inline(always)]
pub(crate) fn neighbourhood<S: Simd>(
    simd: S,
    values: &[f64],
    start: usize,
) -> (S::f64s, S::f64s, S::f64s) {
    let middle = load(simd, values, start);
    (
        middle,
        middle - load(simd, values, start - 1),
        middle - load(simd, values, start + 1),
    )
}

/// The start of each vector in `len` values.
#[inline(always)]
pub(crate) fn starts<S: Simd>(_: S, len: usize) -> impl Iterator<Item = usize> {
    (0..len / S::f64s::LEN).map(|vector| vector * S::f64s::LEN)
}
