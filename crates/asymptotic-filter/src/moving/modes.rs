//! A search for a second mode or a long tail, of which a series about the first mode knows nothing.

use kalman_core::dense::{dot, multiply_transposed};
use state_space::{Differentiable, Evaluator, Likelihood, Row, States};

use super::conditioning::Conditioning;
use super::expansion::Expansion;
use crate::LARGEST_CORRECTION;

/// The grid, in prior sds: its spacing, and its number of points on each side of the peak.
const SPACING: f64 = 0.25;
const SIDE: usize = 32;
/// A mode counts if the log-density there is within this of the peak's.
pub(super) const NEGLIGIBLE_DEPTH: f64 = 6.0;
/// A margin: a mode that is this far below the peak is taken never to return.
pub(super) const FORGOTTEN_DEPTH: f64 = 150.0;
/// Where the tail begins, in posterior sds. A normal law has 3% of its variance beyond.
const TAIL_START: f64 = 3.0;

#[derive(Clone)]
pub(super) struct ModeSearch {
    likelihood: Likelihood,
    vectors: Vec<f64>,
    states: Vec<f64>,
    /// The highest other mode of the last search, and its log-density less the peak's.
    pub other: Vec<f64>,
    pub log_odds: f64,
}

impl ModeSearch {
    pub(crate) fn new(n: usize) -> Self {
        let states = vec![0.0; n * (2 * SIDE + 1)];
        Self {
            likelihood: Likelihood::default(),
            vectors: vec![0.0; 3 * n],
            states,
            other: vec![0.0; n],
            log_odds: f64::NEG_INFINITY,
        }
    }

    /// Looks along the line through the peak on which the observations taught the most, and says whether
    /// it finds a long tail or another mode of any weight.
    pub(crate) fn finds_another(
        &mut self,
        model: &dyn Differentiable,
        evaluator: &mut Evaluator,
        row: &Row<'_>,
        posterior: &Conditioning,
        prior: &Expansion,
    ) -> bool {
        let n = prior.centre.len();
        self.log_odds = f64::NEG_INFINITY;
        let learnt = |i: usize| {
            (1.0 - posterior.variance(i) / prior.variance(i))
                .abs()
                .max(0.0)
        };
        let state = (0..n)
            .max_by(|&a, &b| learnt(a).total_cmp(&learnt(b)))
            .unwrap_or(0);
        let (pull, rest) = self.vectors.split_at_mut(n);
        let (direction, shift) = rest.split_at_mut(n);
        multiply_transposed(
            &posterior.information,
            &prior.covariance[state * n..][..n],
            pull,
        );
        multiply_transposed(&prior.covariance, pull, direction);
        multiply_transposed(&prior.covariance, &posterior.score, shift);
        let length = dot(pull, direction).sqrt();
        if !length.is_normal() {
            return false;
        }
        let slope = dot(&posterior.score, direction) / length;
        multiply_transposed(&posterior.information, direction, pull);
        let sd = (1.0 - dot(pull, direction) / (length * length)).sqrt();
        let mut heights_at = |steps: &[f64], heights: &mut [f64]| {
            for (k, &step) in steps.iter().enumerate() {
                heights[k] = -step * (slope + 0.5 * step);
                for i in 0..n {
                    self.states[i * steps.len() + k] =
                        prior.centre[i] + shift[i] + step * direction[i] / length;
                }
            }
            self.likelihood.add(
                model,
                evaluator,
                row,
                States::new(&self.states, steps.len()),
                heights,
            );
        };
        let steps: [f64; 2 * SIDE + 1] =
            std::array::from_fn(|k| (k as f64 - SIDE as f64) * SPACING);
        let mut heights = [0.0; 2 * SIDE + 1];
        heights_at(&steps, &mut heights);
        let is_peak = |&k: &usize| heights[k] > heights[k - 1] && heights[k] >= heights[k + 1];
        let peaks = || (1..2 * SIDE).filter(is_peak);
        let own = peaks().min_by_key(|k| k.abs_diff(SIDE));
        for k in peaks().filter(|&k| Some(k) != own) {
            // A peak may be far narrower than the grid, so close in on it.
            let (mut centre, mut height, mut width) = (steps[k], heights[k], SPACING);
            for _ in 0..12 {
                width *= 0.25;
                let near: [f64; 9] = std::array::from_fn(|j| centre + (j as f64 - 4.0) * width);
                let mut found = [0.0; 9];
                heights_at(&near, &mut found);
                for (step, found) in near.into_iter().zip(found) {
                    if found > height {
                        (centre, height) = (step, found);
                    }
                }
            }
            if height - heights[SIDE] > self.log_odds {
                self.log_odds = height - heights[SIDE];
                for i in 0..n {
                    self.other[i] = prior.centre[i] + shift[i] + centre * direction[i] / length;
                }
            }
        }
        self.log_odds > -NEGLIGIBLE_DEPTH
            || tail_variance(&steps, &heights, sd) > LARGEST_CORRECTION
    }
}

/// The variance that lies in the tails of a log-density on the grid, as a share of that of its peak, which
/// is near 0 and has this `sd`.
fn tail_variance(steps: &[f64], heights: &[f64], sd: f64) -> f64 {
    let points = || steps.iter().map(|step| step / sd).zip(heights);
    let core = points().filter(|(z, _)| z.abs() <= TAIL_START);
    let peak = core.fold(heights[SIDE], |peak, (_, &height)| peak.max(height));
    let tails =
        points().filter(|&(z, height)| z.abs() > TAIL_START && height - peak > -FORGOTTEN_DEPTH);
    let sum: f64 = tails.map(|(z, height)| z * z * (height - peak).exp()).sum();
    sum * SPACING / (sd * std::f64::consts::TAU.sqrt())
}
