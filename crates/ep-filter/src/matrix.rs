//! The few matrix operations that `kalman-core` does not offer. Matrices are listed row by row.

use kalman_core::dense::{add_scaled, dot};
use state_space::{ErrorKind, Result, factor_semidefinite};

/// A pivot that is a smaller share of its variance is rounding.
const LEAST_PIVOT_SHARE: f64 = 1e-11;

/// A square matrix without its zeros. Seasons and trends have two elements a row.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sparse {
    starts: Vec<usize>,
    elements: Vec<(usize, f64)>,
}

impl Sparse {
    pub(crate) fn new(n: usize, element: impl Fn(usize, usize) -> f64) -> Self {
        let (mut starts, mut elements) = (vec![0], Vec::new());
        for i in 0..n {
            let row = (0..n).map(|j| (j, element(i, j)));
            elements.extend(row.filter(|(_, value)| *value != 0.0));
            starts.push(elements.len());
        }
        Self { starts, elements }
    }

    pub(crate) fn size(&self) -> usize {
        self.starts.len() - 1
    }

    pub(crate) fn element_count(&self) -> usize {
        self.elements.len()
    }

    #[inline]
    pub(crate) fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> + '_ {
        (self.elements[self.starts[i]..self.starts[i + 1]].iter()).copied()
    }

    #[inline]
    pub(crate) fn apply(&self, vector: &[f64], out: &mut [f64]) {
        for (i, out) in out.iter_mut().enumerate() {
            *out = self.row(i).map(|(j, value)| value * vector[j]).sum();
        }
    }

    /// The product with a matrix of any width.
    pub(crate) fn times(&self, right: &[f64]) -> Vec<f64> {
        let width = right.len() / self.size();
        let mut out = vec![0.0; right.len()];
        for (i, out) in out.chunks_exact_mut(width.max(1)).enumerate() {
            for (j, value) in self.row(i) {
                add_scaled(out, value, &right[j * width..]);
            }
        }
        out
    }
}

/// The product of `left`, which has `rows` rows, and `right`, which has `columns` columns.
///
/// With a dozen rows, nalgebra's product spends more time on packing than on multiplying.
pub(crate) fn product(left: &[f64], right: &[f64], rows: usize, columns: usize) -> Vec<f64> {
    /// So many sums stay in registers.
    const BLOCK: usize = 32;
    let mut out = vec![0.0; rows * columns];
    if out.is_empty() || left.is_empty() {
        return out;
    }
    let (inner, whole) = (left.len() / rows, columns / BLOCK * BLOCK);
    numerics::dispatch!(_simd => {
        for first in (0..whole).step_by(BLOCK) {
            for i in 0..rows {
                let mut sums = [0.0; BLOCK];
                for k in 0..inner {
                    add_scaled(&mut sums, left[i * inner + k], &right[k * columns + first..][..BLOCK]);
                }
                out[i * columns + first..][..BLOCK].copy_from_slice(&sums);
            }
        }
        for i in 0..rows {
            for k in 0..inner {
                let sums = &mut out[i * columns..][whole..columns];
                add_scaled(sums, left[i * inner + k], &right[k * columns + whole..]);
            }
        }
    });
    out
}

/// `left · rightᵀ` for matrices of `n` long rows, where that product is known to be symmetric.
pub(crate) fn symmetric_product(left: &[f64], right: &[f64], n: usize) -> Vec<f64> {
    const LANES: usize = 16;
    let (mut out, width) = (vec![0.0; n * n], left.len() / n);
    numerics::dispatch!(_simd => {
        for i in 0..n {
            for j in 0..=i {
                let (left, left_rest) = left[i * width..][..width].as_chunks::<LANES>();
                let (right, right_rest) = right[j * width..][..width].as_chunks::<LANES>();
                let mut sums = [0.0; LANES];
                for (left, right) in left.iter().zip(right) {
                    for lane in 0..LANES {
                        sums[lane] += left[lane] * right[lane];
                    }
                }
                let sum = sums.iter().sum::<f64>() + dot(left_rest, right_rest);
                (out[i * n + j], out[j * n + i]) = (sum, sum);
            }
        }
    });
    out
}

/// The transpose of a matrix with so many rows.
pub(crate) fn transposed(matrix: &[f64], rows: usize) -> Vec<f64> {
    let columns = matrix.len().checked_div(rows).unwrap_or(0);
    let mut out = Vec::with_capacity(matrix.len());
    for j in 0..columns {
        out.extend(matrix[j..].iter().step_by(columns));
    }
    out
}

/// A Cholesky factor with pivoting, of a matrix that may be singular.
#[derive(Clone, Debug)]
pub(crate) struct Cholesky {
    factor: Vec<f64>,
    pivots: Vec<usize>,
    rank: usize,
}

impl Cholesky {
    /// `None` unless the matrix is positive semidefinite.
    pub(crate) fn new(matrix: &[f64], n: usize) -> Option<Self> {
        let (mut factor, mut pivots) = (vec![0.0; n * n], vec![0; n]);
        let rank = factor_semidefinite(matrix, &mut factor, &mut pivots)?;
        Some(Self {
            factor,
            pivots,
            rank,
        })
    }

    /// The factor of a covariance that rounding may have pushed just below semidefinite.
    pub(crate) fn of_covariance(covariance: &[f64], n: usize) -> Result<Self> {
        let attempt = |inflation: f64| {
            let element = |at: usize| {
                let (i, j) = (at / n, at % n);
                if covariance[i * (n + 1)] <= 0.0 || covariance[j * (n + 1)] <= 0.0 {
                    return 0.0;
                }
                let gain = if i == j { 1.0 + inflation } else { 1.0 };
                gain * covariance[at].midpoint(covariance[j * n + i])
            };
            Self::new(&(0..n * n).map(element).collect::<Vec<_>>(), n)
        };
        let quantity = "the state's covariance";
        ([0.0, 1e-9, 1e-6].into_iter().find_map(attempt))
            .ok_or_else(|| ErrorKind::NotSemidefinite { quantity }.into())
    }

    /// Forgets the directions that only rounding has made.
    pub(crate) fn truncated(mut self, matrix: &[f64]) -> Self {
        let n = self.pivots.len();
        let is_real = |&j: &usize| {
            self.pivot(j).powi(2) > LEAST_PIVOT_SHARE * matrix[self.pivots[j] * (n + 1)]
        };
        self.rank = (0..self.rank).take_while(is_real).count();
        self
    }

    pub(crate) fn rank(&self) -> usize {
        self.rank
    }

    /// The rows of the matrix that the others determine.
    pub(crate) fn dependent_rows(&self) -> &[usize] {
        &self.pivots[self.rank..]
    }

    /// Half the logarithm of the determinant of the independent rows and columns.
    pub(crate) fn half_log_determinant(&self) -> f64 {
        (0..self.rank).map(|j| self.pivot(j).ln()).sum()
    }

    /// Lᵀ, with `rank` rows.
    pub(crate) fn root(&self) -> Vec<f64> {
        let n = self.pivots.len();
        let mut root = transposed(&self.factor, n);
        root.truncate(self.rank * n);
        root
    }

    /// L⁻¹ times the independent rows of `right`. The result has `rank` rows.
    pub(crate) fn whiten(&self, right: &[f64]) -> Vec<f64> {
        let n = self.pivots.len();
        let width = right.len().checked_div(n).unwrap_or(0);
        let mut out = Vec::with_capacity(self.rank * width);
        for (j, &row) in self.pivots[..self.rank].iter().enumerate() {
            out.extend_from_slice(&right[row * width..][..width]);
            let (done, last) = out.split_at_mut(j * width);
            for k in 0..j {
                add_scaled(last, -self.factor[row * n + k], &done[k * width..]);
            }
            let scale = self.pivot(j).recip();
            last.iter_mut().for_each(|value| *value *= scale);
        }
        out
    }

    /// A solution X of L Lᵀ X = `right`, which is zero in the dependent rows.
    pub(crate) fn solve(&self, right: &[f64]) -> Vec<f64> {
        let n = self.pivots.len();
        let width = right.len().checked_div(n).unwrap_or(0);
        let (mut white, mut out) = (self.whiten(right), vec![0.0; right.len()]);
        for (j, &row) in self.pivots[..self.rank].iter().enumerate().rev() {
            let solved = &mut out[row * width..][..width];
            add_scaled(solved, self.pivot(j).recip(), &white[j * width..]);
            for k in 0..j {
                add_scaled(&mut white[k * width..], -self.factor[row * n + k], solved);
            }
        }
        out
    }

    fn pivot(&self, j: usize) -> f64 {
        self.factor[self.pivots[j] * self.pivots.len() + j]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_match_plain_sums_at_any_width() {
        for width in [1, 15, 32, 77] {
            let wave = |count: usize, step: f64| {
                (0..count)
                    .map(|k| (k as f64 * step).sin())
                    .collect::<Vec<_>>()
            };
            let (left, right) = (wave(2 * 3, 0.7), wave(3 * width, 1.3));
            for (at, found) in product(&left, &right, 2, width).into_iter().enumerate() {
                let plain: f64 = (0..3)
                    .map(|k| left[at / width * 3 + k] * right[k * width + at % width])
                    .sum();
                assert!((found - plain).abs() < 1e-14);
            }
            for (at, found) in symmetric_product(&right, &right, 3).into_iter().enumerate() {
                let plain: f64 = (0..width)
                    .map(|k| right[at / 3 * width + k] * right[at % 3 * width + k])
                    .sum();
                assert!((found - plain).abs() < 1e-12);
            }
        }
    }
}
