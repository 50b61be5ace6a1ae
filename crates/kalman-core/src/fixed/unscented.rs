//! The unscented Kalman filter.
//!
//! The sigma points split a function of x = m + L z into a part D z and a remainder. The remainder's
//! covariance is written as a sum of squares that leaves out the central point, whose weight may be
//! negative. So the square-root form needs no downdate.

use nalgebra::{SMatrix, SVector};

use super::update::Linearised;
use super::{
    FixedFilter, Innovation, Noise, Rows, Sensor, check_finite, product, symmetric_sum, to_matrix,
    transpose, triangle, wrap,
};
use crate::dense::add_scaled;
use crate::{Error, Real};

/// The rule of an unscented filter: the α, β and κ of its sigma points.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Unscented<T> {
    alpha: T,
    beta: T,
    /// `None` stands for max(3 − N, 1).
    kappa: Option<T>,
}

impl<T: Real> Default for Unscented<T> {
    fn default() -> Self {
        Self {
            alpha: T::one(),
            beta: T::zero(),
            kappa: None,
        }
    }
}

impl<T: Real> Unscented<T> {
    /// For n states: the squared distance of the points in sds, and β + α²κ/n, which is the weight of the
    /// squared shift of the mean in the covariance.
    #[inline(always)]
    fn scales(&self, n: usize) -> Result<(T, T), Error> {
        let n = T::of(n as f64);
        let (square, kappa) = (
            self.alpha * self.alpha,
            self.kappa.unwrap_or((T::of(3.0) - n).max(T::one())),
        );
        let (reach, excess) = (square * (n + kappa), self.beta + square * kappa / n);
        // Closer points leave nothing of the curvature but rounding.
        if reach >= T::epsilon().sqrt() && excess >= T::zero() && (reach + excess).is_finite() {
            return Ok((reach, excess));
        }
        Err(Error::BadOption {
            option: "the sigma points",
            expected: "such that α²(N + κ) is above the square root of the rounding, and β + α²κ/N ≥ 0",
        })
    }
}

/// The unscented Kalman filter of `N` states, in covariance form.
pub type Ukf<T, const N: usize> = FixedFilter<T, N, Unscented<T>, false>;
/// The unscented Kalman filter of `N` states, in square-root form.
pub type SquareRootUkf<T, const N: usize> = FixedFilter<T, N, Unscented<T>, true>;

/// A function of the state as `mean + loadings · z + curvatures · u + shifts · v`, for independent
/// standard normal z, u and v.
struct Regression<T, const M: usize, const N: usize> {
    mean: [T; M],
    loadings: Rows<T, M, N>,
    curvatures: Rows<T, M, N>,
    shifts: [T; M],
}

impl<T: Real, const M: usize, const N: usize> Regression<T, M, N> {
    /// The covariance of the remainder and of `noise`, with the part in z if `has_loadings`.
    #[inline(always)]
    fn covariance(&self, noise: &Noise<T, M>, has_loadings: bool) -> Rows<T, M, M> {
        let shifts = transpose(&[self.shifts]);
        let total = symmetric_sum(&noise.covariance, &shifts, &shifts);
        let total = symmetric_sum(&total, &self.curvatures, &self.curvatures);
        match has_loadings {
            true => symmetric_sum(&total, &self.loadings, &self.loadings),
            false => total,
        }
    }
}

impl<T: Real, const N: usize, const SQUARE_ROOT: bool>
    FixedFilter<T, N, Unscented<T>, SQUARE_ROOT>
{
    /// Puts the sigma points α√(N + κ) sds from the mean, and adds β to the central one's weight in
    /// covariances. By default α = 1, β = 0 and κ = max(3 − N, 1), which make every weight positive.
    ///
    /// Refuses a setting with β + α²κ/N < 0, which could give a negative variance.
    pub fn with_sigma_points(self, alpha: T, beta: T, kappa: T) -> Result<Self, Error> {
        let kappa = Some(kappa);
        let rule = Unscented { alpha, beta, kappa };
        rule.scales(N)?;
        Ok(Self { rule, ..self })
    }

    /// The step x′ = `motion`(x) + `noise`. Returns the slope of the regression of x′ on x, which stands
    /// for the Jacobian.
    #[inline]
    pub fn predict(
        &mut self,
        noise: &Noise<T, N>,
        motion: impl FnMut(SVector<T, N>) -> SVector<T, N>,
    ) -> Result<SMatrix<T, N, N>, Error> {
        let factor = self.factor()?;
        let fit = self.regress(&factor, &self.angles, motion)?;
        let matrix = if SQUARE_ROOT {
            let mut array: [[[T; N]; 4]; N] = core::array::from_fn(|i| {
                let mut shift = [T::zero(); N];
                shift[0] = fit.shifts[i];
                [fit.loadings[i], fit.curvatures[i], noise.factor[i], shift]
            });
            triangle::of_array(array.as_flattened_mut().as_flattened_mut())
        } else {
            fit.covariance(noise, true)
        };
        self.accept(fit.mean, matrix)?;
        Ok(to_matrix(&triangle::divide(&fit.loadings, &factor)))
    }

    /// Conditions the belief on `measured` = `measure`(x) + noise, unless it is outside the sensor's gate.
    #[inline]
    pub fn update<const M: usize>(
        &mut self,
        sensor: &Sensor<T, M>,
        measured: &SVector<T, M>,
        measure: impl FnMut(SVector<T, N>) -> SVector<T, M>,
    ) -> Result<Innovation<T, M>, Error> {
        let factor = self.factor()?;
        let fit = self.regress(&factor, &sensor.angles, measure)?;
        if !SQUARE_ROOT && !sensor.noise.is_singular() {
            let innovation = Innovation::new(
                sensor,
                measured,
                fit.mean,
                fit.covariance(&sensor.noise, true),
            );
            return self.observe_jointly(
                sensor,
                innovation,
                product(&fit.loadings, &transpose(&factor)),
            );
        }
        let (value, slope) = (fit.mean, triangle::divide(&fit.loadings, &factor));
        let covariance = fit.covariance(&sensor.noise, false);
        let factor = triangle::of_own("the innovation's covariance", &covariance)?;
        let noise = Noise { covariance, factor };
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
        measure: impl FnMut(SVector<T, N>) -> SVector<T, M>,
    ) -> Result<Innovation<T, M>, Error> {
        { *self }.update(sensor, measured, measure)
    }

    #[inline(always)]
    fn regress<const M: usize>(
        &self,
        factor: &Rows<T, N, N>,
        angles: &[bool; M],
        mut function: impl FnMut(SVector<T, N>) -> SVector<T, M>,
    ) -> Result<Regression<T, M, N>, Error> {
        let (square, excess) = self.rule.scales(N)?;
        let (reach, centre): (T, [T; M]) = (square.sqrt(), function(self.mean).into());
        let (inverse, scale) = (reach.recip(), T::of(0.5) / reach);
        // The functions are evaluated first, so that the sums run without a call between them.
        let (axes, mut values) = (transpose(factor), [[centre; 2]; N]);
        for (axis, pair) in axes.iter().zip(&mut values) {
            for (step, value) in [reach, -reach].into_iter().zip(pair) {
                let mut point = self.mean;
                add_scaled(&mut point.data.0[0], step, axis);
                *value = function(point).data.0[0];
            }
        }
        let (mut loadings, mut curvatures, mut sums) = ([centre; N], [centre; N], [T::zero(); M]);
        for (axis, [up, down]) in values.iter_mut().enumerate() {
            for change in [&mut *up, &mut *down] {
                add_scaled(change, -T::one(), &centre);
                if angles.contains(&true) {
                    wrap(change, angles);
                }
            }
            for i in 0..M {
                loadings[axis][i] = (up[i] - down[i]) * scale;
                curvatures[axis][i] = (up[i] + down[i]) * scale;
                sums[i] += curvatures[axis][i];
            }
        }
        for curvature in &mut curvatures {
            add_scaled(curvature, T::of(-1.0 / N as f64), &sums);
        }
        let mut mean = centre;
        add_scaled(&mut mean, inverse, &sums);
        check_finite("the function at a sigma point", &mean)?;
        let weight = excess.sqrt() * inverse;
        Ok(Regression {
            mean,
            loadings: transpose(&loadings),
            curvatures: transpose(&curvatures),
            shifts: sums.map(|sum| sum * weight),
        })
    }
}
