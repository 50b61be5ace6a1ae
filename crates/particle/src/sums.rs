//! Vectorised passes over the particles.

use nalgebra::DMatrix;
use numerics::simd::{lanes, prelude::*};

/// Weights below e to this power of the largest are taken as zero, which spares subnormal arithmetic.
const NEGLIGIBLE: f64 = -300.0;

/// Sums `K` terms over `N` columns of one length. A short last vector is padded with zeros.
#[inline(always)]
fn sum<S: Simd, const N: usize, const K: usize>(
    simd: S,
    columns: [&[f64]; N],
    terms: impl Fn([S::f64s; N]) -> [S::f64s; K],
) -> [f64; K] {
    let (len, width, zero) = (columns[0].len(), S::f64s::LEN, S::f64s::splat(simd, 0.0));
    let (mut totals, mut loaded) = ([zero; K], [zero; N]);
    for start in (0..len).step_by(width) {
        for (vector, column) in loaded.iter_mut().zip(columns) {
            *vector = if start + width <= len {
                S::f64s::from_slice(simd, &column[start..start + width])
            } else {
                let mut padded = zero;
                padded.as_mut_slice()[..len - start].copy_from_slice(&column[start..len]);
                padded
            };
        }
        for (total, term) in totals.iter_mut().zip(terms(loaded)) {
            *total += term;
        }
    }
    let mut sums = [0.0; K];
    for (sum, total) in sums.iter_mut().zip(totals) {
        *sum = total.reduce_sum();
    }
    sums
}

macro_rules! sum {
    ([$($column:ident),*] => $terms:expr) => {
        numerics::dispatch!(simd => sum(simd, [$($column),*], #[inline(always)] |[$($column),*]| $terms))
    };
}

/// Whether every value is finite.
pub(crate) fn all_finite(values: &[f64]) -> bool {
    sum!([values] => [values * 0.0]) == [0.0]
}

/// `Σ w (x − centre)`.
pub(crate) fn first_moment(w: &[f64], x: &[f64], centre: f64) -> f64 {
    sum!([w, x] => [w * (x - centre)])[0]
}

/// `Σ w (x − x_mean) (y − y_mean)`.
pub(crate) fn covariance(w: &[f64], (x, x_mean): (&[f64], f64), (y, y_mean): (&[f64], f64)) -> f64 {
    sum!([w, x, y] => [w * (x - x_mean) * (y - y_mean)])[0]
}

/// `Σ s²` and `Σ s⁴`, where `s = w (x − mean) unit`.
pub(crate) fn even_powers(w: &[f64], x: &[f64], mean: f64, unit: f64) -> [f64; 2] {
    sum!([w, x] => {
        let share = w * (x - mean) * unit;
        let square = share * share;
        [square, square * square]
    })
}

/// Scales the weights to sum to 1, writes them to `weights`, and returns the logarithm of what they
/// summed to and the effective sample size. `None` if all are zero.
pub(crate) fn normalise(log_weights: &mut [f64], weights: &mut [f64]) -> Option<(f64, f64)> {
    #[inline(always)]
    fn kernel<S: Simd>(
        simd: S,
        log_weights: &mut [f64],
        weights: &mut [f64],
    ) -> Option<(f64, f64)> {
        let chunks = log_weights.chunks_exact(S::f64s::LEN);
        let rest = chunks
            .remainder()
            .iter()
            .copied()
            .fold(f64::NEG_INFINITY, f64::max);
        let mut peaks = S::f64s::splat(simd, rest);
        for chunk in chunks {
            peaks = peaks.max(S::f64s::from_slice(simd, chunk));
        }
        let peak = peaks.as_slice().iter().copied().fold(rest, f64::max);
        if !peak.is_finite() {
            return None;
        }
        weights.copy_from_slice(log_weights);
        numerics::simd::map(
            simd,
            weights,
            #[inline(always)]
            |log_weight| {
                let fall = log_weight - peak;
                let weight = lanes::exp::<S>(fall.max(NEGLIGIBLE));
                fall.simd_gt(NEGLIGIBLE)
                    .select(weight, S::f64s::splat(simd, 0.0))
            },
        );
        let [total, squares] = sum(
            simd,
            [&*weights],
            #[inline(always)]
            |[w]| [w, w * w],
        );
        let (inverse, logarithm) = (total.recip(), total.ln());
        for (weight, log_weight) in weights.iter_mut().zip(log_weights) {
            *weight *= inverse;
            *log_weight = *log_weight - peak - logarithm;
        }
        Some((peak + logarithm, total * total / squares))
    }
    numerics::dispatch!(simd => kernel(simd, log_weights, weights))
}

/// `out += factor · matrix · input`, for `len` vectors stored by coordinate.
pub(crate) fn add_product(
    out: &mut [f64],
    factor: f64,
    matrix: &DMatrix<f64>,
    input: &[f64],
    len: usize,
) {
    numerics::dispatch!(_simd => {
        for (i, out) in out.chunks_exact_mut(len).enumerate() {
            for (j, input) in input.chunks_exact(len).enumerate().take(matrix.ncols()) {
                if matrix[(i, j)] != 0.0 {
                    kalman_core::dense::add_scaled(out, factor * matrix[(i, j)], input);
                }
            }
        }
    })
}

/// Subtracts ln(share + (1 − share) eʳ) from each log-weight, for its r in `log_ratios`, which are used up.
pub(crate) fn subtract_log_mixture(log_weights: &mut [f64], log_ratios: &mut [f64], share: f64) {
    #[inline(always)]
    fn kernel<S: Simd>(simd: S, log_ratios: &mut [f64], share: f64) {
        numerics::simd::map(
            simd,
            log_ratios,
            #[inline(always)]
            |ratio| {
                // Beyond this the share is lost in rounding, and the exponential could overflow.
                let capped = ratio.min(-NEGLIGIBLE);
                lanes::ln::<S>(lanes::exp::<S>(capped.max(NEGLIGIBLE)) * (1.0 - share) + share)
                    + (ratio - capped)
            },
        );
    }
    numerics::dispatch!(simd => kernel(simd, log_ratios, share));
    kalman_core::dense::add_scaled(log_weights, -1.0, log_ratios);
}

#[cfg(test)]
mod tests {
    use numerics::simd::Level;

    use super::*;

    #[test]
    fn every_level_agrees_with_plain_loops() {
        for level in Level::available() {
            for len in 1..30 {
                let x: Vec<f64> = (0..len).map(|i| f64::from(i).sin()).collect();
                let mut logs: Vec<f64> = x.iter().map(|x| 3.0 * x - 1000.0).collect();
                let total: f64 = x.iter().map(|x| (3.0 * x).exp()).sum();
                let plain = |term: &dyn Fn(f64, f64) -> f64| -> f64 {
                    x.iter()
                        .map(|&x| term((3.0 * x).exp() / total, x - 0.2))
                        .sum()
                };
                let mut w = x.clone();
                level.run(|| {
                    let (log_total, size) = normalise(&mut logs, &mut w).unwrap();
                    for (found, expected) in [
                        (log_total, total.ln() - 1000.0),
                        (size.recip(), plain(&|w, _| w * w)),
                        (first_moment(&w, &x, 0.2), plain(&|w, d| w * d)),
                        (
                            covariance(&w, (&x, 0.2), (&x, 0.2)),
                            plain(&|w, d| w * d * d),
                        ),
                        (
                            even_powers(&w, &x, 0.2, 2.0)[1],
                            plain(&|w, d| (2.0 * w * d).powi(4)),
                        ),
                    ] {
                        assert!((found - expected).abs() < 1e-12, "{found}, not {expected}");
                    }
                    let (mut mixed, mut product) = (vec![0.0; x.len()], vec![0.0; 2 * x.len()]);
                    subtract_log_mixture(&mut mixed, &mut x.clone(), 0.1);
                    add_product(
                        &mut product,
                        0.5,
                        &DMatrix::from_row_slice(2, 1, &[4.0, -2.0]),
                        &x,
                        x.len(),
                    );
                    for (i, value) in x.iter().enumerate() {
                        assert!((mixed[i] + (0.1 + 0.9 * value.exp()).ln()).abs() < 1e-14);
                        assert_eq!([product[i], product[x.len() + i]], [2.0 * value, -value]);
                    }
                    assert!(all_finite(&x) && !all_finite(&[&x[..], &[f64::INFINITY]].concat()));
                });
            }
        }
    }
}
