//! The covariance form, as a shortcut that is checked. The square-root belief stays the authority.

use kalman_core::covariance::{correct, propagate};
use kalman_core::dense::{LANES, add_scaled, dot};
use kalman_core::exact::subtract_scaled;
use numerics::normal::LN_SQRT_2PI;

use super::{Linearisation, SqrtGaussian, larger, short_way, two_sum};

/// The covariance form loses a digit for each factor of ten by which a variance falls below the terms that
/// have gone into it. This margin keeps twelve.
const LARGEST_FALL: f64 = 1e4;
/// Covariances that agree to this share of their sds' product are equal but for rounding.
const ROUNDING: f64 = 8.0 * f64::EPSILON;
/// A reported variance may differ from the factor's by this share.
const REPORT_MARGIN: f64 = 1e-13;

/// Replaces a covariance of side `size` by that of the targets of `map`, padded with zeros.
#[inline(always)]
fn predict(covariance: &mut [f64], size: usize, map: &Linearisation, work: &mut [f64]) {
    let row = |i: usize| {
        map.slopes
            .get(i)
            .map_or(&[][..], Vec::as_slice)
            .iter()
            .copied()
    };
    propagate(covariance, size, row, work);
    let n = map.sds.len();
    for (i, sd) in map.sds.iter().enumerate() {
        covariance[i * (size + 1)] += sd * sd;
        for noise in (0..map.shared.rows()).map(|source| map.shared.row(source)) {
            if noise[i] != 0.0 {
                add_scaled(&mut covariance[i * size..][..n], noise[i], noise);
            }
        }
    }
}

impl SqrtGaussian {
    /// Finds this belief's covariance from that of the row before, which `covariance` holds, through the
    /// transition `map` and the updates' `gains`. With a sparse transition that is O(n²), where squaring
    /// the factor is O(n³). Returns whether the variances are those of the factor.
    pub(crate) fn follow_covariance(
        &self,
        covariance: &mut [f64],
        map: &Linearisation,
        gains: &[f64],
        work: &mut Vec<f64>,
    ) -> bool {
        let n = self.mean.len();
        work.resize(n * n, 0.0);
        numerics::dispatch!(_simd => {
            predict(covariance, n, map, work);
            for gain in gains.chunks_exact(n) {
                for (row, &own) in covariance.chunks_exact_mut(n).zip(gain) {
                    subtract_scaled(row, own, gain);
                }
            }
            let mut agrees = true;
            for i in 0..n {
                let variance = dot(self.loadings(i), self.loadings(i));
                agrees &= (covariance[i * (n + 1)] - variance).abs() <= REPORT_MARGIN * variance;
            }
            agrees
        })
    }
}

/// A filter in covariance form that finds only log-likelihoods, and gives up where it would lose digits.
///
/// The noises that sensors share are further states, so that every reading is a scalar with its own noise.
#[derive(Clone, Debug, Default)]
pub(crate) struct CovarianceForm {
    /// The side of the matrices, in whole vectors.
    size: usize,
    covariance: Vec<f64>,
    /// The covariance that the row before left.
    previous: Vec<f64>,
    work: Vec<f64>,
    /// For each state, the largest sum of terms that has gone into its variance.
    peaks: Vec<f64>,
    changes: Vec<f64>,
    /// For each reading of the last row: P h, and then for all of them the innovation's precision.
    crosses: Vec<f64>,
    precisions: Vec<f64>,
    /// The part of the last row's log-likelihood that does not depend on the readings.
    log_scale: f64,
    /// Whether the last row left the covariance as it found it.
    is_steady: bool,
}

impl CovarianceForm {
    /// Takes up a belief that is not diffuse, with room for so many noises that sensors share.
    pub(crate) fn start(&mut self, belief: &SqrtGaussian, shared: usize) {
        let n = belief.mean.len();
        let size = (n + shared).next_multiple_of(LANES);
        for values in [&mut self.covariance, &mut self.previous, &mut self.work] {
            values.clear();
            values.resize(size * size, 0.0);
        }
        belief
            .factor
            .write_square(n, 1 + belief.width(), &mut self.work);
        for i in 0..n {
            self.covariance[i * size..][..n].copy_from_slice(&self.work[i * n..][..n]);
        }
        self.peaks.clear();
        self.peaks.resize(n, 0.0);
        self.changes.resize(size, 0.0);
        (self.size, self.is_steady) = (size, false);
    }

    /// Moves the mean that `holder` keeps through a transition.
    pub(crate) fn predict_mean(&mut self, holder: &mut SqrtGaussian, map: &Linearisation) {
        let n = holder.mean.len();
        (0..n).for_each(|i| self.changes[i] = map.offset(i, holder));
        for i in 0..n {
            (holder.mean[i], holder.residue[i]) = two_sum(map.base[i], self.changes[i]);
        }
    }

    /// Finishes the row after [`predict_mean`](Self::predict_mean), and returns its log-likelihood, unless
    /// that cannot be trusted. `repeats` says that the matrices and the gaps are those of the row before.
    pub(crate) fn step(
        &mut self,
        holder: &mut SqrtGaussian,
        [transition, sensors]: [&Linearisation; 2],
        observations: &[Option<f64>],
        repeats: bool,
    ) -> Option<f64> {
        if !(self.is_steady && repeats) {
            // A constant size unrolls the loops.
            let is_sound = numerics::dispatch!(_simd => match self.size {
                4 => self.find_gains(4, transition, sensors, observations),
                8 => self.find_gains(8, transition, sensors, observations),
                12 => self.find_gains(12, transition, sensors, observations),
                16 => self.find_gains(16, transition, sensors, observations),
                size => self.find_gains(size, transition, sensors, observations),
            });
            is_sound.then_some(())?;
            self.is_steady = repeats && self.has_settled();
            self.previous.copy_from_slice(&self.covariance);
        }
        let (n, mut squared_distance) = (holder.mean.len(), 0.0);
        self.changes.fill(0.0);
        let readings = observations
            .iter()
            .enumerate()
            .filter_map(|(target, value)| Some((target, (*value)?)));
        for (place, (target, value)) in readings.enumerate() {
            let mut moved = 0.0;
            for_terms(sensors, target, n, |at, slope| {
                moved += slope * self.changes[at]
            });
            let difference = (value - sensors.base[target]) - sensors.offset(target, holder);
            let surprise = short_way(difference - moved, sensors.kinds[target].is_angle);
            let step = surprise * self.precisions[place];
            add_scaled(&mut self.changes, step, &self.crosses[place * self.size..]);
            squared_distance += step * surprise;
        }
        for i in 0..n {
            (holder.mean[i], holder.residue[i]) =
                two_sum(holder.mean[i], holder.residue[i] + self.changes[i]);
        }
        Some(self.log_scale - 0.5 * squared_distance).filter(|term| term.is_finite())
    }

    /// Moves the covariance through the row, and says whether it has kept its digits.
    #[inline(always)]
    fn find_gains(
        &mut self,
        size: usize,
        transition: &Linearisation,
        sensors: &Linearisation,
        observations: &[Option<f64>],
    ) -> bool {
        let (n, covariance) = (self.peaks.len(), &mut self.covariance[..size * size]);
        for (peak, slope) in self.peaks.iter_mut().zip(&transition.slopes) {
            let terms = slope
                .iter()
                .map(|&(k, slope)| slope * slope * covariance[k * (size + 1)]);
            *peak = larger(*peak, terms.sum());
        }
        predict(covariance, size, transition, &mut self.work);
        let mut is_sound = true;
        for (i, peak) in self.peaks.iter_mut().enumerate() {
            *peak = larger(*peak, covariance[i * (size + 1)]);
            is_sound &= LARGEST_FALL * covariance[i * (size + 1)] >= *peak && peak.is_finite();
        }
        (n..n + sensors.shared.rows()).for_each(|i| covariance[i * (size + 1)] = 1.0);
        self.crosses.clear();
        self.precisions.clear();
        let (mut product, mut logs) = (1.0, 0.0);
        for target in (0..observations.len()).filter(|&target| observations[target].is_some()) {
            let start = self.crosses.len();
            self.crosses.resize(start + size, 0.0);
            let (cross, noise) = (
                &mut self.crosses[start..][..size],
                sensors.sds[target].powi(2),
            );
            let (mut variance, mut peak) = (noise, 0.0);
            for_terms(
                sensors,
                target,
                n,
                #[inline(always)]
                |at, slope| {
                    add_scaled(cross, slope, &covariance[at * size..][..size]);
                    peak += slope * slope * self.peaks.get(at).unwrap_or(&1.0);
                },
            );
            for_terms(sensors, target, n, |at, slope| {
                variance += slope * cross[at]
            });
            is_sound &= LARGEST_FALL * variance > peak;
            let precision = variance.recip();
            if noise == 0.0 {
                for i in 0..size {
                    subtract_scaled(
                        &mut covariance[i * size..][..size],
                        cross[i] * precision,
                        cross,
                    );
                }
            } else {
                correct(&mut self.changes[..size], covariance, cross, 0.0, precision);
            }
            self.precisions.push(precision);
            // One logarithm serves for as many variances as a float can hold the product of.
            if (1e-150..1e150).contains(&(product * variance)) {
                product *= variance;
            } else {
                logs += variance.ln();
            }
        }
        self.log_scale = -0.5 * (logs + product.ln()) - self.precisions.len() as f64 * LN_SQRT_2PI;
        is_sound
    }

    /// Whether the states' covariance is that of the row before, to within the rounding of the step.
    fn has_settled(&self) -> bool {
        let (n, size) = (self.peaks.len(), self.size);
        (0..n).all(|i| {
            (0..=i).all(|j| {
                let gap = self.covariance[i * size + j] - self.previous[i * size + j];
                gap * gap
                    <= ROUNDING
                        * ROUNDING
                        * self.covariance[i * (size + 1)].abs()
                        * self.covariance[j * (size + 1)].abs()
            })
        })
    }
}

/// Shows `visit` a target's slopes in the `n` states, and then in the shared noises.
#[inline(always)]
fn for_terms(map: &Linearisation, target: usize, n: usize, mut visit: impl FnMut(usize, f64)) {
    for &(state, slope) in &map.slopes[target] {
        visit(state, slope);
    }
    for source in (0..map.shared.rows()).filter(|&source| map.shared[(source, target)] != 0.0) {
        visit(n + source, map.shared[(source, target)]);
    }
}
