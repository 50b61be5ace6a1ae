//! The Hermite corrections to EP, over a span of rows.

mod mehler;
mod retired;

use kalman_core::dense::{add_scaled, dot, multiply_transposed};

use crate::chain::{Marginal, Node, sites_mut};
use crate::matrix::{product, symmetric_product};
use crate::site::{Coefficients, Site};
use mehler::Terms;
pub(crate) use retired::Retired;

/// The cost of a pair and of a triple, in roughly nanoseconds.
const PAIR_COST: usize = 15;
const TRIPLE_COST: usize = 60;

/// The covariances that the posterior gives a span's standardised signals.
#[derive(Clone, Debug)]
pub(crate) struct Covariances {
    states: usize,
    count: usize,
    /// For each state of the latest row, its covariance with each state before the span and each signal.
    columns: Vec<f64>,
    /// The signals passed so far.
    passed: usize,
    /// Between the signals, with a zero diagonal.
    correlations: Vec<f64>,
    /// For each signal, its covariance with each state before the span.
    with_start: Vec<f64>,
    work: Vec<f64>,
}

impl Covariances {
    /// Before the first row of `nodes`, where the state has the law `start`.
    pub(crate) fn before(start: &Marginal, nodes: &[Node]) -> Self {
        let n = start.mean.len();
        let count = nodes.iter().flat_map(Node::approximate_sites).count();
        let mut columns = vec![0.0; n * (n + count)];
        for (row, covariances) in columns
            .chunks_exact_mut(n + count)
            .zip(start.covariance.chunks(n))
        {
            row[..n].copy_from_slice(covariances);
        }
        Self {
            states: n,
            count,
            columns,
            passed: 0,
            correlations: vec![0.0; count * count],
            with_start: Vec::with_capacity(count * n),
            work: Vec::new(),
        }
    }

    /// After the last of them.
    pub(crate) fn after(start: &Marginal, nodes: &[Node]) -> Self {
        let mut covariances = Self::before(start, nodes);
        nodes.iter().for_each(|node| covariances.pass(node));
        covariances
    }

    /// A copy for [`Retired`], which needs only the covariances with the latest row.
    pub(crate) fn without_correlations(&self) -> Self {
        Self {
            columns: self.columns.clone(),
            correlations: Vec::new(),
            with_start: Vec::new(),
            work: Vec::new(),
            ..*self
        }
    }

    pub(crate) fn pass(&mut self, node: &Node) {
        let (n, count) = (self.states, self.count);
        node.carry(&mut self.columns, n + self.passed, &mut self.work);
        let mut sums = Vec::new();
        for site in node.approximate_sites() {
            let (m, scale) = (self.passed, site.scale());
            sums.clear();
            sums.resize(n + m, 0.0);
            for (i, row) in self.columns.chunks_exact_mut(n + count).enumerate() {
                if site.weights[i] != 0.0 {
                    add_scaled(&mut sums, site.weights[i] * scale, row);
                }
                row[n + m] = site.cross[i] * scale;
            }
            self.with_start.extend_from_slice(&sums[..n]);
            for (earlier, correlation) in sums[n..].iter().enumerate() {
                // Tiny ones would have subnormal powers, which are slow.
                let correlation = if correlation.abs() < 1e-12 {
                    0.0
                } else {
                    correlation.clamp(-1.0, 1.0)
                };
                self.correlations[m * count + earlier] = correlation;
                self.correlations[earlier * count + m] = correlation;
            }
            self.passed += 1;
        }
    }

    /// For each state of the latest row, its covariance with each signal, or 0 for those yet to come.
    pub(crate) fn with_signals(&self) -> Vec<f64> {
        let mut out = vec![0.0; self.states * self.count];
        let rows = self.columns.chunks_exact(self.states + self.count);
        for (out, row) in out.chunks_exact_mut(self.count.max(1)).zip(rows) {
            out[..self.passed].copy_from_slice(&row[self.states..][..self.passed]);
        }
        out
    }

    /// For each state of the latest row, its covariance with each state before the span.
    pub(crate) fn across(&self) -> Vec<f64> {
        let rows = self.columns.chunks_exact(self.states + self.count);
        rows.flat_map(|row| &row[..self.states]).copied().collect()
    }
}

/// What the corrections add to one row's Gaussian law.
#[derive(Clone, Debug)]
pub(crate) struct Correction {
    pub mean: Vec<f64>,
    pub covariance: Vec<f64>,
    /// The error of each mean from the series, and from other modes.
    pub errors: Vec<f64>,
    pub doubts: Vec<f64>,
}

/// The terms among a span's sites.
#[derive(Clone, Debug)]
pub(crate) struct Expansion {
    pub coefficients: Vec<Coefficients>,
    terms: Terms,
    doubts: Vec<f64>,
}

impl Expansion {
    /// Triples below `threshold` are left out.
    pub(crate) fn new(nodes: &[Node], covariances: &Covariances, threshold: f64) -> Self {
        let sites = || nodes.iter().flat_map(Node::approximate_sites);
        let coefficients: Vec<Coefficients> =
            sites().map(|site| site.factor.coefficients).collect();
        let far: Vec<f64> = sites().map(|site| site.share.far_coupling).collect();
        let doubt = |site: &Site| site.factor.doubt + f64::from(site.factor.is_unmatched);
        Self {
            terms: Terms::new(&coefficients, &covariances.correlations, &far, threshold),
            doubts: sites().map(doubt).collect(),
            coefficients,
        }
    }

    /// The work that it took, in roughly nanoseconds.
    pub(crate) fn cost(&self) -> u64 {
        (PAIR_COST * self.doubts.len().pow(2) + TRIPLE_COST * self.terms.triples) as u64
    }

    /// Tells the sites of the span's first rows their shares.
    pub(crate) fn share_out(&self, nodes: &mut [Node]) {
        for (m, site) in sites_mut(nodes).enumerate() {
            let term = self.terms.log_likelihood[m];
            // A term near 1 belongs to a series that diverges, and is worse than none.
            site.share.term = term / (1.0 + (2.0 * term).powi(4));
            site.share.term_error = (self.terms.errors[m] + self.doubts[m]).min(1.0);
            site.share.size = self.terms.sizes[m];
        }
    }

    /// The correction to a row whose states have the covariances `cross` with the signals.
    pub(crate) fn correction(&self, cross: &[f64], n: usize) -> Correction {
        let count = self.doubts.len();
        let rows = || (0..n).map(|i| &cross[i * count..][..count]);
        let weighed = |sizes: &[f64]| {
            let sum = |row: &[f64]| row.iter().zip(sizes).map(|(c, size)| c.abs() * size).sum();
            rows().map(sum).collect()
        };
        let bent = product(cross, &self.terms.curvature, n, count);
        Correction {
            mean: rows().map(|row| dot(row, &self.terms.pulls)).collect(),
            covariance: symmetric_product(&bent, cross, n),
            errors: weighed(&self.terms.sizes),
            doubts: weighed(&self.doubts),
        }
    }
}

/// `out = matrixᵀ · vector`, in a new vector.
fn combine(matrix: &[f64], vector: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; matrix.len() / vector.len()];
    multiply_transposed(matrix, vector, &mut out);
    out
}
