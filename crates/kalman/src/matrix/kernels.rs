//! The arithmetic of a step, on square matrices of side `n` stored by column.
//!
//! Everything is inlined, so that a fixed size unrolls the loops.

use crate::root::{Columns, KNOWN, Terms, unless_cancelled};

/// `out += matrix · vector`.
#[inline(always)]
pub(crate) fn add_product(n: usize, matrix: &[f64], vector: &[f64], out: &mut [f64]) {
    for k in 0..n {
        add_multiple(&mut out[..n], vector[k], &matrix[k * n..][..n]);
    }
}

#[inline(always)]
pub(crate) fn add_multiple(out: &mut [f64], factor: f64, values: &[f64]) {
    for (sum, value) in out.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

#[inline(always)]
pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// `out = left · right`.
#[inline(always)]
pub(crate) fn multiply(n: usize, left: &[f64], right: &[f64], out: &mut [f64]) {
    for j in 0..n {
        let column = &mut out[j * n..][..n];
        column.fill(-0.0);
        add_product(n, left, &right[j * n..][..n], column);
    }
}

/// `out = product · matrixᵀ + noise`, which is known to be symmetric and is made exactly so.
#[inline(always)]
pub(crate) fn finish_sandwich(
    n: usize,
    product: &[f64],
    matrix: &[f64],
    noise: &[f64],
    out: &mut [f64],
) {
    for j in 0..n {
        let column = &mut out[j * n..][..n];
        column.copy_from_slice(&noise[j * n..][..n]);
        for k in 0..n {
            add_multiple(column, matrix[k * n + j], &product[k * n..][..n]);
        }
    }
    for j in 0..n {
        for i in 0..j {
            out[j * n + i] = out[i * n + j];
        }
    }
}

/// Conditions a covariance P on h·x plus noise of variance `noise`. Leaves the gain in `gain`, and
/// returns the variance of the innovation.
#[inline(always)]
pub(crate) fn observe_covariance(
    n: usize,
    covariance: &mut [f64],
    h: &[f64],
    noise: f64,
    gain: &mut [f64],
    cross: &mut [f64],
) -> f64 {
    cross.fill(-0.0);
    add_product(n, covariance, h, cross);
    let variance = dot(h, cross) + noise;
    let precision = variance.recip();
    for i in 0..n {
        gain[i] = cross[i] * precision;
    }
    for j in 0..n {
        add_multiple(&mut covariance[j * n..][..n], -cross[j], gain);
    }
    variance
}

/// `out = matrix · unit`, for a unit upper triangle, with what cancels set to zero.
#[inline(always)]
pub(crate) fn multiply_unit(n: usize, matrix: &[f64], unit: &[f64], out: &mut [f64]) {
    for j in 0..n {
        let column = &mut out[j * n..][..n];
        column.copy_from_slice(&matrix[j * n..][..n]);
        for k in 0..j {
            subtract_multiple(column, -unit[j * n + k], &matrix[k * n..][..n]);
        }
    }
}

#[inline(always)]
fn subtract_multiple(out: &mut [f64], factor: f64, values: &[f64]) {
    for (rest, value) in out.iter_mut().zip(values) {
        *rest = unless_cancelled(*rest - factor * value, rest.abs());
    }
}

/// Thornton's weighted Gram–Schmidt: finds U and D with U D Uᵀ = A diag(weights) Aᵀ + B Bᵀ, where A is
/// `carried` and B is `noise`. Both are used up.
#[inline(always)]
pub(crate) fn orthogonalise(
    n: usize,
    (carried, weights): (&mut [f64], &[f64]),
    noise: &mut [f64],
    unit: &mut [f64],
    diagonal: &mut [f64],
) {
    for j in (0..n).rev() {
        let column = &mut unit[j * n..][..n];
        column.fill(0.0);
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
                    subtract_multiple(&mut source[..j], along, column);
                }
            }
        }
        column[j..].fill(0.0);
        column[j] = 1.0;
    }
}

/// Whether some state is so nearly fixed by the later ones that what Gram–Schmidt left of its variance
/// may be rounding. That happens while a very vague start is being resolved.
#[inline(always)]
pub(crate) fn has_lost_digits(n: usize, unit: &[f64], diagonal: &[f64]) -> bool {
    let mut has_lost = false;
    for i in 0..n - 1 {
        let mut explained = -0.0;
        for k in i + 1..n {
            explained += unit[k * n + i] * unit[k * n + i] * diagonal[k];
        }
        has_lost |= (diagonal[i] > 0.0) & (diagonal[i] < 1e-18 * explained);
    }
    has_lost
}

/// The predicted U and D by pivoted reflections, which are slower but keep every source's digits.
#[cold]
pub(crate) fn predict_by_reflections(
    matrix: &[f64],
    unit: &[f64],
    diagonal: &[f64],
    noise: &[f64],
) -> (Vec<f64>, Vec<f64>) {
    let (n, terms) = (diagonal.len(), &mut Terms::default());
    let [mut slope, mut factor, mut array] = [n, n, 2 * n].map(|width| Columns::zeros(n, width));
    // With its rows reversed, a lower triangle is an upper one.
    for (i, j) in (0..n * n).map(|at| (at % n, at / n)) {
        slope[(n - 1 - i, j)] = matrix[j * n + i];
        factor[(i, j)] = unit[j * n + i] * diagonal[j].sqrt();
        array[(n - 1 - i, n + j)] = noise[j * n + i];
    }
    array.add_product(&slope, &factor, terms);
    let (mut unit, mut diagonal, mut next) = (vec![0.0; n * n], vec![0.0; n], 0);
    for (row, j) in (0..n).rev().enumerate() {
        unit[j * (n + 1)] = 1.0;
        if array.triangularise(row..row + 1, next, terms) > next {
            let column = array.column(next);
            (0..j).for_each(|i| unit[j * n + i] = column[n - 1 - i] / column[row]);
            diagonal[j] = column[row].powi(2);
            next += 1;
        }
    }
    (unit, diagonal)
}

#[inline(always)]
fn reciprocal_or_zero(variance: f64) -> f64 {
    if variance < f64::MIN_POSITIVE {
        0.0
    } else {
        variance.recip()
    }
}

/// Bierman's update of U and D on h·x plus noise of variance `noise`. Leaves the gain in `gain`, and
/// returns the variance of the innovation.
#[inline(always)]
pub(crate) fn observe_factors(
    n: usize,
    unit: &mut [f64],
    diagonal: &mut [f64],
    h: &[f64],
    noise: f64,
    gain: &mut [f64],
) -> f64 {
    gain.fill(0.0);
    let (mut variance, mut precision) = (noise, reciprocal_or_zero(noise));
    for j in 0..n {
        let column = &mut unit[j * n..][..n];
        let (mut loading, mut size) = (h[j], h[j].abs());
        for i in 0..j {
            loading += h[i] * column[i];
            size += (h[i] * column[i]).abs();
        }
        // Without noise the least remnant would pin a whole direction, so the test is stricter.
        let is_remnant = noise == 0.0 && loading.abs() < KNOWN * size;
        let loading = if is_remnant {
            0.0
        } else {
            unless_cancelled(loading, size)
        };
        let cross = diagonal[j] * loading;
        let (before, correction) = (variance, loading * precision);
        variance += loading * cross;
        precision = reciprocal_or_zero(variance);
        if precision > 0.0 {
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
