//! Noises and sensors, which are checked once, when they are made.

use nalgebra::{SMatrix, SVector};

use super::{Rows, check_finite, to_matrix, transpose, triangle};
use crate::{Error, Real};

const QUANTITY: &str = "the noise's covariance";

/// Gaussian noise of `N` values, with mean zero. Its covariance may be singular.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Noise<T, const N: usize> {
    pub(super) covariance: Rows<T, N, N>,
    pub(super) factor: Rows<T, N, N>,
}

impl<T: Real, const N: usize> Noise<T, N> {
    /// Noise with this covariance, which must be symmetric and positive semidefinite.
    pub fn new(covariance: SMatrix<T, N, N>) -> Result<Self, Error> {
        let covariance = covariance.data.0;
        let factor = triangle::of_given(QUANTITY, &covariance)?;
        Ok(Self { covariance, factor })
    }

    /// Independent noises with these standard deviations. This is quick enough to call at every step.
    #[inline]
    pub fn from_sds(sds: impl Into<SVector<T, N>>) -> Result<Self, Error> {
        let (mut covariance, mut factor) = ([[T::zero(); N]; N], [[T::zero(); N]; N]);
        for (i, sd) in sds.into().data.0[0].into_iter().enumerate() {
            (covariance[i][i], factor[i][i]) = (sd * sd, sd);
            check_finite(QUANTITY, &[sd * sd])?;
            if sd < T::zero() {
                let (option, expected) = ("an sd", "zero or positive");
                return Err(Error::BadOption { option, expected });
            }
        }
        Ok(Self { covariance, factor })
    }

    /// The noise G w, where G is `factor` and w holds `W` independent standard normals.
    pub fn from_factor<const W: usize>(factor: SMatrix<T, N, W>) -> Result<Self, Error> {
        let mut array = transpose(&factor.data.0);
        let covariance = triangle::squared(array.as_flattened());
        check_finite(QUANTITY, covariance.as_flattened())?;
        let factor = triangle::of_array(array.as_flattened_mut());
        Ok(Self { covariance, factor })
    }

    #[inline(always)]
    pub(super) fn is_singular(&self) -> bool {
        let mut is_singular = false;
        for (i, row) in self.factor.iter().enumerate() {
            is_singular |= row[i] == T::zero();
        }
        is_singular
    }

    /// The covariance.
    pub fn covariance(&self) -> SMatrix<T, N, N> {
        to_matrix(&self.covariance)
    }
}

/// What is fixed about a sensor of `M` values: its noise, which of the values are angles, and its gate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sensor<T, const M: usize> {
    pub(super) noise: Noise<T, M>,
    pub(super) angles: [bool; M],
    pub(super) gate: T,
}

impl<T: Real, const M: usize> Sensor<T, M> {
    /// A sensor with this noise, no angles and no gate.
    #[inline]
    pub fn new(noise: Noise<T, M>) -> Self {
        Self {
            noise,
            angles: [false; M],
            gate: T::infinity(),
        }
    }

    /// Says which values are angles in radians. Their differences go the short way round.
    #[inline]
    #[must_use]
    pub fn with_angles(self, angles: [bool; M]) -> Self {
        Self { angles, ..self }
    }

    /// Makes an update ignore a measurement whose [squared distance](super::Innovation::squared_distance)
    /// is above `gate`. To keep 99% of true measurements, take 6.63 for one value, 9.21 for two, or
    /// 11.34 for three.
    pub fn with_gate(self, gate: T) -> Result<Self, Error> {
        if gate > T::zero() {
            return Ok(Self { gate, ..self });
        }
        let (option, expected) = ("the gate", "positive");
        Err(Error::BadOption { option, expected })
    }
}
