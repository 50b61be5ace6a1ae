//! The fixed-lag smoother.

use std::collections::VecDeque;

use kalman_core::fixed::FixedFilter;
use kalman_core::{Error, Real, factor_semidefinite};
use nalgebra::{SMatrix, SVector};

/// A filter that remembers its last few steps, and revises them as Rauch, Tung and Striebel's smoother does.
///
/// ```
/// use kalman::fixed::{Ekf, Noise, Sensor};
/// use kalman::nalgebra::{Matrix1, Vector1};
/// use kalman::tracking::FixedLagSmoother;
///
/// let (noise, sensor) = (Noise::from_sds([1.0])?, Sensor::new(Noise::from_sds([1.0])?));
/// let mut smoother = FixedLagSmoother::new(Ekf::new(Vector1::new(0.0), Matrix1::new(1.0))?, 1);
/// smoother.predict(|filter| filter.predict(&noise, |x| x))?;
/// smoother.filter_mut().update(&sensor, &Vector1::new(3.0), |x| x)?;
/// let (mean, _covariance) = smoother.smoothed().expect("one step has been made");
/// assert!((mean[0] - 1.0_f64).abs() < 1e-12);
/// # Ok::<(), kalman::core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct FixedLagSmoother<T, const N: usize, R, const SQUARE_ROOT: bool> {
    filter: FixedFilter<T, N, R, SQUARE_ROOT>,
    lag: usize,
    /// The newest first.
    steps: VecDeque<Step<T, N, FixedFilter<T, N, R, SQUARE_ROOT>>>,
}

#[derive(Clone, Debug)]
struct Step<T, const N: usize, F> {
    filtered: F,
    predicted: F,
    /// The smoother's gain: the regression of the earlier state on the later one.
    gain: SMatrix<T, N, N>,
}

impl<T: Real, const N: usize, R: Copy, const SQUARE_ROOT: bool>
    FixedLagSmoother<T, N, R, SQUARE_ROOT>
{
    /// Makes `filter` remember `lag` steps. Its memory stops growing once it has made that many.
    pub fn new(filter: FixedFilter<T, N, R, SQUARE_ROOT>, lag: usize) -> Self {
        let steps = VecDeque::new();
        Self { filter, lag, steps }
    }

    /// The filter, as of the newest step.
    pub fn filter(&self) -> &FixedFilter<T, N, R, SQUARE_ROOT> {
        &self.filter
    }

    /// The filter, for updates. Predictions must go through [`predict`](Self::predict).
    pub fn filter_mut(&mut self) -> &mut FixedFilter<T, N, R, SQUARE_ROOT> {
        &mut self.filter
    }

    /// Begins the next step. `step` makes one prediction with the filter, and passes on the slope that
    /// this returns.
    pub fn predict(
        &mut self,
        step: impl FnOnce(&mut FixedFilter<T, N, R, SQUARE_ROOT>) -> Result<SMatrix<T, N, N>, Error>,
    ) -> Result<(), Error> {
        let (filtered, mut predicted) = (self.filter, self.filter);
        let cross = step(&mut predicted)? * filtered.covariance();
        let gain = solve(&predicted.covariance(), cross)?.transpose();
        self.steps.push_front(Step {
            filtered,
            predicted,
            gain,
        });
        self.steps.truncate(self.lag);
        self.filter = predicted;
        Ok(())
    }

    /// The mean and covariance of the state `lag` steps ago, given every update so far. It is `None` until
    /// that many steps have been made.
    pub fn smoothed(&self) -> Option<(SVector<T, N>, SMatrix<T, N, N>)> {
        self.window().nth(self.lag)
    }

    /// The mean and covariance at each remembered step, from the newest back to the oldest.
    pub fn window(&self) -> impl Iterator<Item = (SVector<T, N>, SMatrix<T, N, N>)> + '_ {
        let newest = (*self.filter.mean(), self.filter.covariance());
        let earlier = self.steps.iter().scan(newest, |(mean, covariance), step| {
            let Step {
                filtered,
                predicted,
                gain,
            } = step;
            let change = gain * (*covariance - predicted.covariance()) * gain.transpose();
            *mean = filtered.mean() + gain * predicted.offset_of(mean);
            *covariance = filtered.covariance() + (change + change.transpose()) * T::of(0.5);
            Some((*mean, *covariance))
        });
        std::iter::once(newest).chain(earlier)
    }
}

/// Solves P X = `right` for a covariance P. If that is singular, X is zero in the rows of the states that
/// the others determine.
fn solve<T: Real, const N: usize>(
    covariance: &SMatrix<T, N, N>,
    mut right: SMatrix<T, N, N>,
) -> Result<SMatrix<T, N, N>, Error> {
    let (mut factor, mut pivots) = ([[T::zero(); N]; N], [0; N]);
    let quantity = "the predicted covariance";
    let rank = factor_semidefinite(
        covariance.as_slice(),
        factor.as_flattened_mut(),
        &mut pivots,
    )
    .ok_or(Error::NotSemidefinite { quantity })?;
    for column in &mut right.data.0 {
        for (j, &i) in pivots.iter().enumerate() {
            let rest = (0..j).fold(column[i], |rest, k| rest - factor[i][k] * column[pivots[k]]);
            column[i] = if j < rank {
                rest / factor[i][j]
            } else {
                T::zero()
            };
        }
        for (j, &i) in pivots[..rank].iter().enumerate().rev() {
            let later = pivots[j + 1..rank].iter();
            column[i] =
                later.fold(column[i], |rest, &k| rest - factor[k][j] * column[k]) / factor[i][j];
        }
    }
    Ok(right)
}
