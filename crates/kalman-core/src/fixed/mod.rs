//! Extended and unscented Kalman filters of fixed size, which live on the stack.
//!
//! `predict`, `innovation` and `update` are separate calls that take closures, so steps may differ and
//! each sensor may have its own size and rate. A failed call leaves the belief as it was, and none panics.
//!
//! | | Covariance form | Square-root form |
//! |---|---|---|
//! | The tangent at the mean | [`Ekf`] | [`SquareRootEkf`] |
//! | 2N + 1 sigma points | [`Ukf`] | [`SquareRootUkf`] |
//!
//! The covariance form is the faster. Take the square-root form for `f32`, and for starts that are
//! far vaguer than the sensors.

mod dual;
mod extended;
mod filter;
mod noise;
#[cfg(feature = "serde")]
mod stored;
mod triangle;
mod unscented;
mod update;

pub use dual::{Dual, Number};
pub use extended::{Ekf, Extended, SquareRootEkf};
pub use filter::FixedFilter;
pub use noise::{Noise, Sensor};
pub use unscented::{SquareRootUkf, Ukf, Unscented};
pub use update::Innovation;

use nalgebra::SMatrix;

use crate::{Error, Real};

/// A matrix of `R` rows and `C` columns, as the kernels take it.
type Rows<T, const R: usize, const C: usize> = [[T; C]; R];

#[inline(always)]
fn transpose<T: Real, const R: usize, const C: usize>(rows: &Rows<T, R, C>) -> Rows<T, C, R> {
    let mut columns = [[T::zero(); R]; C];
    for (i, row) in rows.iter().enumerate() {
        for (column, &value) in columns.iter_mut().zip(row) {
            column[i] = value;
        }
    }
    columns
}

#[inline(always)]
fn to_matrix<T: Real, const R: usize, const C: usize>(rows: &Rows<T, R, C>) -> SMatrix<T, R, C> {
    transpose(rows).into()
}

#[inline(always)]
fn check_finite<T: Real>(quantity: &'static str, values: &[T]) -> Result<(), Error> {
    match crate::dense::is_finite(values) {
        true => Ok(()),
        false => Err(Error::NotFinite { quantity }),
    }
}

/// Brings those `values` that are `angles` within half a turn of 0.
#[inline(always)]
fn wrap<T: Real, const N: usize>(values: &mut [T; N], angles: &[bool; N]) {
    for (value, &is_angle) in values.iter_mut().zip(angles) {
        if is_angle && value.abs() > T::PI() {
            *value -= T::TAU() * (*value / T::TAU()).round();
        }
    }
}

/// `left · right`.
#[inline(always)]
fn product<T: Real, const R: usize, const K: usize, const C: usize>(
    left: &Rows<T, R, K>,
    right: &Rows<T, K, C>,
) -> Rows<T, R, C> {
    let mut out = [[T::zero(); C]; R];
    for (out, row) in out.iter_mut().zip(left) {
        crate::dense::multiply_transposed(right.as_flattened(), row, out);
    }
    out
}

/// `start + left · rightᵀ`, which is known to be symmetric, and is made exactly so.
#[inline(always)]
fn symmetric_sum<T: Real, const R: usize, const K: usize>(
    start: &Rows<T, R, R>,
    left: &Rows<T, R, K>,
    right: &Rows<T, R, K>,
) -> Rows<T, R, R> {
    let mut out = product(left, &transpose(right));
    for i in 0..R {
        for j in 0..=i {
            out[i][j] += start[i][j];
            out[j][i] = out[i][j];
        }
    }
    out
}
