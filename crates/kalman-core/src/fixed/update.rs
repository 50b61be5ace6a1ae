//! The update on a linearised sensor.

use nalgebra::{SMatrix, SVector};

use super::{FixedFilter, Noise, Rows, Sensor, check_finite, product, symmetric_sum, wrap};
use crate::dense::add_scaled;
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

impl<T: Real, const M: usize> Innovation<T, M> {
    /// The innovation, short of what conditioning finds.
    #[inline(always)]
    pub(super) fn new(
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        mut value: [T; M],
        covariance: Rows<T, M, M>,
    ) -> Self {
        for i in 0..M {
            value[i] = measured[i] - value[i];
        }
        wrap(&mut value, &sensor.angles);
        Self {
            residual: value,
            covariance,
            variances: [T::zero(); M],
            squared_distance: T::zero(),
            is_accepted: true,
        }
    }

    fn check(&self) -> Result<(), Error> {
        check_finite("the measurement or its prediction", &self.residual)?;
        check_finite(
            "the innovation's covariance",
            self.covariance.as_flattened(),
        )
    }
}

impl<T: Real, const N: usize, R, const SQUARE_ROOT: bool> FixedFilter<T, N, R, SQUARE_ROOT> {
    /// Conditions the belief on `measured`, unless that is outside the sensor's gate.
    #[inline(always)]
    pub(super) fn update_linear<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        linearised: Linearised<T, M, N>,
    ) -> Result<Innovation<T, M>, Error> {
        let Linearised {
            value,
            slope,
            noise,
        } = &linearised;
        let crosses = product(slope, &self.matrix);
        let covariance = symmetric_sum(
            &noise.covariance,
            &crosses,
            if SQUARE_ROOT { &crosses } else { slope },
        );
        let innovation = Innovation::new(sensor, measured, *value, covariance);
        match SQUARE_ROOT || noise.is_singular() {
            true => self.observe_in_turn(sensor, innovation, *slope, noise),
            false => self.observe_jointly(sensor, innovation, crosses),
        }
    }

    /// The covariance form for a sensor with noise in every direction. Row i of `crosses` is the covariance of
    /// value i with the state. Each value is taken out of the later ones, so P h is found only once.
    #[inline(always)]
    pub(super) fn observe_jointly<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        mut innovation: Innovation<T, M>,
        mut crosses: Rows<T, M, N>,
    ) -> Result<Innovation<T, M>, Error> {
        let (mut residual, mut spread) = (innovation.residual, innovation.covariance);
        let (mut mean, mut matrix, mut is_precise) = (self.mean.data.0[0], self.matrix, true);
        for j in 0..M {
            let (cross, precision) = (crosses[j], spread[j][j].recip());
            let step = residual[j] * precision;
            is_precise &= keeps_digits(sensor.noise.factor[j][j], innovation.covariance[j][j])
                & (precision > T::zero());
            covariance::correct(
                &mut mean,
                matrix.as_flattened_mut(),
                &cross,
                step,
                precision,
            );
            innovation.variances[j] = spread[j][j];
            innovation.squared_distance += residual[j] * step;
            for i in j + 1..M {
                let (share, column) = (spread[i][j] * precision, spread[j]);
                add_scaled(&mut crosses[i], -share, &cross);
                add_scaled(&mut spread[i], -share, &column);
                let explained = share * residual[j];
                residual[i] -= explained;
            }
        }
        if !(is_precise && innovation.squared_distance < T::infinity()) {
            innovation.check()?;
            check_finite("the innovation's distance", &[innovation.squared_distance])?;
            return Err(Error::LostPrecision);
        }
        self.conclude(sensor, innovation, mean, matrix)
    }

    /// Makes the values' noises independent, and takes each as a scalar reading.
    #[inline]
    fn observe_in_turn<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        mut innovation: Innovation<T, M>,
        mut slope: Rows<T, M, N>,
        noise: &Noise<T, M>,
    ) -> Result<Innovation<T, M>, Error> {
        innovation.check()?;
        let mut residual = innovation.residual;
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
            if !SQUARE_ROOT && sd != T::zero() && !keeps_digits(sd, variance) {
                return Err(Error::LostPrecision);
            }
            innovation.variances[j] = variance;
            innovation.squared_distance += value * (value / variance);
            for i in (j + 1..M).filter(|&i| noise.factor[i][j] != T::zero()) {
                let share = noise.factor[i][j] / sd;
                subtract_scaled(&mut slope[i], share, &own);
                let explained = share * residual[j];
                residual[i] -= explained;
            }
        }
        add_scaled(&mut change, T::one(), self.mean.as_slice());
        self.conclude(sensor, innovation, change, matrix)
    }

    #[inline(always)]
    fn conclude<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        mut innovation: Innovation<T, M>,
        mean: [T; N],
        matrix: Rows<T, N, N>,
    ) -> Result<Innovation<T, M>, Error> {
        innovation.is_accepted = innovation.squared_distance <= sensor.gate;
        if innovation.is_accepted {
            self.accept(mean, matrix)?;
        }
        Ok(innovation)
    }
}

/// Whether the covariance form can take a noise of this `sd` in an innovation of this `variance`.
#[inline(always)]
fn keeps_digits<T: Real>(sd: T, variance: T) -> bool {
    sd * sd >= T::of(LEAST_ROUNDINGS) * T::epsilon() * variance
}
