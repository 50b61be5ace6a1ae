//! Mixture reduction by moment matching.
//!
//! Components are in the order of their regimes, the latest row first. So neighbours share the longest
//! recent history, and only they are tried as pairs.

use crate::mixture::Mixture;

/// A merge that costs less is free: what it changes is rounding.
const FREE: f64 = 1e-26;
/// One round merges at most this share of the components, so that later rounds see what it has made.
const ROUND_SHARE: usize = 4;

/// How much merging a component with the next can matter: the squared gaps between their means and
/// between their variances, in the pair's own sds, times the square root of their reduced weight.
/// The root keeps an unlikely path apart for longer than its weight would, since later rows may favour it.
fn cost(mixture: &Mixture, linear: usize, first: usize) -> f64 {
    let [(mean, covariance), (next_mean, next_covariance)] =
        [first, first + 1].map(|at| mixture.gaussian(at, linear));
    let gap = |state: usize| {
        let [variance, next] =
            [covariance, next_covariance].map(|matrix| matrix[state * (linear + 1)].max(0.0));
        let (shift, sum) = (
            mean[state] - next_mean[state],
            (variance + next).max(f64::MIN_POSITIVE),
        );
        shift * shift / sum + ((variance - next) / sum).powi(2)
    };
    let lighter = mixture.log_weights[first].min(mixture.log_weights[first + 1]);
    // Never zero, so that paths which differ stay apart while there is room, however far they have faded.
    ((0..linear).map(gap).sum::<f64>()).min(f64::MAX) * (0.5 * lighter).exp().max(FREE.sqrt())
}

/// Replaces a component by the Gaussian with the moments of it and the next together.
fn absorb_next(mixture: &mut Mixture, linear: usize, first: usize) {
    let mut shares = [mixture.log_weights[first], mixture.log_weights[first + 1]];
    mixture.log_weights[first] = crate::mixture::to_shares(&mut shares);
    let size = linear * (linear + 1);
    let (own, next) = mixture.moments[first * size..][..2 * size].split_at_mut(size);
    let ((mean, covariance), (shift, next_covariance)) =
        (own.split_at_mut(linear), next.split_at_mut(linear));
    for (mean, shift) in mean.iter_mut().zip(&mut *shift) {
        *shift -= *mean;
        *mean += shares[1] * *shift;
    }
    for (index, (value, next)) in covariance.iter_mut().zip(&*next_covariance).enumerate() {
        let between = shift[index / linear] * shift[index % linear];
        *value = shares[0] * *value + shares[1] * next + shares[0] * shares[1] * between;
    }
}

/// Merges the cheapest neighbours until at most `paths` components are left, or one of each key. Also
/// gives, for each component that is left, the position of the first that went into it.
pub(crate) fn reduce(mut mixture: Mixture, linear: usize, paths: usize) -> (Mixture, Vec<usize>) {
    let mut starts: Vec<usize> = (0..mixture.len()).collect();
    loop {
        let len = mixture.len();
        let pairs = (1..len).filter(|&next| mixture.keys[next - 1] == mixture.keys[next]);
        let mut pairs: Vec<(f64, usize)> = pairs
            .map(|next| (cost(&mixture, linear, next - 1), next - 1))
            .collect();
        let free = pairs.iter().filter(|pair| pair.0 < FREE).count();
        let wanted = len
            .saturating_sub(paths)
            .min(len.div_ceil(ROUND_SHARE))
            .max(free)
            .min(pairs.len());
        if wanted == 0 {
            return (mixture, starts);
        }
        pairs.select_nth_unstable_by(wanted - 1, |a, b| a.0.total_cmp(&b.0));
        let mut is_absorbed = vec![false; len];
        pairs[..wanted]
            .iter()
            .for_each(|pair| is_absorbed[pair.1 + 1] = true);
        // From the right, so that a run of chosen pairs ends in its first component.
        for next in (1..len).rev().filter(|&next| is_absorbed[next]) {
            absorb_next(&mut mixture, linear, next - 1);
        }
        let kept: Vec<usize> = (0..len).filter(|&at| !is_absorbed[at]).collect();
        (mixture, starts) = (
            mixture.select(&kept),
            kept.iter().map(|&at| starts[at]).collect(),
        );
    }
}
