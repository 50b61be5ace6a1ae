//! Small dense algebra on slices. Matrices are listed row by row.
//!
//! Everything is inlined, so that a constant size unrolls the loops.

use crate::Real;

/// Loops run over this many values at once, which the compiler turns into one vector. Rows whose length
/// is a multiple of it are the fastest.
pub const LANES: usize = 4;

/// The sum of products, as far as the shorter slice goes.
#[inline(always)]
pub fn dot<T: Real>(left: &[T], right: &[T]) -> T {
    let len = left.len().min(right.len());
    let (left, left_rest) = left[..len].as_chunks::<LANES>();
    let (right, right_rest) = right[..len].as_chunks::<LANES>();
    // Adding to −0 changes nothing, so the first additions are compiled away.
    let mut sums = [T::neg_zero(); LANES];
    for (a, b) in left.iter().zip(right) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    (left_rest.iter().zip(right_rest)).fold(sum, |sum, (&a, &b)| sum + a * b)
}

/// Replaces each value by `change(value, other)`, as far as the shorter slice goes.
#[inline(always)]
pub(crate) fn update<T: Real>(values: &mut [T], others: &[T], change: impl Fn(T, T) -> T) {
    let len = values.len().min(others.len());
    let (values, values_rest) = values[..len].as_chunks_mut::<LANES>();
    let (others, others_rest) = others[..len].as_chunks::<LANES>();
    for (values, &[e, f, g, h]) in values.iter_mut().zip(others) {
        let [a, b, c, d] = *values;
        *values = [change(a, e), change(b, f), change(c, g), change(d, h)];
    }
    for (value, &other) in values_rest.iter_mut().zip(others_rest) {
        *value = change(*value, other);
    }
}

/// `sum += scale · vector`, as far as the shorter slice goes.
#[inline(always)]
pub fn add_scaled<T: Real>(sum: &mut [T], scale: T, vector: &[T]) {
    update(sum, vector, |sum, value| sum + scale * value);
}

/// `out = matrix · vector`.
#[inline(always)]
pub fn multiply<T: Real>(matrix: &[T], vector: &[T], out: &mut [T]) {
    let width = vector.len();
    for (i, out) in out.iter_mut().enumerate() {
        *out = dot(&matrix[i * width..][..width], vector);
    }
}

/// `out = matrixᵀ · vector`.
#[inline(always)]
pub fn multiply_transposed<T: Real>(matrix: &[T], vector: &[T], out: &mut [T]) {
    let width = out.len();
    out.fill(T::neg_zero());
    for (i, &scale) in vector.iter().enumerate() {
        add_scaled(out, scale, &matrix[i * width..][..width]);
    }
}

/// `out = factor · factorᵀ`, for a factor of `n` rows and any width.
#[inline(always)]
pub fn square<T: Real>(factor: &[T], n: usize, out: &mut [T]) {
    let width = factor.len().checked_div(n).unwrap_or(0);
    for i in 0..n {
        for j in 0..=i {
            let element = dot(&factor[i * width..][..width], &factor[j * width..][..width]);
            (out[i * n + j], out[j * n + i]) = (element, element);
        }
    }
}

/// Whether no value is infinite or NaN. It has no early exit, so that it vectorises.
#[inline(always)]
pub fn is_finite<T: Real>(values: &[T]) -> bool {
    (values.iter()).fold(true, |is_finite, value| is_finite & value.is_finite())
}
