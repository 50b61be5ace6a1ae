//! The belief that every fixed-size filter keeps.

use nalgebra::{SMatrix, SVector};

use super::{
    Noise, Rows, check_finite, product, symmetric_sum, to_matrix, transpose, triangle, wrap,
};
use crate::dense::{dot, multiply_transposed};
use crate::{Error, Real};

pub(super) const COVARIANCE: &str = "the state's covariance";
const MEAN: &str = "the state's mean";

/// A Gaussian belief about `N` states, with the rule `R` for nonlinear functions.
///
/// Make one as an [`Ekf`](super::Ekf), a [`SquareRootEkf`](super::SquareRootEkf), a [`Ukf`](super::Ukf)
/// or a [`SquareRootUkf`](super::SquareRootUkf).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FixedFilter<T, const N: usize, R, const SQUARE_ROOT: bool> {
    pub(super) mean: SVector<T, N>,
    /// The covariance, or its lower triangular factor.
    pub(super) matrix: Rows<T, N, N>,
    pub(super) angles: [bool; N],
    pub(super) rule: R,
}

impl<T: Real, const N: usize, R, const SQUARE_ROOT: bool> FixedFilter<T, N, R, SQUARE_ROOT> {
    /// Starts from a belief, whose covariance may be singular.
    pub fn new(mean: SVector<T, N>, covariance: SMatrix<T, N, N>) -> Result<Self, Error>
    where
        R: Default,
    {
        const { assert!(N > 0, "a filter needs at least one state") };
        let mut filter = Self {
            mean,
            matrix: covariance.data.0,
            angles: [false; N],
            rule: R::default(),
        };
        filter.set(mean, covariance)?;
        Ok(filter)
    }

    /// Says which states are angles in radians. Their means are kept between −π and π, and their
    /// differences go the short way round.
    #[must_use]
    pub fn with_angles(mut self, angles: [bool; N]) -> Self {
        self.angles = angles;
        wrap(&mut self.mean.data.0[0], &angles);
        self
    }

    /// The mean of the state.
    #[inline]
    pub fn mean(&self) -> &SVector<T, N> {
        &self.mean
    }

    /// The covariance of the state.
    pub fn covariance(&self) -> SMatrix<T, N, N> {
        if SQUARE_ROOT {
            return triangle::squared::<T, N>(self.matrix.as_flattened()).into();
        }
        SMatrix::from_fn(|i, j| self.matrix[i.max(j)][i.min(j)])
    }

    /// `state` less the mean, with angles taken the short way round.
    pub fn offset_of(&self, state: &SVector<T, N>) -> SVector<T, N> {
        let mut offset = core::array::from_fn(|i| state[i] - self.mean[i]);
        wrap(&mut offset, &self.angles);
        offset.into()
    }

    /// Replaces the belief.
    pub fn set(&mut self, mean: SVector<T, N>, covariance: SMatrix<T, N, N>) -> Result<(), Error> {
        let factor = triangle::of_given(COVARIANCE, &covariance.data.0)?;
        self.accept(
            mean.data.0[0],
            if SQUARE_ROOT {
                factor
            } else {
                covariance.data.0
            },
        )
    }

    /// Replaces the mean, and keeps the covariance.
    pub fn set_mean(&mut self, mean: SVector<T, N>) -> Result<(), Error> {
        self.accept(mean.data.0[0], self.matrix)
    }

    /// The reset of an error-state filter. Returns the mean, for the caller to add to the nominal state,
    /// and makes it zero. The covariance becomes G P Gᵀ, where G is what `jacobian` gives for that mean:
    /// the derivative of the new error in the old one, which is the identity but for rotations.
    pub fn reset_error(
        &mut self,
        jacobian: impl FnOnce(&SVector<T, N>) -> SMatrix<T, N, N>,
    ) -> Result<SVector<T, N>, Error> {
        let error = self.mean;
        let slope = transpose(&jacobian(&error).data.0);
        let none = [[T::zero(); N]; N];
        self.predict_linear(
            [T::zero(); N],
            &slope,
            &Noise {
                covariance: none,
                factor: none,
            },
        )?;
        Ok(error)
    }

    /// Moves to `mean`, with the covariance F P Fᵀ + Q, and returns F, which is `slope`.
    #[inline(always)]
    pub(super) fn predict_linear(
        &mut self,
        mean: [T; N],
        slope: &Rows<T, N, N>,
        noise: &Noise<T, N>,
    ) -> Result<SMatrix<T, N, N>, Error> {
        let mut matrix = self.matrix;
        if SQUARE_ROOT {
            let mut array: [[[T; N]; 2]; N] = core::array::from_fn(|i| [slope[i], noise.factor[i]]);
            for (row, slope) in array.iter_mut().zip(slope) {
                multiply_transposed(matrix.as_flattened(), slope, &mut row[0]);
            }
            check_finite(COVARIANCE, array.as_flattened().as_flattened())?;
            matrix = triangle::of_array(array.as_flattened_mut().as_flattened_mut());
        } else {
            matrix = symmetric_sum(&noise.covariance, &product(slope, &matrix), slope);
        }
        self.accept(mean, matrix)?;
        Ok(to_matrix(slope))
    }

    /// A lower triangular factor of the covariance.
    #[inline(always)]
    pub(super) fn factor(&self) -> Result<Rows<T, N, N>, Error> {
        match SQUARE_ROOT {
            true => Ok(self.matrix),
            false => triangle::of_own(COVARIANCE, &self.matrix),
        }
    }

    /// Takes up a belief, if it is sound.
    #[inline(always)]
    pub(super) fn accept(&mut self, mut mean: [T; N], matrix: Rows<T, N, N>) -> Result<(), Error> {
        let (mut variances, mut is_sound) = (mean, true);
        for i in 0..N {
            variances[i] = if SQUARE_ROOT {
                dot(&matrix[i], &matrix[i])
            } else {
                matrix[i][i]
            };
            // Every element of a slope, a gain or a factor has gone into some variance.
            is_sound &=
                (variances[i] >= T::zero()) & (variances[i] + mean[i].abs() < T::infinity());
        }
        if !is_sound {
            check_finite(MEAN, &mean)?;
            check_finite(COVARIANCE, &variances)?;
            return Err(Error::LostPrecision);
        }
        wrap(&mut mean, &self.angles);
        (self.mean, self.matrix) = (mean.into(), matrix);
        Ok(())
    }
}
