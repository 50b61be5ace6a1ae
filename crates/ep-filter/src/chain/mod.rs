//! The Gaussian law of a stretch of rows, under the prior and the sites' factors.
//!
//! A backward information filter gathers the factors of later rows. That turns the posterior into a
//! Markov chain that runs forward, and whose marginals need no subtraction of large covariances. Flat
//! starts, singular noise and factors of negative precision are all ordinary cases of it.

mod modes;
mod node;
mod propagation;

use kalman_core::dense::{add_scaled, dot, is_finite};
use state_space::{ErrorKind, Result};

use crate::dynamics::Prior;
use crate::matrix::{Cholesky, product, transposed};
use crate::site::Site;
pub(crate) use modes::suspicious_runs;
use node::Information;
pub(crate) use node::Node;
pub(crate) use propagation::{Fit, Solver};

/// An element of a flat direction below this share of the largest is rounding.
const FLAT_ROUNDING: f64 = 1e-8;

const IMPROPER: ErrorKind = ErrorKind::NotSemidefinite {
    quantity: "the posterior's precision",
};

/// The Gaussian law of one row's state.
#[derive(Clone, Debug, Default)]
pub(crate) struct Marginal {
    pub mean: Vec<f64>,
    pub covariance: Vec<f64>,
    /// The directions that are still flat, as columns.
    pub flat: Vec<f64>,
}

/// The posterior at the head of a chain, with the logarithm of the integral of all its factors.
#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub marginal: Marginal,
    /// The covariance is rootᵀ root.
    pub root: Vec<f64>,
    pub log_evidence: f64,
    /// The largest term that cancelled in the evidence.
    pub magnitude: f64,
}

/// Rows, and the law of the state before the first of their steps.
#[derive(Clone, Debug)]
pub(crate) struct Chain {
    pub prior: Prior,
    pub nodes: Vec<Node>,
    /// The posterior mean of the prior's coordinates u and δ.
    coordinates: Vec<f64>,
}

impl Marginal {
    pub(crate) fn of(prior: &Prior) -> Self {
        let n = prior.mean.len();
        let columns = |rows: &[f64]| transposed(rows, rows.len() / n);
        Self {
            mean: prior.mean.clone(),
            covariance: product(&columns(&prior.root), &prior.root, n, n),
            flat: columns(&prior.flat),
        }
    }

    pub(crate) fn sd(&self, state: usize) -> f64 {
        (self.covariance[state * (self.mean.len() + 1)].max(0.0)).sqrt()
    }

    /// Whether the data have yet to fix a state.
    pub(crate) fn is_flat(&self, state: usize) -> bool {
        let count = self.flat.len() / self.mean.len();
        self.flat[state * count..][..count]
            .iter()
            .any(|&it| it != 0.0)
    }

    /// Clears what rounding has left in the flat directions.
    fn tidy(&mut self) {
        let count = self.flat.len() / self.mean.len();
        for first in 0..count {
            let column = self.flat[first..].iter().step_by(count);
            let least = FLAT_ROUNDING * column.fold(0.0, |largest, it| it.abs().max(largest));
            let column = self.flat[first..].iter_mut().step_by(count);
            column
                .filter(|it| it.abs() < least)
                .for_each(|it| *it = 0.0);
        }
    }
}

impl Chain {
    pub(crate) fn new(prior: Prior) -> Self {
        Self {
            coordinates: vec![0.0; (prior.root.len() + prior.flat.len()) / prior.mean.len()],
            prior,
            nodes: Vec::new(),
        }
    }

    pub(crate) fn sites(&self) -> impl DoubleEndedIterator<Item = &Site> + Clone {
        self.nodes.iter().flat_map(Node::approximate_sites)
    }

    pub(crate) fn sites_mut(&mut self) -> impl Iterator<Item = &mut Site> {
        sites_mut(&mut self.nodes)
    }

    /// The backward pass over the first `count` rows. It fails if they leave the posterior improper.
    pub(crate) fn backward(&mut self, count: usize) -> Result<Head> {
        let n = self.prior.mean.len();
        let axes = [&self.prior.root[..], &self.prior.flat].concat();
        let mut centre = self.prior.mean.clone();
        for (axis, &coordinate) in axes.chunks_exact(n).zip(&self.coordinates) {
            add_scaled(&mut centre, coordinate, axis);
        }
        let mut sum = Information {
            constant: 0.0,
            linear: vec![0.0; n],
            quadratic: vec![0.0; n * n],
            magnitude: 0.0,
        };
        let mut work = Vec::new();
        for position in (0..count).rev() {
            let (earlier, rest) = self.nodes.split_at_mut(position);
            let before = earlier.last().filter(|node| node.step.is_some());
            rest[0].gather(&mut sum, before.map_or(&centre, Node::mean), &mut work)?;
        }
        self.condition_prior(&sum, &axes, centre)
    }

    /// The forward pass over the first `count` rows, after their backward pass. It gives the last marginal.
    pub(crate) fn forward(&mut self, head: &Head, count: usize) -> Marginal {
        let (mut marginal, mut work) = (head.marginal.clone(), Vec::new());
        for node in &mut self.nodes[..count] {
            node.advance(&mut marginal, &mut work);
            node.record(&marginal);
        }
        marginal
    }

    /// Takes out the first `count` rows, and makes `filtered`, the law at the last of them, the prior.
    pub(crate) fn cut(&mut self, count: usize, filtered: Marginal) -> Result<Vec<Node>> {
        let n = filtered.mean.len();
        let flat = transposed(&filtered.flat, n);
        let is_left = |axis: &&[f64]| axis.iter().any(|&it| it != 0.0);
        let mut rest = Self::new(Prior {
            root: Cholesky::of_covariance(&filtered.covariance, n)?.root(),
            flat: flat
                .chunks_exact(n)
                .filter(is_left)
                .flatten()
                .copied()
                .collect(),
            mean: filtered.mean,
        });
        rest.nodes = self.nodes.split_off(count);
        Ok(std::mem::replace(self, rest).nodes)
    }

    fn condition_prior(
        &mut self,
        sum: &Information,
        axes: &[f64],
        mut mean: Vec<f64>,
    ) -> Result<Head> {
        let n = mean.len();
        let (size, proper) = (axes.len() / n, self.prior.root.len() / n);
        let weighed = product(axes, &sum.quadratic, size, n);
        let mut precision = product(&weighed, &transposed(axes, size), size, size);
        let mut pulls: Vec<f64> = axes
            .chunks_exact(n)
            .map(|axis| dot(axis, &sum.linear))
            .collect();
        let mut log_evidence = sum.constant;
        for i in 0..size {
            (0..i).for_each(|j| precision[j * size + i] = precision[i * size + j]);
            if i < proper {
                precision[i * (size + 1)] += 1.0;
                pulls[i] -= self.coordinates[i];
                log_evidence -= 0.5 * self.coordinates[i].powi(2);
            }
        }
        let mut factor = Cholesky::new(&precision, size).ok_or(IMPROPER)?;
        if size > proper {
            factor = factor.truncated(&precision);
        } else if factor.rank() < size {
            return Err(IMPROPER.into());
        }
        let shifts = factor.solve(&pulls);
        log_evidence += 0.5 * dot(&pulls, &shifts) - factor.half_log_determinant();
        for (axis, &shift) in axes.chunks_exact(n).zip(&shifts) {
            add_scaled(&mut mean, shift, axis);
        }
        // An orthonormal basis of the directions of δ that no reading has fixed. Its lengths turn the
        // determinant into the product of the nonzero eigenvalues, as the limit of a wide start has it.
        let mut unfixed: Vec<f64> = Vec::new();
        for &row in factor.dependent_rows() {
            let mut direction = factor.solve(&precision[row * size..][..size]);
            direction[row] = -1.0;
            for earlier in unfixed.chunks_exact(size) {
                let overlap = dot(earlier, &direction);
                add_scaled(&mut direction, -overlap, earlier);
            }
            let length = dot(&direction, &direction).sqrt();
            log_evidence -= length.ln();
            unfixed.extend(direction.iter().map(|it| it / length));
        }
        if !(log_evidence.is_finite() && is_finite(&mean)) {
            let quantity = "the posterior";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        add_scaled(&mut self.coordinates, 1.0, &shifts);
        let posterior = Prior {
            mean,
            root: factor.whiten(axes),
            flat: product(&unfixed, axes, size - factor.rank(), n),
        };
        let mut marginal = Marginal::of(&posterior);
        marginal.tidy();
        Ok(Head {
            marginal,
            root: posterior.root,
            log_evidence,
            magnitude: sum.magnitude,
        })
    }
}

/// The sites of these rows that have a place in the Hermite expansion.
pub(crate) fn sites_mut(nodes: &mut [Node]) -> impl Iterator<Item = &mut Site> {
    let sites = nodes.iter_mut().flat_map(|node| &mut node.sites);
    sites.filter(|site| site.is_approximate())
}

/// The number of rows from the start of `nodes` that hold `sites` approximate sites, and at least `rows`.
pub(crate) fn rows_holding<'a>(
    nodes: impl Iterator<Item = &'a Node>,
    sites: usize,
    rows: usize,
) -> usize {
    let (mut held, mut count) = (0, 0);
    for node in nodes {
        if held >= sites && count >= rows {
            break;
        }
        // A row without sites still costs a step.
        held += node.approximate_sites().count().max(1);
        count += 1;
    }
    count
}
