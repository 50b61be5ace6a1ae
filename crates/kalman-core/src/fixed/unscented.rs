//! The unscented Kalman filter.
//!
//! The sigma points split a function of x = m + L z into a part D z and a remainder. The remainder's
//! covariance is written as a sum of squares that leaves out the central point, whose weight may be
//! negative. So the square-root form needs no downdate.

use nalgebra::{SMatrix, SVector};

use super::update::Linearised;
use super::{
    FixedFilter, Innovation, Noise, Rows, Sensor, check_finite, to_matrix, triangle, wrap,
};
use crate::dense::dot;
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
        let mut total = noise.covariance;
        for i in 0..M {
            for j in 0..=i {
                total[i][j] +=
                    dot(&self.curvatures[i], &self.curvatures[j]) + self.shifts[i] * self.shifts[j];
                if has_loadings {
                    total[i][j] += dot(&self.loadings[i], &self.loadings[j]);
                }
                total[j][i] = total[i][j];
            }
        }
        total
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
        let (half, inverse) = (T::of(0.5), reach.recip());
        let mut fit = Regression {
            mean: centre,
            loadings: [[T::zero(); N]; M],
            curvatures: [[T::zero(); N]; M],
            shifts: [T::zero(); M],
        };
        for axis in 0..N {
            let [up, down] = [reach, -reach].map(|step| {
                let point: [T; N] = core::array::from_fn(|i| self.mean[i] + step * factor[i][axis]);
                let values = function(point.into());
                let mut changes = core::array::from_fn(|i| values[i] - centre[i]);
                wrap(&mut changes, angles);
                changes
            });
            for i in 0..M {
                fit.loadings[i][axis] = (up[i] - down[i]) * half * inverse;
                fit.curvatures[i][axis] = (up[i] + down[i]) * half;
            }
        }
        for i in 0..M {
            let sum = fit.curvatures[i].into_iter().fold(T::zero(), T::add);
            let (shift, average) = (sum / square, sum / T::of(N as f64));
            fit.curvatures[i] = fit.curvatures[i].map(|value| (value - average) * inverse);
            fit.mean[i] += shift;
            fit.shifts[i] = excess.sqrt() * shift;
        }
        check_finite("the function at a sigma point", &fit.mean)?;
        Ok(fit)
    }
}
