//! Small dense algebra on slices. Matrices are listed row by row.
//!
//! Everything is inlined, so that a constant size unrolls the loops.

use crate::Real;

/// The sum of products, as far as the shorter slice goes.
#[inline(always)]
pub fn dot<T: Real>(left: &[T], right: &[T]) -> T {
    // Adding to −0 changes nothing, so the first addition is compiled away.
    (left.iter().zip(right)).fold(T::neg_zero(), |sum, (&a, &b)| sum + a * b)
}

/// `sum += scale · vector`, as far as the shorter slice goes.
#[inline(always)]
pub fn add_scaled<T: Real>(sum: &mut [T], scale: T, vector: &[T]) {
    for (sum, &value) in sum.iter_mut().zip(vector) {
        *sum += scale * value;
    }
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
