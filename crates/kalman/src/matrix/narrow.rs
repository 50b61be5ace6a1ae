//! The kernels of [`kalman_core`] for up to four states, where a column is one vector and a
//! whole step stays in registers. Missing states are padded with zeros.

use kalman_core::Real;
use numerics::simd::{f64x4, prelude::*};

/// The most states that these kernels take.
pub(crate) const WIDTH: usize = 4;

type Matrix<S> = [f64x4<S>; WIDTH];

#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f64]) -> f64x4<S> {
    let mut padded = [0.0; WIDTH];
    padded[..values.len()].copy_from_slice(values);
    f64x4::from_slice(simd, &padded)
}

#[inline(always)]
fn load_matrix<S: Simd>(simd: S, n: usize, values: &[f64]) -> Matrix<S> {
    let mut columns = [f64x4::splat(simd, 0.0); WIDTH];
    for j in 0..n {
        columns[j] = load(simd, &values[j * n..][..n]);
    }
    columns
}

#[inline(always)]
fn store<S: Simd>(vector: f64x4<S>, out: &mut [f64]) {
    out.copy_from_slice(&vector.as_slice()[..out.len()]);
}

/// `value`, with zero wherever the size of `test` is below `limit`.
#[inline(always)]
fn unless_below<S: Simd>(value: f64x4<S>, test: f64x4<S>, limit: f64x4<S>) -> f64x4<S> {
    (test.abs().simd_lt(limit)).select(f64x4::splat(value.simd, 0.0), value)
}

/// `from − term`, with what cancels set to zero.
#[inline(always)]
fn subtract<S: Simd>(from: f64x4<S>, term: f64x4<S>) -> f64x4<S> {
    unless_below(from - term, from - term, from.abs() * f64::CANCELLED)
}

/// `value / variance`, or zero where there is no variance.
#[inline(always)]
fn divide<S: Simd>(value: f64x4<S>, variance: f64x4<S>) -> f64x4<S> {
    let least = f64x4::splat(value.simd, f64::MIN_POSITIVE);
    unless_below(value / variance, variance, least)
}

#[inline(always)]
fn total<S: Simd>([a, b, c, d]: Matrix<S>) -> f64x4<S> {
    (a + b) + (c + d)
}

/// Finds the `next` U and D, for which U D Uᵀ = F P Fᵀ + B Bᵀ. F is `matrix`, B is `noise`, and P has
/// the factors `unit` and `weights`.
#[inline(always)]
pub(crate) fn predict_factors<S: Simd>(
    simd: S,
    (matrix, noise): (&[f64], &[f64]),
    (unit, weights): (&[f64], &[f64]),
    next: (&mut [f64], &mut [f64]),
) {
    let n = weights.len();
    let matrix = load_matrix(simd, n, matrix);
    let mut sources = Sources {
        carried: matrix,
        weights: load(simd, weights),
        noise: load_matrix(simd, n, noise),
    };
    for j in 1..n {
        for k in 0..j {
            sources.carried[j] = subtract(sources.carried[j], matrix[k] * -unit[j * n + k]);
        }
    }
    let mut diagonal = [0.0; WIDTH];
    sources.take_row::<3>(n, next.0, &mut diagonal);
    sources.take_row::<2>(n, next.0, &mut diagonal);
    sources.take_row::<1>(n, next.0, &mut diagonal);
    sources.take_row::<0>(n, next.0, &mut diagonal);
    store(load(simd, &diagonal), next.1);
}

/// The columns that Gram–Schmidt has still to account for.
struct Sources<S: Simd> {
    carried: Matrix<S>,
    weights: f64x4<S>,
    noise: Matrix<S>,
}

impl<S: Simd> Sources<S> {
    /// Writes column `J` of U and D, and takes row `J` out of the rows above it.
    #[inline(always)]
    fn take_row<const J: usize>(&mut self, n: usize, unit: &mut [f64], diagonal: &mut [f64]) {
        if J >= n {
            return;
        }
        let simd = self.weights.simd;
        let mut terms = [f64x4::splat(simd, 0.0); WIDTH];
        for (k, term) in terms.iter_mut().enumerate().take(n) {
            let (a, b) = (self.carried[k], self.noise[k]);
            *term = a * self.weights[k] * a[J] + b * b[J];
        }
        let products = total(terms);
        diagonal[J] = products[J];
        let column = divide(products, f64x4::splat(simd, products[J]));
        for k in 0..n {
            let (a, b) = (self.carried[k], self.noise[k]);
            self.carried[k] = subtract(a, column * a[J]);
            self.noise[k] = subtract(b, column * b[J]);
        }
        let mut triangle = [0.0; WIDTH];
        triangle[..J].copy_from_slice(&column.as_slice()[..J]);
        triangle[J] = 1.0;
        store(load(simd, &triangle), &mut unit[J * n..][..n]);
    }
}

/// As [`observe_factors`](kalman_core::ud::observe_factors).
#[inline(always)]
pub(crate) fn observe_factors<S: Simd>(
    simd: S,
    (unit, diagonal): (&mut [f64], &mut [f64]),
    h: &[f64],
    noise: f64,
    gain: &mut [f64],
) -> f64 {
    let (n, zero) = (diagonal.len(), f64x4::splat(simd, 0.0));
    let (columns, weights) = (load_matrix(simd, n, unit), load(simd, diagonal));
    let (mut terms, mut sizes) = ([zero; WIDTH], [zero; WIDTH]);
    for i in 0..n {
        let mut row = [0.0; WIDTH];
        row[i] = 1.0;
        for j in i + 1..n {
            row[j] = columns[j][i];
        }
        terms[i] = load(simd, &row) * h[i];
        sizes[i] = terms[i].abs();
    }
    let limit = total(sizes)
        * if noise == 0.0 {
            f64::KNOWN
        } else {
            f64::CANCELLED
        };
    let loadings = unless_below(total(terms), total(terms), limit);
    let cross = weights * loadings;
    let shares = cross * loadings;
    let mut variances = [noise; WIDTH + 1];
    for j in 0..WIDTH {
        variances[j + 1] = variances[j] + shares[j];
    }
    let (before, after) = (load(simd, &variances[..WIDTH]), load(simd, &variances[1..]));
    let is_silent = after.simd_lt(f64::MIN_POSITIVE);
    store(
        is_silent.select(weights, weights * (before / after)),
        diagonal,
    );
    let (corrections, mut sum) = (divide(loadings, before), zero);
    for j in 0..n {
        if j > 0 {
            store(
                subtract(columns[j], sum * corrections[j]),
                &mut unit[j * n..][..n],
            );
        }
        sum += columns[j] * cross[j];
    }
    store(divide(sum, f64x4::splat(simd, variances[WIDTH])), gain);
    variances[WIDTH]
}

/// `matrix · vector`, for the first `n` columns.
#[inline(always)]
fn apply<S: Simd>(n: usize, matrix: Matrix<S>, vector: impl Fn(usize) -> f64) -> f64x4<S> {
    let mut terms = [f64x4::splat(matrix[0].simd, -0.0); WIDTH];
    for k in 0..n {
        terms[k] = matrix[k] * vector(k);
    }
    total(terms)
}

/// `out = offset + matrix · mean`.
#[inline(always)]
pub(crate) fn predict_mean<S: Simd>(
    simd: S,
    matrix: &[f64],
    offset: &[f64],
    mean: &[f64],
    out: &mut [f64],
) {
    let n = mean.len();
    let moved = apply(n, load_matrix(simd, n, matrix), |k| mean[k]);
    store(moved + load(simd, offset), out);
}

/// `out = matrix · covariance · matrixᵀ + noise`, made exactly symmetric.
#[inline(always)]
pub(crate) fn sandwich<S: Simd>(
    simd: S,
    n: usize,
    (matrix, noise): (&[f64], &[f64]),
    covariance: &[f64],
    out: &mut [f64],
) {
    let (slope, mut sums) = (load_matrix(simd, n, matrix), load_matrix(simd, n, noise));
    let mut product = slope;
    for j in 0..n {
        product[j] = apply(n, slope, |k| covariance[j * n + k]);
    }
    for j in 0..n {
        sums[j] += apply(n, product, |k| matrix[k * n + j]);
    }
    for j in 0..n {
        let mut column = [0.0; WIDTH];
        for i in 0..n {
            column[i] = sums[i.min(j)][i.max(j)];
        }
        store(load(simd, &column), &mut out[j * n..][..n]);
    }
}

/// As [`kalman_core::covariance::observe`], but for the mean. Leaves the gain in `gain`.
#[inline(always)]
pub(crate) fn observe_covariance<S: Simd>(
    simd: S,
    covariance: &mut [f64],
    h: &[f64],
    noise: f64,
    gain: &mut [f64],
) -> f64 {
    let n = h.len();
    let columns = load_matrix(simd, n, covariance);
    let cross = apply(n, columns, |k| h[k]);
    let shares = cross * load(simd, h);
    let variance = (shares[0] + shares[1]) + (shares[2] + shares[3]) + noise;
    let ratios = cross / variance;
    for j in 0..n {
        store(
            columns[j] - ratios * cross[j],
            &mut covariance[j * n..][..n],
        );
    }
    store(ratios, gain);
    variance
}

/// `mean += innovation · gain`.
#[inline(always)]
pub(crate) fn shift<S: Simd>(simd: S, mean: &mut [f64], innovation: f64, gain: &[f64]) {
    store(load(simd, mean) + load(simd, gain) * innovation, mean);
}
