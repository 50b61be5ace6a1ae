//! Other modes that the search has found. Each is filtered as the belief is, since a faint one may return.

use state_space::{Differentiable, Row};

use super::expansion::Expansion;
use super::modes::{FORGOTTEN_DEPTH, NEGLIGIBLE_DEPTH};
use super::predict::Predictor;
use super::update::Updater;
use crate::algebra::Shape;

/// The most modes that are followed. Each costs as much as the belief.
const MOST: usize = 2;
/// A margin on a mode's log-odds, which come from its height and ignore its width.
const ODDS_MARGIN: f64 = 2.0;

#[derive(Clone)]
pub(super) struct Rivals {
    /// Each mode, with the logarithm of its odds against the belief: −∞ for a place that is free.
    modes: [(f64, Expansion); MOST],
    spare: Expansion,
}

/// The distance from `belief` to `point` in sds, in the state where that is most.
fn distance(belief: &Expansion, point: &[f64]) -> f64 {
    let gaps =
        (0..point.len()).map(|i| (point[i] - belief.centre[i]).abs() / belief.variance(i).sqrt());
    gaps.fold(0.0, f64::max)
}

impl Rivals {
    pub(super) fn new(shape: &Shape) -> Self {
        Self {
            modes: std::array::from_fn(|_| (f64::NEG_INFINITY, Expansion::new(shape))),
            spare: Expansion::new(shape),
        }
    }

    pub(super) fn clear(&mut self) {
        for (log_odds, _) in &mut self.modes {
            *log_odds = f64::NEG_INFINITY;
        }
    }

    fn followed(&self) -> impl Iterator<Item = &(f64, Expansion)> {
        self.modes.iter().filter(|mode| mode.0 > f64::NEG_INFINITY)
    }

    /// Follows a mode at `point`, as wide as `belief`, unless it is known or fainter than those that are.
    pub(super) fn add(&mut self, belief: &Expansion, point: &[f64], log_odds: f64) {
        if self.followed().any(|(_, mode)| distance(mode, point) < 2.0) {
            return;
        }
        let faintest = self.modes.iter_mut().min_by(|a, b| a.0.total_cmp(&b.0));
        if let Some((odds, mode)) = faintest.filter(|mode| mode.0 < log_odds) {
            *odds = log_odds;
            mode.centre.copy_from_slice(point);
            mode.factor.copy_from_slice(&belief.factor);
            mode.covariance.copy_from_slice(&belief.covariance);
            mode.cumulants.fill(0.0);
        }
    }

    /// Takes each mode through a row that led to `belief`, with this `log_likelihood`. A mode is dropped if
    /// it fails, fades for good, or has joined the belief.
    pub(super) fn step(
        &mut self,
        model: &dyn Differentiable,
        (shape, predictor, updater): (&Shape, &mut Predictor, &mut Updater),
        row: &Row<'_>,
        (belief, log_likelihood): (&Expansion, f64),
    ) {
        for (log_odds, mode) in &mut self.modes {
            let mut odds = std::mem::replace(log_odds, f64::NEG_INFINITY);
            if odds == f64::NEG_INFINITY
                || predictor
                    .predict(model, shape, row, Some(mode), &mut self.spare)
                    .is_err()
            {
                continue;
            }
            if row.is_observed() {
                let Ok(outcome) = updater.update(model, shape, row, &mut self.spare) else {
                    continue;
                };
                odds += outcome.log_likelihood - log_likelihood;
            }
            std::mem::swap(mode, &mut self.spare);
            if odds > -FORGOTTEN_DEPTH && distance(belief, &mode.centre) > 1.0 {
                *log_odds = odds;
            }
        }
    }

    /// Whether some mode has enough weight to call for a warning.
    pub(super) fn are_serious(&self) -> bool {
        self.modes
            .iter()
            .any(|(log_odds, _)| *log_odds > -NEGLIGIBLE_DEPTH)
    }

    /// How far the modes could move a state's `mean`.
    pub(super) fn pull(&self, state: usize, mean: f64) -> f64 {
        let pull = |(log_odds, mode): &(f64, Expansion)| {
            (log_odds + ODDS_MARGIN).min(0.0).exp() * (mode.centre[state] - mean).abs()
        };
        self.followed().map(pull).sum()
    }
}
