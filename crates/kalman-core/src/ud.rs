//! The square-root form that takes no square roots: P = U D Uᵀ, with U a unit upper triangle and D
//! diagonal. It is the fastest robust form for a few states.
//!
//! Unlike the rest of the crate, this module lists its square matrices, of side `n`, by column.

use crate::Real;
use crate::exact::{subtract_scaled, unless_cancelled};
use crate::sqrt::gather;

/// `out = matrix · unit`, for a unit upper triangle, with what cancels set to zero.
#[inline(always)]
pub fn multiply_unit<T: Real>(n: usize, matrix: &[T], unit: &[T], out: &mut [T]) {
    for j in 0..n {
        let column = &mut out[j * n..][..n];
        column.copy_from_slice(&matrix[j * n..][..n]);
        for k in 0..j {
            subtract_scaled(column, -unit[j * n + k], &matrix[k * n..][..n]);
        }
    }
}

/// Thornton's weighted Gram–Schmidt: finds U and D with U D Uᵀ = A diag(weights) Aᵀ + B Bᵀ, where A is
/// `carried` and B is `noise`. Both are used up.
#[inline(always)]
pub fn orthogonalise<T: Real>(
    n: usize,
    (carried, weights): (&mut [T], &[T]),
    noise: &mut [T],
    unit: &mut [T],
    diagonal: &mut [T],
) {
    for j in (0..n).rev() {
        let column = &mut unit[j * n..][..n];
        column.fill(T::zero());
        for k in 0..n {
            let (a, b) = (&carried[k * n..][..n], &noise[k * n..][..n]);
            let (weighted, plain) = (weights[k] * a[j], b[j]);
            for i in 0..n {
                column[i] += weighted * a[i] + plain * b[i];
            }
        }
        diagonal[j] = column[j];
        let scale = reciprocal_or_zero(column[j]);
        column.iter_mut().for_each(|value| *value *= scale);
        if j > 0 {
            for k in 0..n {
                for source in [&mut carried[k * n..][..n], &mut noise[k * n..][..n]] {
                    let along = source[j];
                    subtract_scaled(&mut source[..j], along, column);
                }
            }
        }
        column[j..].fill(T::zero());
        column[j] = T::one();
    }
}

/// Whether some state is so nearly fixed by the later ones that what Gram–Schmidt left of its variance
/// may be rounding. That happens while a very vague start is being resolved.
#[inline(always)]
pub fn has_lost_digits<T: Real>(n: usize, unit: &[T], diagonal: &[T]) -> bool {
    // An sd of AGREEMENT has kept fewer than half of its digits.
    let (lost, mut has_lost) = (T::AGREEMENT * T::AGREEMENT, false);
    for i in 0..n - 1 {
        let mut explained = T::neg_zero();
        for k in i + 1..n {
            explained += unit[k * n + i] * unit[k * n + i] * diagonal[k];
        }
        has_lost |= (diagonal[i] > T::zero()) & (diagonal[i] < lost * explained);
    }
    has_lost
}

/// Finds the same U and D as [`orthogonalise`] by pivoted reflections, which are slower but keep every
/// source's digits. `array` holds the rows of [A √weights, B], from the last to the first, and is used up.
#[cold]
pub fn triangularise<T: Real>(array: &mut [T], unit: &mut [T], diagonal: &mut [T]) {
    let (n, mut next) = (diagonal.len(), 0);
    let width = array.len() / n;
    unit.fill(T::zero());
    for (row, j) in (0..n).rev().enumerate() {
        let (own, later) = array[row * width..].split_at_mut(width);
        let length = gather(own, later, next);
        (unit[j * (n + 1)], diagonal[j]) = (T::one(), length * length);
        if length != T::zero() {
            (0..j).for_each(|i| unit[j * n + i] = later[(j - 1 - i) * width + next] / length);
            next += 1;
        }
    }
}

#[inline(always)]
fn reciprocal_or_zero<T: Real>(variance: T) -> T {
    if variance < T::min_positive_value() {
        T::zero()
    } else {
        variance.recip()
    }
}

/// Bierman's update of U and D on h·x plus noise of variance `noise`. Leaves the gain in `gain`, and
/// returns the variance of the innovation.
#[inline(always)]
pub fn observe_factors<T: Real>(
    n: usize,
    unit: &mut [T],
    diagonal: &mut [T],
    h: &[T],
    noise: T,
    gain: &mut [T],
) -> T {
    gain.fill(T::zero());
    let (mut variance, mut precision) = (noise, reciprocal_or_zero(noise));
    for j in 0..n {
        let column = &mut unit[j * n..][..n];
        let (mut loading, mut size) = (h[j], h[j].abs());
        for i in 0..j {
            loading += h[i] * column[i];
            size += (h[i] * column[i]).abs();
        }
        // Without noise the least remnant would pin a whole direction, so the test is stricter.
        let is_remnant = noise == T::zero() && loading.abs() < T::KNOWN * size;
        let loading = if is_remnant {
            T::zero()
        } else {
            unless_cancelled(loading, size)
        };
        let cross = diagonal[j] * loading;
        let (before, correction) = (variance, loading * precision);
        variance += loading * cross;
        precision = reciprocal_or_zero(variance);
        if precision > T::zero() {
            diagonal[j] *= before * precision;
        }
        for i in 0..j {
            let old = column[i];
            column[i] = unless_cancelled(old - correction * gain[i], old.abs());
            gain[i] += cross * old;
        }
        gain[j] = cross;
    }
    gain.iter_mut().for_each(|value| *value *= precision);
    variance
}
