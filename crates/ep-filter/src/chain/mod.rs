//! The Gaussian law of a stretch of rows, under the prior and the sites' factors.
//!
//! A backward information filter gathers the factors of later rows. That turns the posterior into a
//! Markov chain that runs forward, and whose marginals need no subtraction of large covariances. Flat
//! starts, singular noise and factors of negative precision are all ordinary cases of it.

mod modes;
mod propagation;

use std::sync::Arc;

use kalman_core::covariance::{correct, project, propagate};
use kalman_core::dense::{add_scaled, dot, is_finite, multiply_transposed};
use state_space::{ErrorKind, Result, Row, Series};

use crate::dynamics::{Prior, Step};
use crate::matrix::{Cholesky, product, transposed};
use crate::site::Site;
pub(crate) use modes::suspicious_runs;
pub(crate) use propagation::{Fit, Solver};

/// An element of a flat direction below this share of the largest is rounding.
const FLAT_ROUNDING: f64 = 1e-8;

const IMPROPER: ErrorKind = ErrorKind::NotSemidefinite {
    quantity: "the posterior's precision",
};

/// One row of the chain.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    data: Series,
    /// The step from the row before, and its offset. The first row of a series has none.
    pub step: Option<(Arc<Step>, Vec<f64>)>,
    pub sites: Vec<Site>,
    /// The state's mean at the last forward pass.
    mean: Vec<f64>,
    /// The point about which the backward pass expanded, which keeps its digits far from the origin.
    centre: Vec<f64>,
    /// J, U and q of the posterior's step x = p + Jᵀ(q − U(p − centre) + w), where p is the prior's
    /// prediction and w is standard normal. J and U have a row for each noise.
    loadings: Vec<f64>,
    gains: Vec<f64>,
    pulls: Vec<f64>,
}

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

/// The function constant + linear·d − dᵀ quadratic d / 2 of a state's distance d from its centre.
struct Information {
    constant: f64,
    linear: Vec<f64>,
    quadratic: Vec<f64>,
    magnitude: f64,
}

impl Node {
    /// A row whose step is as yet the prior's.
    pub(crate) fn new(
        row: &Row<'_>,
        step: Option<(Arc<Step>, Vec<f64>)>,
        sites: Vec<Site>,
        n: usize,
    ) -> Self {
        let mut data = Series::new();
        data.push(row);
        let loadings = step
            .as_ref()
            .map_or(Vec::new(), |step| step.0.noise.clone());
        Self {
            data,
            step,
            sites,
            mean: vec![0.0; n],
            centre: vec![0.0; n],
            gains: vec![0.0; loadings.len()],
            pulls: vec![0.0; loadings.len() / n],
            loadings,
        }
    }

    pub(crate) fn row(&self) -> Row<'_> {
        self.data.row(0)
    }

    pub(crate) fn mean(&self) -> &[f64] {
        &self.mean
    }

    pub(crate) fn approximate_sites(&self) -> impl DoubleEndedIterator<Item = &Site> + Clone {
        self.sites.iter().filter(|site| site.is_approximate())
    }

    /// The cost of one pass each way over this row, in roughly nanoseconds.
    pub(crate) fn cost(&self) -> u64 {
        let n = self.mean.len();
        let elements = self
            .step
            .as_ref()
            .map_or(0, |it| it.0.matrix.element_count());
        let rank = self.pulls.len() + self.sites.len();
        (200 + (n + 4) * (4 * elements + 6 * n * rank) / 3) as u64
    }

    /// Moves the law of the row before to this row.
    pub(crate) fn advance(&self, marginal: &mut Marginal, work: &mut Vec<f64>) {
        let Some((step, offset)) = &self.step else {
            return;
        };
        let (n, rank) = (offset.len(), self.pulls.len());
        work.resize(n * n + n, 0.0);
        let (mean, covariance) = (&mut marginal.mean, &mut marginal.covariance);
        propagate(covariance, n, |i| step.matrix.row(i), work);
        let (distance, halves) = work.split_at_mut(n);
        step.matrix.apply(mean, distance);
        for i in 0..n {
            mean[i] = distance[i] + offset[i];
            distance[i] = mean[i] - self.centre[i];
        }
        // (I − JᵀU) P (I − JᵀU)ᵀ + JᵀJ is P + JᵀX + XᵀJ, with X = (U P Uᵀ + I) J / 2 − U P.
        let noises = || {
            self.loadings
                .chunks_exact(n)
                .zip(self.gains.chunks_exact(n))
        };
        for ((loadings, gains), pull) in noises().zip(&self.pulls) {
            add_scaled(mean, pull - dot(gains, distance), loadings);
        }
        for (a, ((_, gains), half)) in noises().zip(halves.chunks_exact_mut(n)).enumerate() {
            multiply_transposed(covariance, gains, distance);
            half.iter_mut()
                .zip(&*distance)
                .for_each(|(half, it)| *half = -it);
            for (b, (loadings, gains)) in noises().enumerate() {
                add_scaled(
                    half,
                    0.5 * (dot(distance, gains) + f64::from(a == b)),
                    loadings,
                );
            }
        }
        for (loadings, half) in self
            .loadings
            .chunks_exact(n)
            .zip(halves.chunks_exact(n).take(rank))
        {
            for (i, row) in covariance.chunks_exact_mut(n).enumerate() {
                for ((element, loading), other) in row.iter_mut().zip(loadings).zip(half) {
                    *element += loadings[i] * other + half[i] * loading;
                }
            }
        }
        if !marginal.flat.is_empty() {
            marginal.flat = step.matrix.times(&marginal.flat);
            marginal.tidy();
        }
    }

    /// Moves the law of the row before to this row by the prior's step, which knows no later reading.
    pub(crate) fn predict(&self, marginal: &mut Marginal, work: &mut Vec<f64>) {
        let Some((step, offset)) = &self.step else {
            return;
        };
        let (
            n,
            Marginal {
                mean, covariance, ..
            },
        ) = (offset.len(), marginal);
        work.resize(n * n, 0.0);
        propagate(covariance, n, |i| step.matrix.row(i), work);
        step.matrix.apply(mean, &mut work[..n]);
        (0..n).for_each(|i| mean[i] = work[i] + offset[i]);
        for noise in step.noise.chunks_exact(n) {
            correct(mean, covariance, noise, 0.0, -1.0);
        }
    }

    /// Moves covariances with the row before's state to this row's. They are the first `count` of each
    /// state's row in `columns`.
    pub(crate) fn carry(&self, columns: &mut Vec<f64>, count: usize, work: &mut Vec<f64>) {
        let Some((step, offset)) = &self.step else {
            return;
        };
        let (n, stride) = (offset.len(), columns.len() / offset.len());
        work.resize(columns.len(), 0.0);
        for (i, out) in work.chunks_exact_mut(stride.max(1)).enumerate() {
            out[..count].fill(0.0);
            for (j, value) in step.matrix.row(i) {
                add_scaled(&mut out[..count], value, &columns[j * stride..]);
            }
        }
        std::mem::swap(columns, work);
        subtract_products(columns, (n, count), &self.gains, &self.loadings, work);
    }

    /// The transpose of [`carry`](Self::carry): it turns slopes along this
    /// row's state into slopes along the row before's.
    pub(crate) fn carry_back(&self, columns: &mut Vec<f64>, work: &mut Vec<f64>) {
        if let Some((step, offset)) = &self.step {
            let shape = (offset.len(), columns.len() / offset.len());
            work.resize(columns.len(), 0.0);
            subtract_products(columns, shape, &self.loadings, &self.gains, work);
            *columns = step.transpose.times(columns);
        }
    }

    /// Moves draws of the row before's distance from its mean to this row. `noise` holds standard normals.
    pub(crate) fn carry_draws(&self, draws: &mut Vec<f64>, mut noise: impl FnMut() -> f64) {
        let n = self.mean.len();
        let count = draws.len() / n;
        self.carry(draws, count, &mut Vec::new());
        for loadings in self.loadings.chunks_exact(n) {
            let normals: Vec<f64> = (0..count).map(|_| noise()).collect();
            for (draws, &loading) in draws.chunks_exact_mut(count).zip(loadings) {
                add_scaled(draws, loading, &normals);
            }
        }
    }

    /// Notes the law of this row, and of its sites' signals.
    pub(crate) fn record(&mut self, marginal: &Marginal) {
        self.mean.copy_from_slice(&marginal.mean);
        for site in self.sites.iter_mut().filter(|site| site.is_approximate()) {
            site.variance = project(&marginal.covariance, &site.weights, &mut site.cross);
        }
    }

    /// Adds this row's factors to those of later rows, and takes the sum back through its step to the
    /// centre `before`.
    fn gather(&mut self, sum: &mut Information, before: &[f64], work: &mut Vec<f64>) -> Result<()> {
        let n = before.len();
        if self.step.is_none() {
            self.centre.copy_from_slice(before);
        } else {
            self.centre.copy_from_slice(&self.mean);
        }
        for Site {
            weights, factor, ..
        } in &self.sites
        {
            let signal = dot(weights, &self.centre);
            let value = factor.log_value(signal);
            sum.constant += value;
            sum.magnitude = sum.magnitude.max(value.abs());
            add_scaled(&mut sum.linear, factor.slope_at(signal), weights);
            for (row, &weight) in sum.quadratic.chunks_exact_mut(n).zip(weights) {
                if weight != 0.0 {
                    add_scaled(row, factor.precision * weight, weights);
                }
            }
        }
        let Some((step, offset)) = &self.step else {
            return Ok(());
        };
        // The noises are integrated out one at a time. Each is first made orthogonal to those before, in
        // the metric I + G Λ Gᵀ, which makes J the product of G and that metric's inverse Cholesky factor.
        let rank = self.pulls.len();
        work.resize(n * n + 2 * n, 0.0);
        self.loadings.copy_from_slice(&step.noise);
        for a in 0..rank {
            let (noise, gains) = (&step.noise[a * n..][..n], &mut work[..n]);
            gains.fill(0.0);
            for (row, &loading) in sum.quadratic.chunks_exact(n).zip(noise) {
                if loading != 0.0 {
                    add_scaled(gains, loading, row);
                }
            }
            let (done, rest) = self.loadings.split_at_mut(a * n);
            let (loadings, mut pivot) = (&mut rest[..n], 1.0 + dot(gains, noise));
            for (earlier, earlier_gains) in done.chunks_exact(n).zip(self.gains.chunks_exact(n)) {
                let overlap = dot(earlier_gains, noise);
                pivot -= overlap * overlap;
                add_scaled(loadings, -overlap, earlier);
                add_scaled(gains, -overlap, earlier_gains);
            }
            if pivot.is_nan() || pivot <= 0.0 {
                return Err(IMPROPER.into());
            }
            let scale = pivot.sqrt().recip();
            for i in 0..n {
                loadings[i] *= scale;
                self.gains[a * n + i] = gains[i] * scale;
            }
            self.pulls[a] = dot(loadings, &sum.linear);
            sum.constant += 0.5 * self.pulls[a].powi(2) + scale.ln();
        }
        for (gains, &pull) in self.gains.chunks_exact(n).zip(&self.pulls) {
            add_scaled(&mut sum.linear, -pull, gains);
            for (row, &gain) in sum.quadratic.chunks_exact_mut(n).zip(gains) {
                add_scaled(row, -gain, gains);
            }
        }
        let (gap, rest) = work.split_at_mut(n);
        let (slope, rest) = rest.split_at_mut(n);
        step.matrix.apply(before, gap);
        (0..n).for_each(|i| gap[i] = gap[i] + offset[i] - self.centre[i]);
        multiply_transposed(&sum.quadratic, gap, slope);
        let curve = 0.5 * dot(slope, gap);
        sum.constant += dot(&sum.linear, gap) - curve;
        sum.magnitude = sum.magnitude.max(curve.abs());
        (0..n).for_each(|i| slope[i] = sum.linear[i] - slope[i]);
        step.transpose.apply(slope, &mut sum.linear);
        propagate(&mut sum.quadratic, n, |i| step.transpose.row(i), rest);
        Ok(())
    }
}

/// `columns −= outerᵀ (inner · columns)`, on the first `count` columns of `n` rows.
fn subtract_products(
    columns: &mut [f64],
    (n, count): (usize, usize),
    inner: &[f64],
    outer: &[f64],
    work: &mut [f64],
) {
    if count == 0 {
        return;
    }
    let stride = columns.len() / n;
    for (inner, sums) in inner.chunks_exact(n).zip(work.chunks_exact_mut(count)) {
        sums.fill(0.0);
        for (row, &weight) in columns.chunks_exact(stride).zip(inner) {
            add_scaled(sums, weight, row);
        }
    }
    for (outer, sums) in outer.chunks_exact(n).zip(work.chunks_exact(count)) {
        for (row, &weight) in columns.chunks_exact_mut(stride).zip(outer) {
            if weight != 0.0 {
                add_scaled(row, -weight, sums);
            }
        }
    }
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
            rest[0].gather(
                &mut sum,
                before.map_or(&centre, |node| &node.mean),
                &mut work,
            )?;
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
