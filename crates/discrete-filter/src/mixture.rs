//! A weighted list of values of the discrete states, each with a Gaussian law of the linear ones.

use rand::RngExt;
use state_space::{Domain, Estimate, Generator, Layout};

use crate::space::Space;

/// The components of a belief, in ascending order of their keys. Several may have one key.
#[derive(Clone, Debug, Default)]
pub(crate) struct Mixture {
    pub(crate) keys: Vec<u64>,
    /// In logarithms, since a regime that cannot be entered again may fade past the range of a float and return.
    pub(crate) log_weights: Vec<f64>,
    /// The mean, then the covariance, of each component in turn.
    pub(crate) moments: Vec<f64>,
    /// For a count, the share of each weight that has at some row been close to a cut tail.
    pub(crate) tail_shares: Vec<f64>,
}

pub(crate) fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

/// Turns logarithms of weights into shares, and gives the logarithm of their sum.
pub(crate) fn to_shares(values: &mut [f64]) -> f64 {
    let top = largest(values);
    if top == f64::NEG_INFINITY {
        values.fill(0.0);
        return top;
    }
    values
        .iter_mut()
        .for_each(|value| *value = (*value - top).exp());
    let total: f64 = values.iter().sum();
    values.iter_mut().for_each(|value| *value /= total);
    top + total.ln()
}

/// The position of a draw from these weights, of which one must be positive.
pub(crate) fn draw(weights: &[f64], rng: &mut Generator) -> usize {
    let mut rest = rng.random::<f64>() * weights.iter().sum::<f64>();
    let is_reached = |weight: &f64| {
        rest -= weight;
        rest < 0.0
    };
    let last = || {
        weights
            .iter()
            .rposition(|&weight| weight > 0.0)
            .unwrap_or(0)
    };
    weights.iter().position(is_reached).unwrap_or_else(last)
}

/// Rules out the components that met fewer point masses than some possible one: a mass outweighs any density.
pub(crate) fn keep_most_point_masses(log_weights: &mut [f64], masses: &[u32]) {
    let possible = masses
        .iter()
        .zip(&*log_weights)
        .filter(|(_, weight)| weight.is_finite());
    let most = possible.map(|(&count, _)| count).max().unwrap_or(0);
    for (weight, _) in log_weights
        .iter_mut()
        .zip(masses)
        .filter(|(_, count)| **count < most)
    {
        *weight = f64::NEG_INFINITY;
    }
}

impl Mixture {
    /// What the first row's states come from.
    pub(crate) fn origin(space: &Space) -> Self {
        let linear = space.linear.len();
        Self {
            keys: vec![0],
            log_weights: vec![0.0],
            moments: vec![0.0; linear * (linear + 1)],
            tail_shares: space.count.iter().map(|_| 0.0).collect(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn weights(&self) -> Vec<f64> {
        self.log_weights.iter().map(|weight| weight.exp()).collect()
    }

    /// A component's mean and covariance, for so many linear states.
    pub(crate) fn gaussian(&self, component: usize, linear: usize) -> (&[f64], &[f64]) {
        let size = linear * (linear + 1);
        self.moments[component * size..][..size].split_at(linear)
    }

    pub(crate) fn gaussian_mut(
        &mut self,
        component: usize,
        linear: usize,
    ) -> (&mut [f64], &mut [f64]) {
        let size = linear * (linear + 1);
        self.moments[component * size..][..size].split_at_mut(linear)
    }

    /// Makes the weights sum to 1, and gives the logarithm of their sum before.
    pub(crate) fn normalise(&mut self) -> f64 {
        let top = largest(&self.log_weights);
        let sum: f64 = self
            .log_weights
            .iter()
            .map(|weight| (weight - top).exp())
            .sum();
        let total = top + sum.ln();
        self.log_weights
            .iter_mut()
            .for_each(|weight| *weight -= total);
        total
    }

    /// The components at these positions.
    pub(crate) fn select(&self, positions: &[usize]) -> Self {
        let pick = |values: &[f64]| {
            let size = values.len() / self.len().max(1);
            positions
                .iter()
                .flat_map(|&at| &values[at * size..][..size])
                .copied()
                .collect()
        };
        Self {
            keys: positions.iter().map(|&at| self.keys[at]).collect(),
            log_weights: pick(&self.log_weights),
            moments: pick(&self.moments),
            tail_shares: pick(&self.tail_shares),
        }
    }

    /// Each component's mean of every state, by coordinate.
    pub(crate) fn centres(&self, space: &Space) -> Vec<f64> {
        let mut centres = space.decode(&self.keys);
        for (place, state) in space.linear.iter().enumerate() {
            for component in 0..self.len() {
                centres[state * self.len() + component] =
                    self.gaussian(component, space.linear.len()).0[place];
            }
        }
        centres
    }

    /// The moments, and each regime's probabilities.
    pub(crate) fn estimate(&self, space: &Space, layout: &Layout) -> Estimate {
        use kalman_core::dense::dot;

        let (mut centres, weights, mut estimate) = (
            self.centres(space),
            self.weights(),
            Estimate::new(space.states),
        );
        for (state, values) in centres.chunks_mut(self.len()).enumerate() {
            if let Domain::Regime(count) = layout.domain(state) {
                let probabilities = estimate.probabilities_mut(state, count);
                probabilities.fill(0.0);
                values
                    .iter()
                    .zip(&weights)
                    .for_each(|(&value, weight)| probabilities[value as usize] += weight);
                probabilities
                    .iter_mut()
                    .for_each(|probability| *probability = probability.min(1.0));
            }
            // About one of the values, so that a far level loses no digits to the rounding of the weights.
            let first = values[0];
            values.iter_mut().for_each(|value| *value -= first);
            let shift = dot(values, &weights);
            values.iter_mut().for_each(|value| *value -= shift);
            estimate.moments_mut().0[state] = first + shift;
        }
        let (covariance, mut weighted) = (estimate.moments_mut().1, weights.clone());
        for (i, left) in centres.chunks(self.len()).enumerate() {
            weighted
                .iter_mut()
                .zip(left.iter().zip(&weights))
                .for_each(|(out, (x, weight))| *out = x * weight);
            for (j, right) in centres.chunks(self.len()).enumerate().take(i + 1) {
                let between = dot(&weighted, right);
                (
                    covariance[i * space.states + j],
                    covariance[j * space.states + i],
                ) = (between, between);
            }
        }
        let linear = &space.linear;
        for (component, weight) in weights.iter().enumerate().filter(|_| !linear.is_empty()) {
            let places = linear
                .iter()
                .flat_map(|i| linear.iter().map(move |j| i * space.states + j));
            for (place, within) in places.zip(self.gaussian(component, linear.len()).1) {
                covariance[place] += weight * within;
            }
        }
        estimate
    }
}
