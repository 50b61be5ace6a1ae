//! Lower triangular factors, in which a column is zero if its diagonal element is.

use super::{Rows, check_finite};
use crate::dense::square;
use crate::sqrt::gather;
use crate::{Error, Real, factor_semidefinite};

/// The triangle L with L Lᵀ = A Aᵀ, where A is `array`, of `N` rows, which is used up.
#[inline(always)]
pub(super) fn of_array<T: Real, const N: usize>(array: &mut [T]) -> Rows<T, N, N> {
    let (mut triangle, mut next) = ([[T::zero(); N]; N], 0);
    let width = array.len().checked_div(N).unwrap_or(0);
    for j in 0..N {
        let (own, later) = array[j * width..].split_at_mut(width);
        if gather(own, later, next) != T::zero() {
            (j..N).for_each(|i| triangle[i][j] = array[i * width + next]);
            next += 1;
        }
    }
    triangle
}

/// The triangle of a covariance that the caller gave, which is checked with care.
pub(super) fn of_given<T: Real, const N: usize>(
    quantity: &'static str,
    covariance: &Rows<T, N, N>,
) -> Result<Rows<T, N, N>, Error> {
    check_finite(quantity, covariance.as_flattened())?;
    let mut factor = *covariance;
    factor_semidefinite(
        covariance.as_flattened(),
        factor.as_flattened_mut(),
        &mut [0; N],
    )
    .ok_or(Error::NotSemidefinite { quantity })?;
    Ok(of_array(factor.as_flattened_mut()))
}

/// The triangle of a covariance that the filter found. Cholesky's method is quick, and is given up for
/// pivoting only if the matrix is nearly singular.
#[inline(always)]
pub(super) fn of_own<T: Real, const N: usize>(
    quantity: &'static str,
    covariance: &Rows<T, N, N>,
) -> Result<Rows<T, N, N>, Error> {
    let (mut rest, mut triangle) = (*covariance, [[T::zero(); N]; N]);
    for j in 0..N {
        let pivot = rest[j][j];
        if pivot <= T::SLACK * covariance[j][j] {
            return of_given(quantity, &{ *covariance });
        }
        // The next column waits only for the division, and not for the square root.
        let precision = pivot.recip();
        let scale = pivot.sqrt() * precision;
        for i in j..N {
            triangle[i][j] = rest[i][j] * scale;
            for k in j + 1..=i {
                let explained = rest[i][j] * rest[k][j] * precision;
                rest[i][k] -= explained;
            }
        }
    }
    Ok(triangle)
}

/// A Aᵀ, where A is `array`, of `N` rows.
#[inline(always)]
pub(super) fn squared<T: Real, const N: usize>(array: &[T]) -> Rows<T, N, N> {
    let mut out = [[T::zero(); N]; N];
    square(array, N, out.as_flattened_mut());
    out
}

/// The H with H L = `loadings`. It is zero along the directions that L lacks.
#[inline(always)]
pub(super) fn divide<T: Real, const M: usize, const N: usize>(
    loadings: &Rows<T, M, N>,
    triangle: &Rows<T, N, N>,
) -> Rows<T, M, N> {
    let mut slope = *loadings;
    for j in (0..N).rev() {
        let pivot = triangle[j][j];
        let scale = if pivot == T::zero() {
            pivot
        } else {
            pivot.recip()
        };
        for row in &mut slope {
            row[j] *= scale;
            let element = row[j];
            (0..j).for_each(|k| row[k] -= element * triangle[j][k]);
        }
    }
    slope
}
