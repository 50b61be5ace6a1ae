//! Weighted particles, and their summary.

use state_space::{ErrorKind, Estimate, Result, States, Warning};

use crate::genealogy::Genealogy;
use crate::heavy_tails::Rays;
use crate::sums;

/// With fewer effective values than this, the standard error cannot be trusted.
const FEW_VALUES: f64 = 20.0;
/// The same for the independent draws that a mean is worth, its ancestors counted.
const FEW_ANCESTORS: f64 = 10.0;

/// The weighted particles at one row.
#[derive(Clone, Debug)]
pub struct Cloud {
    /// By coordinate.
    pub(crate) states: Vec<f64>,
    pub(crate) weights: Vec<f64>,
    pub(crate) effective_size: f64,
    pub(crate) genealogy: Genealogy,
    pub(crate) rays: Rays,
    pub(crate) estimate: Estimate,
    /// Whether each state has lost its variety in a collapse and not yet regained it.
    pub(crate) is_depleted: Vec<bool>,
}

impl Cloud {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            states: Vec::new(),
            weights: Vec::new(),
            effective_size: 0.0,
            genealogy: Genealogy::default(),
            rays: Rays::default(),
            estimate: Estimate::new(states),
            is_depleted: vec![false; states],
        }
    }

    /// The particles.
    pub fn states(&self) -> States<'_> {
        States::new(&self.states, self.weights.len())
    }

    /// Their weights, which sum to 1.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The effective sample size, 1 / Σw².
    pub fn effective_size(&self) -> f64 {
        self.effective_size
    }

    pub(crate) fn dimension(&self) -> usize {
        self.is_depleted.len()
    }

    /// The position of a particle of at least half the average weight.
    pub(crate) fn typical(&self) -> usize {
        let least = 0.5 / self.weights.len() as f64;
        self.weights
            .iter()
            .position(|&weight| weight >= least)
            .unwrap_or(0)
    }

    /// Finds the mean and the covariance.
    pub(crate) fn measure(&mut self) {
        let (n, typical) = (self.dimension(), self.typical());
        let (states, weights) = (States::new(&self.states, self.weights.len()), &self.weights);
        let (mean, covariance) = self.estimate.moments_mut();
        for i in 0..n {
            // Measuring from a particle keeps a large level from swamping a small spread.
            let values = states.coordinate(i);
            mean[i] = values[typical] + sums::first_moment(weights, values, values[typical]);
            for j in 0..=i {
                let value =
                    sums::covariance(weights, (values, mean[i]), (states.coordinate(j), mean[j]));
                (covariance[i * n + j], covariance[j * n + i]) = (value, value);
            }
        }
    }

    /// Sets the errors and the warning, after [`measure`](Self::measure). `tail_index` gives the order
    /// from which a state's moments do not exist.
    pub(crate) fn judge(
        &mut self,
        tail_index: impl Fn(usize) -> f64,
        scratch: &mut Vec<f64>,
    ) -> Result<()> {
        let (mut lowest_index, mut worth) = (f64::INFINITY, self.effective_size);
        let mut has_collapsed = self.effective_size < self.few();
        for state in 0..self.dimension() {
            let index = tail_index(state);
            lowest_index = lowest_index.min(index);
            self.estimate.set_has_mean(state, index > 1.0);
            if index <= 2.0 {
                self.remove_moments(state);
            } else if let Some(draws) = self.judge_state(state, scratch)? {
                (has_collapsed, worth) = (true, worth.min(draws));
            }
        }
        self.estimate.set_warning(match lowest_index {
            _ if has_collapsed => Some(Warning::Collapse {
                effective_size: worth,
            }),
            ..=1.0 => Some(Warning::MomentDoesNotExist {
                moment: "mean and sd",
            }),
            ..=2.0 => Some(Warning::MomentDoesNotExist { moment: "sd" }),
            _ => None,
        });
        Ok(())
    }

    /// Below this effective size, the standard error cannot be trusted.
    fn few(&self) -> f64 {
        FEW_VALUES.min(0.5 * self.weights.len() as f64 + 5.0)
    }

    /// Sets a state's error. If it is depleted, returns how many independent draws it is worth.
    fn judge_state(&mut self, state: usize, scratch: &mut Vec<f64>) -> Result<Option<f64>> {
        let (mean, sd) = (self.estimate.mean()[state], self.estimate.sd(state));
        let variance = self.estimate.covariance()[state * (self.dimension() + 1)];
        if !(mean.is_finite() && variance.is_finite()) {
            let quantity = "the particles' variance";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        let is_suspect = self.is_depleted[state] || self.effective_size < self.few();
        // A spread within rounding is that of a state known exactly, or of copies of one particle.
        if sd <= 8.0 * f64::EPSILON * mean.abs() {
            self.is_depleted[state] = is_suspect;
            self.estimate.set_error(state, Some(sd));
            return Ok(is_suspect.then_some(1.0));
        }
        let values = self.states().coordinate(state);
        let relative = self
            .genealogy
            .relative_variance(&self.weights, values, (mean, sd), scratch);
        let mut worth = (relative * FEW_ANCESTORS > 1.0).then(|| relative.recip());
        if is_suspect || relative > 0.005 {
            worth = Some(distinct_values(&self.weights, values))
                .filter(|&size| size < self.few())
                .or(worth);
        }
        self.is_depleted[state] = worth.is_some();
        self.estimate.set_error(state, Some(sd * relative.sqrt()));
        Ok(worth)
    }

    fn remove_moments(&mut self, state: usize) {
        let n = self.dimension();
        let median = (!self.estimate.has_mean(state)).then(|| self.marginal(state).quantile(0.5));
        let (mean, covariance) = self.estimate.moments_mut();
        mean[state] = median.unwrap_or(mean[state]);
        for other in 0..n {
            (covariance[state * n + other], covariance[other * n + state]) =
                (f64::INFINITY, f64::INFINITY);
        }
        self.estimate.set_error(state, None);
    }
}

/// The effective sample size with copies counted once. A state without noise is only ever copied, and
/// copies are neighbours.
fn distinct_values(weights: &[f64], values: &[f64]) -> f64 {
    let (mut squares, mut run, mut last) = (0.0, 0.0, f64::NAN);
    for (weight, &value) in weights.iter().zip(values) {
        let before = if value == last { run } else { 0.0 };
        squares += weight * (weight + 2.0 * before);
        (run, last) = (before + weight, value);
    }
    squares.recip()
}
