//! The error of each estimate.

use state_space::{Estimate, Warning};

use crate::mixture::Mixture;
use crate::space::Space;

/// The rounding of a sum over the states, relative to the mean and the sd.
const ROUNDING: f64 = 1e-13;
/// A count's error is warned of from this many sds, and is no longer a guide from the second.
const COUNT_TOLERANCE: f64 = 1e-8;
const COUNT_LIMIT: f64 = 1e-3;
/// A filter of fewer paths runs beside the real one, and this many times their gap is the error. It is a
/// margin: the gap is less than the real one's error where more paths help only slowly.
const GAP_MULTIPLE: f64 = 4.0;
/// The two filters may cross, so a gap counts for some rows after it, less by this factor each row.
const GAP_DECAY: f64 = 0.8;
/// An error of merged paths is warned of from this many sds.
const MERGE_TOLERANCE: f64 = 0.1;
/// The unit of a regime's error: its largest sd if it has two values.
const REGIME_SCALE: f64 = 0.5;

/// States the error of a sum. `tail_share` is the share of the belief that has been close to a cut tail.
pub(crate) fn of_sum(estimate: &mut Estimate, mixture: &Mixture, space: &Space, tail_share: f64) {
    let mut worst: f64 = 0.0;
    for digit in &space.digits {
        let (mean, sd) = (estimate.mean()[digit.state], estimate.sd(digit.state));
        let last = mixture.keys[mixture.len() - 1] / digit.stride;
        // Cut weight would lie just past the kept values, all of which are within this of the mean.
        let reach = (last.min(digit.base) + 1) as f64;
        let error = tail_share * reach + ROUNDING * (sd + mean.abs());
        estimate.set_error(digit.state, (tail_share < COUNT_LIMIT).then_some(error));
        worst = worst.max(tail_share * reach / sd.max(REGIME_SCALE));
    }
    let cause = "the readings favour counts deep in the tail of an earlier belief";
    estimate.set_warning(match tail_share < COUNT_LIMIT {
        true => (worst > COUNT_TOLERANCE).then_some(Warning::ToleranceNotMet { cause }),
        false => Some(Warning::NoBound { cause }),
    });
}

/// The share of a belief that has been close to a cut tail.
pub(crate) fn tail_share(mixture: &Mixture) -> f64 {
    mixture
        .tail_shares
        .iter()
        .zip(&mixture.log_weights)
        .map(|(share, weight)| share * weight.exp())
        .sum::<f64>()
        .abs()
}

/// The error of merging paths, carried from row to row.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MergeError {
    /// In sds.
    pub(crate) gap: f64,
}

impl MergeError {
    /// States the error of `estimate`, given that of the filter with fewer paths. `largest` holds each
    /// state's largest variance so far, whose rounding an update in covariance form leaves behind.
    pub(crate) fn state(
        &mut self,
        estimate: &mut Estimate,
        coarse: &Estimate,
        space: &Space,
        largest: &[f64],
    ) {
        let scale = |state: usize| {
            if space.linear.contains(&state) {
                estimate.sd(state)
            } else {
                REGIME_SCALE
            }
        };
        let scales: Vec<f64> = (0..space.states).map(scale).collect();
        let rounding = |state: usize| ROUNDING * (estimate.mean()[state].abs() + scales[state]);
        let gap = |state: usize| {
            let probabilities = estimate
                .probabilities(state)
                .iter()
                .zip(coarse.probabilities(state));
            let means = (estimate.mean()[state] - coarse.mean()[state]).abs() - rounding(state);
            let gap = probabilities
                .map(|(a, b)| (a - b).abs())
                .fold(means, f64::max)
                / scales[state];
            let lost = f64::EPSILON * largest[state] / scales[state].powi(2);
            // A state that an exact sensor has fixed has no sd to measure in.
            if lost < 1.0 && gap.is_finite() {
                gap.max(lost)
            } else {
                0.0
            }
        };
        self.gap = (0..space.states)
            .map(gap)
            .fold(GAP_DECAY * self.gap, f64::max);
        let errors: Vec<f64> = (0..space.states)
            .map(|state| GAP_MULTIPLE * self.gap * scales[state] + rounding(state))
            .collect();
        errors
            .into_iter()
            .enumerate()
            .for_each(|(state, error)| estimate.set_error(state, Some(error)));
        let cause = "too few paths of the regimes are kept apart";
        estimate.set_warning(
            (GAP_MULTIPLE * self.gap > MERGE_TOLERANCE)
                .then_some(Warning::ToleranceNotMet { cause }),
        );
    }
}
