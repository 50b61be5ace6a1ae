//! A particle filter driven by the caller's own sampler and likelihood.

use sde_sim::stream;
use state_space::{Belief, Domain, ErrorKind, Estimate, Generator, Result};

use crate::belief::View;
use crate::cloud::{check_states, log_weights_of};
use crate::resampling::{Selection, gather};
use crate::settings::check_room;
use crate::sums::{all_finite, normalise};
use crate::{Cloud, Resampling};

/// Weighted particles that the caller moves and weighs with closures, in any order and with no model.
///
/// Estimates have the same standard errors and warnings as a [`ParticleFilter`](crate::ParticleFilter)'s. A call
/// that fails leaves the particles as they were.
///
/// ```
/// use particle::rand::RngExt;
/// use particle::{Particles, rand_distr::StandardNormal};
///
/// // A heading near the cut at ±π, turned by a noisy gyroscope and read by a compass.
/// let mut heading = Particles::draw(1, 5000, 7, |x, rng| x[0] = rng.random_range(-3.2..3.2))?.with_angles(&[0])?;
/// for compass in [3.1, -3.1, 3.13] {
///     heading.predict(|x, rng| x[0] += 0.02 * rng.sample::<f64, _>(StandardNormal))?;
///     heading.update(|x| 100.0 * (x[0] - compass).cos())?;
/// }
/// assert!(heading.estimate().mean()[0].abs() > 3.1 && heading.estimate().sd(0) < 0.1);
/// # Ok::<(), particle::state_space::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Particles {
    cloud: Cloud,
    log_weights: Vec<f64>,
    /// Where a call works, so that a failure changes nothing.
    next: Cloud,
    next_log_weights: Vec<f64>,
    rng: Generator,
    selection: Selection,
    scratch: Vec<f64>,
}

impl Particles {
    /// Starts from given particles of `dimension` states. `states` is stored by coordinate, and the weights need
    /// not sum to 1.
    pub fn new(dimension: usize, states: &[f64], weights: &[f64], seed: u64) -> Result<Self> {
        let next_log_weights = log_weights_of(states, weights, dimension)?;
        check_room("the numbers in the covariance", dimension, dimension)?;
        let cloud = Cloud::new(&vec![Domain::Real; dimension], &[]);
        let mut particles = Self {
            next: Cloud {
                states: states.to_vec(),
                ..cloud.clone()
            },
            cloud,
            log_weights: Vec::new(),
            next_log_weights,
            rng: stream(seed, &[1]),
            selection: Selection::default(),
            scratch: Vec::new(),
        };
        particles.next.genealogy.start(weights.len());
        particles.commit(false)?;
        Ok(particles)
    }

    /// Starts from `count` states that `sample` writes.
    pub fn draw(
        dimension: usize,
        count: usize,
        seed: u64,
        mut sample: impl FnMut(&mut [f64], &mut Generator),
    ) -> Result<Self> {
        check_room(
            "the numbers held for the particles",
            count.max(1),
            dimension.saturating_mul(4).saturating_add(12),
        )?;
        let (mut states, rng) = (vec![0.0; dimension * count], &mut stream(seed, &[0]));
        change_each(&mut states, count, |state| sample(state, rng));
        Self::new(dimension, &states, &vec![1.0; count], seed)
    }

    /// Says which states are angles, as [`ParticleFilter::with_angles`](crate::ParticleFilter::with_angles) does.
    pub fn with_angles(mut self, states: &[usize]) -> Result<Self> {
        check_states(states, self.cloud.dimension())?;
        (self.cloud.angles, self.next.angles) = (states.to_vec(), states.to_vec());
        self.cloud.measure();
        self.cloud.judge(|_| f64::INFINITY, &mut self.scratch)?;
        self.cloud.report();
        Ok(self)
    }

    /// Resamples if fewer than half of the particles are effective, and lets `sample` move each one.
    pub fn predict(
        &mut self,
        mut sample: impl FnMut(&mut [f64], &mut Generator),
    ) -> Result<&Estimate> {
        let (cloud, next, count) = (&self.cloud, &mut self.next, self.log_weights.len());
        self.next_log_weights.clone_from(&self.log_weights);
        if cloud.effective_size < 0.5 * count as f64 {
            (self.selection).draw(Resampling::Systematic, &cloud.weights, count, &mut self.rng);
            gather(
                &cloud.states,
                count,
                self.selection.parents(),
                &mut next.states,
            );
            next.genealogy
                .descend(&cloud.genealogy, self.selection.ends());
            self.next_log_weights.fill(0.0);
        } else {
            next.states.clone_from(&cloud.states);
            next.genealogy.copy(&cloud.genealogy);
        }
        change_each(&mut next.states, count, |state| {
            sample(state, &mut self.rng)
        });
        if !all_finite(&next.states) {
            return Err(ErrorKind::NotFinite {
                quantity: "a state from the sampler",
            }
            .into());
        }
        self.commit(false)
    }

    /// Weighs each particle by the log-likelihood of an observation at its state, which may be −∞.
    pub fn update(&mut self, mut log_likelihood: impl FnMut(&[f64]) -> f64) -> Result<&Estimate> {
        self.next.states.clone_from(&self.cloud.states);
        self.next.genealogy.copy(&self.cloud.genealogy);
        self.next_log_weights.clear();
        change_each(&mut self.next.states, self.log_weights.len(), |state| {
            let before = self.log_weights[self.next_log_weights.len()];
            self.next_log_weights.push(before + log_likelihood(state));
        });
        if !self
            .next_log_weights
            .iter()
            .all(|&value| value < f64::INFINITY)
        {
            return Err(ErrorKind::NotFinite {
                quantity: "the log-likelihood at some particle",
            }
            .into());
        }
        self.commit(true)
    }

    /// The summary after the last call. Its log-likelihood is that of the call.
    pub fn estimate(&self) -> &Estimate {
        &self.cloud.estimate
    }

    /// The particles and their weights.
    pub fn cloud(&self) -> &Cloud {
        &self.cloud
    }

    /// Their quantiles, densities and expectations.
    pub fn belief(&self) -> impl Belief + '_ {
        View::new(&self.cloud)
    }

    fn commit(&mut self, is_observed: bool) -> Result<&Estimate> {
        let next = &mut self.next;
        next.weights.resize(self.next_log_weights.len(), 0.0);
        let (log_total, size) = normalise(&mut self.next_log_weights, &mut next.weights)
            .ok_or(ErrorKind::ZeroWeights)?;
        next.effective_size = size;
        next.follow(
            &self.cloud,
            if is_observed { log_total } else { 0.0 },
            |_| f64::INFINITY,
            &mut self.scratch,
        )?;
        next.report();
        std::mem::swap(&mut self.cloud, next);
        std::mem::swap(&mut self.log_weights, &mut self.next_log_weights);
        Ok(&self.cloud.estimate)
    }
}

/// Shows `change` each of `count` states, which are stored by coordinate.
fn change_each(states: &mut [f64], count: usize, mut change: impl FnMut(&mut [f64])) {
    let mut state = vec![0.0; states.len() / count.max(1)];
    for index in 0..count {
        (0..state.len()).for_each(|i| state[i] = states[i * count + index]);
        change(&mut state);
        (0..state.len()).for_each(|i| states[i * count + index] = state[i]);
    }
}
