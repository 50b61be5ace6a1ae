//! Weighted particles, and their summary.

use std::f64::consts::TAU;
use std::sync::Arc;

use state_space::{Domain, ErrorKind, Estimate, Result, States, Warning};

use crate::genealogy::Genealogy;
use crate::health::Health;
use crate::heavy_tails::Rays;
use crate::marginal::{Columns, STILL_VAGUE};
use crate::sums;

/// With fewer effective values than this, the standard error cannot be trusted.
const FEW_VALUES: f64 = 20.0;
/// The same for the independent draws that a mean is worth, its ancestors counted.
const FEW_ANCESTORS: f64 = 10.0;

/// The weighted particles at one row.
#[derive(Clone, Debug)]
pub struct Cloud {
    /// By coordinate. Rao-Blackwellised particles have the further coordinates that `columns` describes.
    pub(crate) states: Vec<f64>,
    pub(crate) columns: Option<Arc<Columns>>,
    pub(crate) domains: Vec<Domain>,
    /// The states that are angles, and their values within half a turn of their means.
    pub(crate) angles: Vec<usize>,
    pub(crate) wrapped: Vec<f64>,
    pub(crate) health: Health,
    /// The standard errors and the warning, before those of `health` are added.
    pub(crate) sampling: (Vec<Option<f64>>, Option<Warning>),
    pub(crate) weights: Vec<f64>,
    pub(crate) effective_size: f64,
    pub(crate) genealogy: Genealogy,
    pub(crate) rays: Rays,
    pub(crate) estimate: Estimate,
    /// Whether each state has lost its variety in a collapse and not yet regained it.
    pub(crate) is_depleted: Vec<bool>,
}

impl Cloud {
    pub(crate) fn new(domains: &[Domain], angles: &[usize]) -> Self {
        let states = domains.len();
        Self {
            columns: None,
            domains: domains.to_vec(),
            angles: angles.to_vec(),
            wrapped: Vec::new(),
            health: Health::new(states),
            sampling: (vec![None; states], None),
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

    /// Their summary.
    pub fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    /// Whether the warning is about the particles, and not about the belief that they stand for.
    pub(crate) fn is_in_doubt(&self) -> bool {
        matches!(
            self.estimate.warning(),
            Some(Warning::Collapse { .. } | Warning::NoBound { .. })
        )
    }

    /// A state's value at each particle.
    pub(crate) fn draws(&self, state: usize) -> &[f64] {
        match self.angles.iter().position(|&angle| angle == state) {
            Some(number) => States::new(&self.wrapped, self.weights.len()).coordinate(number),
            None => self.states().coordinate(state),
        }
    }

    /// Its mean at each particle.
    fn centres(&self, state: usize) -> &[f64] {
        match &self.columns {
            Some(columns) if !columns.factor_row(state).is_empty() => {
                self.states().coordinate(columns.mean(state))
            }
            _ => self.draws(state),
        }
    }

    /// Writes a few unrelated particles of at least half the average weight to `out`, and returns how many.
    pub(crate) fn gather_typical(&self, out: &mut Vec<f64>) -> usize {
        let (count, least) = (self.weights.len(), 0.5 / self.weights.len() as f64);
        let first_from = |start: usize| {
            (start..count)
                .chain(0..start)
                .find(|&at| self.weights[at] >= least)
        };
        let chosen = [0, 1, 2].map(|third| first_from(third * count / 3).unwrap_or(0) as u32);
        crate::resampling::gather(
            &self.states[..self.dimension() * count],
            count,
            &chosen,
            out,
        );
        chosen.len()
    }

    /// Summarises new particles, whose weights and genealogy are set, as the successors of `before`.
    pub(crate) fn follow(
        &mut self,
        before: &Self,
        log_likelihood: f64,
        tail_index: impl Fn(usize) -> f64,
        scratch: &mut Vec<f64>,
    ) -> Result<()> {
        self.is_depleted.clone_from(&before.is_depleted);
        self.health.clone_from(&before.health);
        self.estimate.set_log_likelihood(log_likelihood);
        let variance = self
            .genealogy
            .reweigh(&self.weights, self.effective_size, scratch);
        let collapse = Some(self.effective_size).filter(|&size| size < self.few());
        self.health.add_row(log_likelihood, variance, collapse);
        self.measure();
        self.judge(tail_index, scratch)?;
        self.health.fade();
        // Few particles soon have few ancestors, but their errors are then as large as the harm.
        let few = FEW_VALUES.min(self.weights.len() as f64 / 25.0);
        let bottleneck = self.genealogy.bottleneck(self.health.longest_memory(), few);
        for (size, survival) in collapse
            .map(|size| (size, 1.0))
            .into_iter()
            .chain(bottleneck)
        {
            self.health.damage(
                Warning::Collapse {
                    effective_size: size,
                },
                size,
                survival,
            );
        }
        Ok(())
    }

    /// Writes the errors and the warning to the estimate.
    pub(crate) fn report(&mut self) {
        (self.sampling.0.iter().enumerate())
            .for_each(|(state, &error)| self.estimate.set_error(state, error));
        self.estimate.set_warning(self.sampling.1.clone());
        self.health.report(&mut self.estimate);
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
        let (n, typical, count) = (self.dimension(), self.typical(), self.weights.len());
        self.wrapped.clear();
        for (number, &angle) in self.angles.iter().enumerate() {
            self.wrapped
                .extend_from_slice(&self.states[angle * count..][..count]);
            wrap_about_mean(&mut self.wrapped[number * count..], |index| {
                self.weights[index]
            });
        }
        let mut estimate = std::mem::replace(&mut self.estimate, Estimate::new(0));
        let (weights, (mean, covariance)) = (&self.weights, estimate.moments_mut());
        let factor_row = |state| {
            self.columns
                .as_ref()
                .map_or(0..0, |columns| columns.factor_row(state))
        };
        let column = |at: usize| (self.states().coordinate(at), 0.0);
        for i in 0..n {
            // Measuring from a particle keeps a large level from swamping a small spread.
            let values = self.centres(i);
            mean[i] = values[typical] + sums::first_moment(weights, values, values[typical]);
            for j in 0..=i {
                let within = factor_row(i)
                    .zip(factor_row(j))
                    .map(|(a, b)| sums::covariance(weights, column(a), column(b)));
                let value = within.fold(
                    sums::covariance(weights, (values, mean[i]), (self.centres(j), mean[j])),
                    |sum, part| sum + part,
                );
                (covariance[i * n + j], covariance[j * n + i]) = (value, value);
            }
        }
        for (state, domain) in self.domains.iter().enumerate() {
            if self
                .columns
                .as_ref()
                .is_some_and(|columns| columns.carries_diffuse)
            {
                estimate.set_diffuse(state, estimate.sd(state) > STILL_VAGUE);
            }
            if let Domain::Regime(regimes) = *domain {
                let probabilities = estimate.probabilities_mut(state, regimes);
                probabilities.fill(0.0);
                for (value, weight) in self.draws(state).iter().zip(weights) {
                    probabilities[(*value as usize).min(regimes - 1)] += weight;
                }
            }
        }
        self.estimate = estimate;
    }

    /// Finds the standard errors and the warning, after [`measure`](Self::measure). `tail_index` gives the order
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
        self.sampling.1 = match lowest_index {
            _ if has_collapsed => Some(Warning::Collapse {
                effective_size: worth,
            }),
            ..=1.0 => Some(Warning::MomentDoesNotExist {
                moment: "mean and sd",
            }),
            ..=2.0 => Some(Warning::MomentDoesNotExist { moment: "sd" }),
            _ => None,
        };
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
        let (is_real, values) = (self.domains[state] == Domain::Real, self.centres(state));
        let between = match self.columns {
            Some(_) => sums::covariance(&self.weights, (values, mean), (values, mean)).sqrt(),
            None => sd,
        };
        // A value of a discrete state that no particle has may still hold about one particle's weight.
        let unseen = if is_real {
            0.0
        } else {
            self.effective_size.recip()
        };
        // A spread within rounding is that of a state known exactly, or of copies of one particle.
        if between <= 8.0 * f64::EPSILON * mean.abs() {
            self.is_depleted[state] = is_suspect && is_real;
            self.sampling.0[state] = Some(between + unseen);
            self.health.memory[state] = 0.0;
            return Ok(self.is_depleted[state].then_some(1.0));
        }
        let spread = self
            .genealogy
            .spread(&self.weights, values, (mean, between), scratch);
        let relative = spread.variance * (between / sd).powi(2);
        let mut worth = (relative * FEW_ANCESTORS > 1.0).then(|| relative.recip());
        if is_real && self.columns.is_none() && (is_suspect || relative > 0.005) {
            worth = Some(distinct_values(&self.weights, values))
                .filter(|&size| size < self.few())
                .or(worth);
        }
        self.is_depleted[state] = worth.is_some();
        self.sampling.0[state] = Some((sd * relative.sqrt()).hypot(unseen));
        let known = &mut self.health.memory[state];
        *known = match spread.memory {
            // A bound that is all noise loosens as its generation ages, and an earlier one may be better.
            Some((bound, false)) if *known > 0.0 => bound.min(*known),
            Some((bound, _)) => bound,
            None if *known == 0.0 => 1.0,
            None => *known,
        };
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
        (self.sampling.0[state], self.health.memory[state]) = (None, 0.0);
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

/// Moves angles by whole turns to within half a turn of their mean, and that mean into [−π, π].
pub(crate) fn wrap_about_mean(angles: &mut [f64], weight: impl Fn(usize) -> f64) {
    let total = |angles: &[f64], of: fn(f64) -> f64| -> f64 {
        angles
            .iter()
            .enumerate()
            .map(|(index, &angle)| weight(index) * of(angle))
            .sum()
    };
    let direction = total(angles, f64::sin).atan2(total(angles, f64::cos));
    angles
        .iter_mut()
        .for_each(|angle| *angle -= TAU * ((*angle - direction) / TAU).round());
    let turns = TAU * (total(angles, |angle| angle) / TAU).round();
    angles.iter_mut().for_each(|angle| *angle -= turns);
}

pub(crate) fn check_states(states: &[usize], dimension: usize) -> Result<()> {
    match states.iter().find(|&&state| state >= dimension) {
        None => Ok(()),
        Some(&state) => Err(ErrorKind::BadOption {
            option: "the state's number",
            expected: "below the number of states",
            value: state as f64,
        }
        .into()),
    }
}

/// Checks given particles, and returns the logarithms of their shares of the weight.
pub(crate) fn log_weights_of(
    states: &[f64],
    weights: &[f64],
    dimension: usize,
) -> Result<Vec<f64>> {
    let total = crate::resampling::checked_total(weights)?;
    let expected = dimension.max(1).saturating_mul(weights.len());
    if states.len() != expected || dimension == 0 {
        return Err(ErrorKind::SizeMismatch {
            quantity: "the particles' states",
            expected,
            found: states.len(),
        }
        .into());
    }
    if !sums::all_finite(states) {
        return Err(ErrorKind::NotFinite {
            quantity: "a given particle",
        }
        .into());
    }
    Ok(weights.iter().map(|weight| (weight / total).ln()).collect())
}
