//! The square root of a covariance that may be singular.

use crate::Real;

/// Factors a covariance as L Lᵀ and returns its rank, or `None` unless it is finite, symmetric and
/// positive semidefinite up to rounding.
///
/// `matrix` and `factor` (L) are square, of side `pivots.len()`, and listed row by row. The columns of L
/// from the rank on are zero. `pivots` receives the order of rows that makes L lower triangular: row
/// `pivots[j]` is zero after column `j`.
///
/// Every decision is made on correlations, so the units of each row do not matter. Nothing is added
/// to the diagonal, and nothing is allocated.
#[inline]
pub fn factor_semidefinite<T: Real>(
    matrix: &[T],
    factor: &mut [T],
    pivots: &mut [usize],
) -> Option<usize> {
    let n = pivots.len();
    let (matrix, factor) = (&matrix[..n * n], &mut factor[..n * n]);
    let variance = |i: usize| matrix[i * n + i];
    let is_negligible = |value: T, i: usize, j: usize| {
        value == T::zero() || value.abs() <= T::SLACK * variance(i).sqrt() * variance(j).sqrt()
    };
    for (i, pivot) in pivots.iter_mut().enumerate() {
        *pivot = i;
        let is_symmetric =
            (0..i).all(|j| is_negligible(matrix[i * n + j] - matrix[j * n + i], i, j));
        if !(is_symmetric && (T::zero()..T::infinity()).contains(&variance(i))) {
            return None;
        }
    }
    factor.fill(T::zero());
    // What the first `rank` columns leave unexplained of an element.
    let remainder = |factor: &[T], rank: usize, i: usize, j: usize| {
        let pairs = factor[i * n..][..rank].iter().zip(&factor[j * n..][..rank]);
        pairs.fold(matrix[i * n + j], |rest, (&a, &b)| rest - a * b)
    };
    let mut rank = 0;
    while rank < n {
        // A share of the variance below this is the rounding of the subtractions.
        let (mut largest, mut chosen) = (T::of(4.0 * n as f64) * T::epsilon(), None);
        for (place, &i) in pivots.iter().enumerate().skip(rank) {
            let rest = remainder(factor, rank, i, i);
            if rest / variance(i) > largest {
                (largest, chosen) = (rest / variance(i), Some((place, rest)));
            }
        }
        let Some((place, rest)) = chosen else { break };
        pivots.swap(rank, place);
        let (pivot, root) = (pivots[rank], rest.sqrt());
        factor[pivot * n + rank] = root;
        for &i in &pivots[rank + 1..] {
            factor[i * n + rank] = remainder(factor, rank, i, pivot) / root;
        }
        rank += 1;
    }
    let left = &pivots[rank..];
    let is_explained = |&i: &usize| {
        left.iter()
            .all(|&j| is_negligible(remainder(factor, rank, i, j), i, j))
    };
    left.iter().all(is_explained).then_some(rank)
}
