//! The moments of a belief that has several parts, and those of its regimes.

use state_space::{Domain, Estimate, Layout};

use super::report::Moments;
use crate::one_state::model::regimes::Regimes;

/// One part of a belief.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Share {
    pub regime: usize,
    pub weight: f64,
    pub moments: Moments,
}

/// The mean of a function of the parts, free of the rounding of a large common value.
fn mean_of(shares: impl Iterator<Item = Share> + Clone, value: impl Fn(&Share) -> f64) -> f64 {
    let heaviest = shares.clone().max_by(|a, b| a.weight.total_cmp(&b.weight));
    let origin = heaviest.as_ref().map_or(0.0, &value);
    origin
        + shares
            .map(|share| share.weight * (value(&share) - origin))
            .sum::<f64>()
}

/// The moments of the real state, with an error that covers the regimes' moments too.
///
/// A part's error e is at least half the mass of its envelope, so its weight w is wrong by at most 2we. That
/// moves a mean by 2we times the part's distance from it.
pub(crate) fn mixture_moments(
    regimes: &Regimes,
    shares: impl Iterator<Item = Share> + Clone,
) -> Moments {
    let sum = |term: &dyn Fn(&Share) -> f64| {
        shares
            .clone()
            .filter(|share| share.weight > 0.0)
            .map(|share| share.weight * term(&share))
            .sum::<f64>()
    };
    let mean = mean_of(shares.clone(), |share| share.moments.mean);
    let square = |share: &Share| (share.moments.mean - mean).powi(2);
    let squared_width = sum(&|share| share.moments.width.powi(2) + square(share));
    let leverage = |share: &Share| {
        1.0 + (square(share) + share.moments.width.powi(2)) / squared_width.max(f64::MIN_POSITIVE)
    };
    let mut error = sum(&|share| share.moments.error * leverage(share));
    for state in (0..regimes.states()).filter(|&state| state != regimes.state) {
        let value = |share: &Share| regimes.values(share.regime)[state];
        let mean = mean_of(shares.clone(), value);
        let sd = sum(&|share| (value(share) - mean).powi(2)).sqrt();
        error =
            error.max(sum(&|share| 2.0 * share.moments.error * (value(share) - mean).abs()) / sd);
    }
    Moments {
        mean,
        has_mean: shares.clone().all(|share| share.moments.has_mean),
        variance: sum(&|share| share.moments.variance + square(share)),
        width: squared_width.sqrt(),
        error,
    }
}

/// Writes the regimes' probabilities, means and covariances. `error` is in sds.
pub(crate) fn describe_regimes(
    estimate: &mut Estimate,
    model: (&Layout, &Regimes),
    shares: impl Iterator<Item = Share> + Clone,
    error: Option<f64>,
) {
    let ((layout, regimes), count) = (model, model.1.states());
    let value = |share: &Share, state: usize| {
        if state == regimes.state {
            share.moments.mean
        } else {
            regimes.values(share.regime)[state]
        }
    };
    for state in (0..count).filter(|&state| state != regimes.state) {
        let (means, covariance) = estimate.moments_mut();
        means[state] = mean_of(shares.clone(), |share| value(share, state));
        for other in (0..count).filter(|&other| other <= state || other == regimes.state) {
            let product = |share: Share| {
                share.weight
                    * (value(&share, state) - means[state])
                    * (value(&share, other) - means[other])
            };
            covariance[state * count + other] = shares.clone().map(product).sum();
            covariance[other * count + state] = covariance[state * count + other];
        }
        let rounding = 4.0 * f64::EPSILON * means[state];
        estimate.set_error(
            state,
            error.map(|error| error * estimate.sd(state) + rounding),
        );
        if let Domain::Regime(size) = layout.domain(state) {
            let probabilities = estimate.probabilities_mut(state, size);
            probabilities.fill(0.0);
            shares
                .clone()
                .for_each(|share| probabilities[value(&share, state) as usize] += share.weight);
        }
    }
}
