//! The interacting multiple-model filter.

use kalman_core::fixed::{FixedFilter, Innovation};
use kalman_core::{Error, Real};
use nalgebra::{SMatrix, SVector};

/// The interacting multiple-model filter: a filter `F` for each of `K` modes of motion, between which the
/// target switches as a Markov chain. All modes have the same states.
///
/// ```
/// use kalman::fixed::{Ekf, Noise, Sensor};
/// use kalman::nalgebra::{Matrix1, Matrix2, Vector1};
/// use kalman::tracking::Imm;
///
/// let noises = [Noise::from_sds([0.01])?, Noise::from_sds([5.0])?];
/// let sensor = Sensor::new(Noise::from_sds([0.1])?);
/// let filter = Ekf::new(Vector1::new(0.0), Matrix1::new(1.0))?;
/// let mut imm = Imm::new([filter; 2], [0.9, 0.1], Matrix2::new(0.95, 0.05, 0.2, 0.8))?;
/// for position in [0.0, 0.1, 4.0] {
///     imm.predict(|mode, filter| filter.predict(&noises[mode], |x| x))?;
///     imm.update(|_, filter| filter.update(&sensor, &Vector1::new(position), |x| x))?;
/// }
/// assert!(imm.probabilities()[1] > 0.99);
/// # Ok::<(), kalman::core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Imm<T, F, const K: usize> {
    filters: [F; K],
    probabilities: [T; K],
    switching: SMatrix<T, K, K>,
}

/// Checks a law over the modes, and makes its sum exact.
fn normalised<T: Real, const K: usize>(
    option: &'static str,
    values: [T; K],
) -> Result<[T; K], Error> {
    /// Allows for probabilities that are typed to four places.
    const SLACK: f64 = 1e-3;
    let sum = values.into_iter().fold(T::zero(), T::add);
    if values.iter().all(|&value| value >= T::zero()) && (sum - T::one()).abs() <= T::of(SLACK) {
        return Ok(values.map(|value| value / sum));
    }
    let expected = "probabilities that sum to 1";
    Err(Error::BadOption { option, expected })
}

impl<T: Real, const N: usize, R: Copy, const SQUARE_ROOT: bool, const K: usize>
    Imm<T, FixedFilter<T, N, R, SQUARE_ROOT>, K>
{
    /// Starts from each mode's filter and probability. Row i of `switching` holds the probabilities of
    /// going from mode i to each mode in one step.
    pub fn new(
        filters: [FixedFilter<T, N, R, SQUARE_ROOT>; K],
        probabilities: [T; K],
        switching: SMatrix<T, K, K>,
    ) -> Result<Self, Error> {
        let mut imm = Self {
            filters,
            probabilities: normalised("the modes' start", probabilities)?,
            switching,
        };
        imm.set_switching(switching)?;
        Ok(imm)
    }

    /// Replaces the switching probabilities, as for a step of another length.
    pub fn set_switching(&mut self, switching: SMatrix<T, K, K>) -> Result<(), Error> {
        let mut rows: [[T; K]; K] = switching.transpose().data.0;
        for row in &mut rows {
            *row = normalised("each row of the switching matrix", *row)?;
        }
        self.switching = SMatrix::from_fn(|i, j| rows[i][j]);
        Ok(())
    }

    /// Each mode's filter.
    pub fn filters(&self) -> &[FixedFilter<T, N, R, SQUARE_ROOT>; K] {
        &self.filters
    }

    /// Each mode's probability.
    pub fn probabilities(&self) -> &[T; K] {
        &self.probabilities
    }

    /// The mean of the state over all modes.
    pub fn mean(&self) -> SVector<T, N> {
        let (mean, _) = self.merge(&self.probabilities);
        // A filter knows which states are angles, and so wraps them.
        let mut filter = self.filters[0];
        filter.set_mean(mean).map_or(mean, |()| *filter.mean())
    }

    /// The covariance of the state over all modes.
    pub fn covariance(&self) -> SMatrix<T, N, N> {
        self.merge(&self.probabilities).1
    }

    /// Lets the modes switch and mixes their beliefs. Then `step` predicts with each mode's filter.
    pub fn predict<U>(
        &mut self,
        mut step: impl FnMut(usize, &mut FixedFilter<T, N, R, SQUARE_ROOT>) -> Result<U, Error>,
    ) -> Result<(), Error> {
        let mut next = *self;
        for (mode, filter) in next.filters.iter_mut().enumerate() {
            let inflows: [T; K] =
                std::array::from_fn(|from| self.probabilities[from] * self.switching[(from, mode)]);
            let total = inflows.into_iter().fold(T::zero(), T::add);
            if total > T::zero() {
                let (mean, covariance) = self.merge(&inflows.map(|inflow| inflow / total));
                filter.set(mean, covariance)?;
            }
            next.probabilities[mode] = total;
            step(mode, filter)?;
        }
        *self = next;
        Ok(())
    }

    /// Lets `step` update each mode's filter, weighs the modes by how well they predicted, and returns the
    /// measurement's log-likelihood.
    ///
    /// If the measurement is outside the gate in every mode, nothing changes and the result is `None`.
    pub fn update<const M: usize>(
        &mut self,
        mut step: impl FnMut(
            usize,
            &mut FixedFilter<T, N, R, SQUARE_ROOT>,
        ) -> Result<Innovation<T, M>, Error>,
    ) -> Result<Option<T>, Error> {
        let (mut filters, mut logs, mut is_accepted) = (self.filters, self.probabilities, false);
        for (mode, filter) in filters.iter_mut().enumerate() {
            let innovation = step(mode, filter)?;
            is_accepted |= innovation.is_accepted() && self.probabilities[mode] > T::zero();
            logs[mode] = self.probabilities[mode].ln() + innovation.log_likelihood();
        }
        if !is_accepted {
            return Ok(None);
        }
        let top = logs.into_iter().fold(T::neg_infinity(), T::max);
        if !top.is_finite() {
            let quantity = "the log-likelihood";
            return Err(Error::NotFinite { quantity });
        }
        let weights = logs.map(|log| (log - top).exp());
        let total = weights.into_iter().fold(T::zero(), T::add);
        (self.filters, self.probabilities) = (filters, weights.map(|weight| weight / total));
        Ok(Some(top + total.ln()))
    }

    /// The moments of a mixture of the modes' beliefs. They are measured from the heaviest mode, so that
    /// angles on either side of ±π mix well.
    fn merge(&self, weights: &[T; K]) -> (SVector<T, N>, SMatrix<T, N, N>) {
        let heaviest = (0..K).fold(0, |best, mode| {
            if weights[mode] > weights[best] {
                mode
            } else {
                best
            }
        });
        let origin = &self.filters[heaviest];
        let offsets: [_; K] =
            std::array::from_fn(|mode| origin.offset_of(self.filters[mode].mean()));
        let centre: SVector<T, N> = (0..K).map(|mode| offsets[mode] * weights[mode]).sum();
        let parts = (0..K).map(|mode| {
            let gap = offsets[mode] - centre;
            (self.filters[mode].covariance() + gap * gap.transpose()) * weights[mode]
        });
        (origin.mean() + centre, parts.sum())
    }
}
