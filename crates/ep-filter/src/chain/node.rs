//! One row of a chain, and the recursions that pass through it.

use std::sync::Arc;

use kalman_core::covariance::{correct, project, propagate};
use kalman_core::dense::{add_scaled, dot, multiply_transposed};
use state_space::{Result, Row, Series};

use super::{IMPROPER, Marginal};
use crate::dynamics::Step;
use crate::site::Site;

/// Evaluates an inlined `body` with `n` a constant if it is small. Loops over a dozen states then unroll,
/// which makes a sweep over twice as fast.
macro_rules! with_constant {
    ($n:ident, $body:expr) => {
        with_constant!($n, $body, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    ($n:ident, $body:expr, $($size:literal)*) => {
        match $n {
            $($size => {
                let $n = $size;
                $body
            })*
            _ => $body,
        }
    };
}

/// One row of the chain.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(super) data: Series,
    /// The step from the row before, and its offset. The first row of a series has none.
    pub step: Option<(Arc<Step>, Vec<f64>)>,
    pub sites: Vec<Site>,
    /// The state's mean at the last forward pass.
    pub(super) mean: Vec<f64>,
    /// The point about which the backward pass expanded, which keeps its digits far from the origin.
    centre: Vec<f64>,
    /// J, U and q of the posterior's step x = p + Jᵀ(q − U(p − centre) + w), where p is the prior's
    /// prediction and w is standard normal. J and U have a row for each noise.
    loadings: Vec<f64>,
    gains: Vec<f64>,
    pulls: Vec<f64>,
}

/// The function constant + linear·d − dᵀ quadratic d / 2 of a state's distance d from its centre.
pub(super) struct Information {
    pub constant: f64,
    pub linear: Vec<f64>,
    pub quadratic: Vec<f64>,
    /// The largest term that cancelled in the constant.
    pub magnitude: f64,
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
        let n = offset.len();
        work.resize(n * n + n, 0.0);
        let Marginal {
            mean, covariance, ..
        } = marginal;
        with_constant!(
            n,
            self.advance_moments(
                step,
                &offset[..n],
                &mut mean[..n],
                &mut covariance[..n * n],
                work
            )
        );
        if !marginal.flat.is_empty() {
            marginal.flat = step.matrix.times(&marginal.flat);
            marginal.tidy();
        }
    }

    #[inline(always)]
    fn advance_moments(
        &self,
        step: &Step,
        offset: &[f64],
        mean: &mut [f64],
        covariance: &mut [f64],
        work: &mut [f64],
    ) {
        let n = offset.len();
        propagate(covariance, n, |i| step.matrix.row(i), work);
        let (distance, halves) = work.split_at_mut(n);
        step.matrix.apply(mean, distance);
        for i in 0..n {
            mean[i] = distance[i] + offset[i];
            distance[i] = mean[i] - self.centre[i];
        }
        // (I − JᵀU) P (I − JᵀU)ᵀ + JᵀJ is P + JᵀX + XᵀJ, with X = (U P Uᵀ + I) J / 2 − U P.
        let noise = |a: usize| (&self.loadings[a * n..][..n], &self.gains[a * n..][..n]);
        let rank = self.pulls.len();
        for (a, pull) in self.pulls.iter().enumerate() {
            add_scaled(mean, pull - dot(noise(a).1, distance), noise(a).0);
        }
        for a in 0..rank {
            let half = &mut halves[a * n..][..n];
            multiply_transposed(covariance, noise(a).1, distance);
            (0..n).for_each(|i| half[i] = -distance[i]);
            for b in 0..rank {
                add_scaled(
                    half,
                    0.5 * (dot(distance, noise(b).1) + f64::from(a == b)),
                    noise(b).0,
                );
            }
        }
        for a in 0..rank {
            let (loadings, half) = (noise(a).0, &halves[a * n..][..n]);
            for i in 0..n {
                let (row, own, own_half) = (&mut covariance[i * n..][..n], loadings[i], half[i]);
                for j in 0..n {
                    row[j] += own * half[j] + own_half * loadings[j];
                }
            }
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
        numerics::dispatch!(_simd => {
            for (i, out) in work.chunks_exact_mut(stride.max(1)).enumerate() {
                out[..count].fill(0.0);
                for (j, value) in step.matrix.row(i) {
                    add_scaled(&mut out[..count], value, &columns[j * stride..]);
                }
            }
            subtract_products(work, (n, count), &self.gains, &self.loadings, columns);
        });
        std::mem::swap(columns, work);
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
    pub(super) fn gather(
        &mut self,
        sum: &mut Information,
        before: &[f64],
        work: &mut Vec<f64>,
    ) -> Result<()> {
        let n = before.len();
        work.resize(n * n + 2 * n, 0.0);
        self.centre.copy_from_slice(if self.step.is_none() {
            before
        } else {
            &self.mean
        });
        with_constant!(n, {
            let (linear, quadratic) = (&mut sum.linear[..n], &mut sum.quadratic[..n * n]);
            self.gather_terms((&mut sum.constant, linear, quadratic), &before[..n], work)
        })
        .map(|magnitude| sum.magnitude = sum.magnitude.max(magnitude))
    }

    /// Gives the largest term that it added to the constant.
    #[inline(always)]
    fn gather_terms(
        &mut self,
        (constant, linear, quadratic): (&mut f64, &mut [f64], &mut [f64]),
        before: &[f64],
        work: &mut [f64],
    ) -> Result<f64> {
        let (n, mut magnitude) = (before.len(), 0.0_f64);
        let centre = &self.centre[..n];
        for Site {
            weights, factor, ..
        } in &self.sites
        {
            let weights = &weights[..n];
            let signal = dot(weights, centre);
            let value = factor.log_value(signal);
            (*constant, magnitude) = (*constant + value, magnitude.max(value.abs()));
            add_scaled(linear, factor.slope_at(signal), weights);
            for i in (0..n).filter(|&i| weights[i] != 0.0) {
                add_scaled(
                    &mut quadratic[i * n..][..n],
                    factor.precision * weights[i],
                    weights,
                );
            }
        }
        let Some((step, offset)) = &self.step else {
            return Ok(magnitude);
        };
        // The noises are integrated out one at a time. Each is first made orthogonal to those before, in
        // the metric I + G Λ Gᵀ, which makes J the product of G and that metric's inverse Cholesky factor.
        let (gains, rest) = work.split_at_mut(n);
        let (loadings, rest) = rest.split_at_mut(n);
        for a in 0..self.pulls.len() {
            let noise = &step.noise[a * n..][..n];
            loadings.copy_from_slice(noise);
            gains.fill(0.0);
            for i in (0..n).filter(|&i| noise[i] != 0.0) {
                add_scaled(gains, noise[i], &quadratic[i * n..][..n]);
            }
            let mut pivot = 1.0 + dot(gains, noise);
            for b in 0..a {
                let overlap = dot(&self.gains[b * n..][..n], noise);
                pivot -= overlap * overlap;
                add_scaled(loadings, -overlap, &self.loadings[b * n..][..n]);
                add_scaled(gains, -overlap, &self.gains[b * n..][..n]);
            }
            if pivot.is_nan() || pivot <= 0.0 {
                return Err(IMPROPER.into());
            }
            let scale = pivot.sqrt().recip();
            let (own_loadings, own_gains) = (
                &mut self.loadings[a * n..][..n],
                &mut self.gains[a * n..][..n],
            );
            for i in 0..n {
                (own_loadings[i], own_gains[i]) = (loadings[i] * scale, gains[i] * scale);
            }
            self.pulls[a] = dot(own_loadings, linear);
            *constant += 0.5 * self.pulls[a].powi(2) + scale.ln();
        }
        for (a, &pull) in self.pulls.iter().enumerate() {
            correct(linear, quadratic, &self.gains[a * n..][..n], -pull, 1.0);
        }
        let (gap, slope) = (gains, loadings);
        step.matrix.apply(before, gap);
        (0..n).for_each(|i| gap[i] = gap[i] + offset[i] - centre[i]);
        multiply_transposed(quadratic, gap, slope);
        let curve = 0.5 * dot(slope, gap);
        *constant += dot(linear, gap) - curve;
        (0..n).for_each(|i| slope[i] = linear[i] - slope[i]);
        step.transpose.apply(slope, linear);
        propagate(quadratic, n, |i| step.transpose.row(i), rest);
        Ok(magnitude.max(curve.abs()))
    }
}

/// `columns −= outerᵀ (inner · columns)`, on the first `count` columns of `n` rows.
#[inline(always)]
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
