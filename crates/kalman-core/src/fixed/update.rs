//! The update on a linearised sensor.

use nalgebra::{SMatrix, SVector};

use super::{FixedFilter, Noise, Rows, Sensor, check_finite, triangle, wrap};
use crate::dense::{add_scaled, dot, multiply_transposed};
use crate::exact::subtract_scaled;
use crate::{Error, Reading, Real, covariance, sqrt};

/// The covariance form refuses a noise below this many roundings of the innovation's variance, as less
/// than two digits of the new variance would be right.
const LEAST_ROUNDINGS: f64 = 100.0;

/// How a measurement of `M` values differed from its prediction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Innovation<T, const M: usize> {
    residual: [T; M],
    covariance: Rows<T, M, M>,
    /// The variance of each value, given those before it.
    variances: [T; M],
    squared_distance: T,
    is_accepted: bool,
}

impl<T: Real, const M: usize> Innovation<T, M> {
    /// The measurement less its prediction; for an angle, the short way round.
    pub fn residual(&self) -> SVector<T, M> {
        self.residual.into()
    }

    /// The covariance S of the residual.
    pub fn covariance(&self) -> SMatrix<T, M, M> {
        self.covariance.into()
    }

    /// The squared Mahalanobis length of the residual. Under the model it is chi-squared, with `M`
    /// degrees of freedom.
    pub fn squared_distance(&self) -> T {
        self.squared_distance
    }

    /// The log-density of the measurement, given all that came before.
    pub fn log_likelihood(&self) -> T {
        let logs = self
            .variances
            .iter()
            .map(|&variance| (T::TAU() * variance).ln());
        T::of(-0.5) * logs.fold(self.squared_distance, T::add)
    }

    /// Whether the measurement is within the sensor's [gate](Sensor::with_gate), so that an update uses it.
    pub fn is_accepted(&self) -> bool {
        self.is_accepted
    }
}

/// A measurement as `value + slope · (x − mean) + noise`.
pub(super) struct Linearised<T, const M: usize, const N: usize> {
    pub value: [T; M],
    pub slope: Rows<T, M, N>,
    pub noise: Noise<T, M>,
}

impl<T: Real, const N: usize, R, const SQUARE_ROOT: bool> FixedFilter<T, N, R, SQUARE_ROOT> {
    /// Conditions the belief on `measured`, unless that is outside the sensor's gate.
    #[inline(always)]
    pub(super) fn update_linear<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        Linearised {
            value,
            mut slope,
            noise,
        }: Linearised<T, M, N>,
    ) -> Result<Innovation<T, M>, Error> {
        check_finite("the measurement", measured.as_slice())?;
        check_finite("the predicted measurement", &value)?;
        let mut residual = core::array::from_fn(|i| measured[i] - value[i]);
        wrap(&mut residual, &sensor.angles);
        let mut innovation = Innovation {
            residual,
            covariance: self.innovation_covariance(&slope, &noise),
            variances: [T::zero(); M],
            squared_distance: T::zero(),
            is_accepted: true,
        };
        let (mut change, mut matrix, mut gain) = ([T::zero(); N], self.matrix, [T::zero(); N]);
        for j in 0..M {
            let (own, sd) = (slope[j], noise.factor[j][j]);
            let (reading, matrix) = (
                Reading::new(&own, residual[j], sd * sd),
                matrix.as_flattened_mut(),
            );
            let outcome = match SQUARE_ROOT {
                true => sqrt::observe(&mut change, matrix, reading, &mut gain),
                false => covariance::observe(&mut change, matrix, reading, &mut gain),
            };
            let crate::Innovation { value, variance } = match outcome {
                Ok(found) if found.variance > T::zero() => found,
                Ok(_) | Err(Error::ImpossibleObservation) => return Err(Error::SingularInnovation),
                Err(error) => return Err(error),
            };
            let least = T::of(LEAST_ROUNDINGS) * T::epsilon() * variance;
            if !SQUARE_ROOT && sd != T::zero() && sd * sd < least {
                return Err(Error::LostPrecision);
            }
            innovation.variances[j] = variance;
            innovation.squared_distance += value * (value / variance);
            // What this value's noise explains of the later ones is taken out of them.
            for i in (j + 1..M).filter(|&i| noise.factor[i][j] != T::zero()) {
                let share = noise.factor[i][j] / sd;
                subtract_scaled(&mut slope[i], share, &own);
                residual[i] = residual[i] - share * residual[j];
            }
        }
        innovation.is_accepted = innovation.squared_distance <= sensor.gate;
        if innovation.is_accepted {
            add_scaled(&mut change, T::one(), self.mean.as_slice());
            self.accept(change, matrix)?;
        }
        Ok(innovation)
    }

    /// H P Hᵀ + R.
    #[inline(always)]
    fn innovation_covariance<const M: usize>(
        &self,
        slope: &Rows<T, M, N>,
        noise: &Noise<T, M>,
    ) -> Rows<T, M, M> {
        let mut product = *slope;
        for (out, slope) in product.iter_mut().zip(slope) {
            multiply_transposed(self.matrix.as_flattened(), slope, out);
        }
        let mut total = match SQUARE_ROOT {
            true => triangle::squared(product.as_flattened()),
            false => core::array::from_fn(|i| {
                core::array::from_fn(|j| dot(&product[i.max(j)], &slope[i.min(j)]))
            }),
        };
        add_scaled(
            total.as_flattened_mut(),
            T::one(),
            noise.covariance.as_flattened(),
        );
        total
    }
}
