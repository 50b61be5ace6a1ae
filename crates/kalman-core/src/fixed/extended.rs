//! The extended Kalman filter.

use nalgebra::{SMatrix, SVector};

use super::update::Linearised;
use super::{Dual, FixedFilter, Innovation, Noise, Rows, Sensor, transpose};
use crate::{Error, Real};

/// The rule of an extended filter: each function is replaced by its tangent at the mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Extended;

/// The extended Kalman filter of `N` states, in covariance form.
pub type Ekf<T, const N: usize> = FixedFilter<T, N, Extended, false>;
/// The extended Kalman filter of `N` states, in square-root form.
pub type SquareRootEkf<T, const N: usize> = FixedFilter<T, N, Extended, true>;

impl<T: Real, const N: usize, const SQUARE_ROOT: bool> FixedFilter<T, N, Extended, SQUARE_ROOT> {
    /// The step x′ = `motion`(x) + `noise`. Returns the Jacobian, which is found automatically.
    #[inline]
    pub fn predict(
        &mut self,
        noise: &Noise<T, N>,
        motion: impl FnOnce(SVector<Dual<T, N>, N>) -> SVector<Dual<T, N>, N>,
    ) -> Result<SMatrix<T, N, N>, Error> {
        let (mean, slope) = self.tangent(motion);
        self.predict_linear(mean, &slope, noise)
    }

    /// As [`predict`](Self::predict), for a `motion` that gives its Jacobian beside its value.
    #[inline]
    pub fn predict_with_jacobian(
        &mut self,
        noise: &Noise<T, N>,
        motion: impl FnOnce(SVector<T, N>) -> (SVector<T, N>, SMatrix<T, N, N>),
    ) -> Result<SMatrix<T, N, N>, Error> {
        let (mean, jacobian) = motion(self.mean);
        self.predict_linear(mean.into(), &transpose(&jacobian.data.0), noise)
    }

    /// Conditions the belief on `measured` = `measure`(x) + noise, unless it is outside the sensor's gate.
    #[inline]
    pub fn update<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        measure: impl FnOnce(SVector<Dual<T, N>, N>) -> SVector<Dual<T, N>, M>,
    ) -> Result<Innovation<T, M>, Error> {
        let ((value, slope), noise) = (self.tangent(measure), sensor.noise);
        self.update_linear(
            sensor,
            measured,
            Linearised {
                value,
                slope,
                noise,
            },
        )
    }

    /// As [`update`](Self::update), for a `measure` that gives its Jacobian beside its value.
    #[inline]
    pub fn update_with_jacobian<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        measure: impl FnOnce(SVector<T, N>) -> (SVector<T, M>, SMatrix<T, M, N>),
    ) -> Result<Innovation<T, M>, Error> {
        let (value, jacobian) = measure(self.mean);
        let (value, slope, noise) = (value.into(), transpose(&jacobian.data.0), sensor.noise);
        self.update_linear(
            sensor,
            measured,
            Linearised {
                value,
                slope,
                noise,
            },
        )
    }

    /// What [`update`](Self::update) would return. The belief does not change.
    #[inline]
    pub fn innovation<const M: usize>(
        &self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        measure: impl FnOnce(SVector<Dual<T, N>, N>) -> SVector<Dual<T, N>, M>,
    ) -> Result<Innovation<T, M>, Error> {
        { *self }.update(sensor, measured, measure)
    }

    /// What [`update_with_jacobian`](Self::update_with_jacobian) would return. The belief does not change.
    #[inline]
    pub fn innovation_with_jacobian<const M: usize>(
        &self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        measure: impl FnOnce(SVector<T, N>) -> (SVector<T, M>, SMatrix<T, M, N>),
    ) -> Result<Innovation<T, M>, Error> {
        { *self }.update_with_jacobian(sensor, measured, measure)
    }

    #[inline(always)]
    fn tangent<const M: usize>(
        &self,
        function: impl FnOnce(SVector<Dual<T, N>, N>) -> SVector<Dual<T, N>, M>,
    ) -> ([T; M], Rows<T, M, N>) {
        let mut state = [Dual::from(T::zero()); N];
        for (i, variable) in state.iter_mut().enumerate() {
            (variable.value, variable.gradient[i]) = (self.mean.data.0[0][i], T::one());
        }
        let [results] = function(state.into()).data.0;
        (results.map(|it| it.value), results.map(|it| it.gradient))
    }
}
