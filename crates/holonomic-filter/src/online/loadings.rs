//! Gaussian variables as rows of numbers: a constant, the slopes in `δ = s − E s` and in `η`, and the
//! loadings on independent standard normals.

use kalman_core::dense::{add_scaled, dot};
use kalman_core::sqrt;
use state_space::{ErrorKind, Layout, Result, Row, factor_semidefinite};

use crate::plan::{Block, RowFormula};

pub(super) const CONSTANT: usize = 0;
pub(super) const DELTA: usize = 1;
pub(super) const ETA: usize = 2;
pub(super) const LOADINGS: usize = 3;

/// The covariance of two rows, given `δ` and `η`.
#[inline]
pub(super) fn covariance_of(first: &[f64], second: &[f64]) -> f64 {
    dot(&first[LOADINGS..], &second[LOADINGS..])
}

/// Conditions `rows` on the row `known` being 0, and returns the sd that it had.
#[inline]
pub(super) fn condition(known: &mut [f64], rows: &mut [f64]) -> f64 {
    let sd = sqrt::gather(known, rows, LOADINGS);
    for own in rows.chunks_exact_mut(known.len()).filter(|_| sd > 0.0) {
        let gain = std::mem::take(&mut own[LOADINGS]) / sd;
        add_scaled(&mut own[..LOADINGS], -gain, known);
    }
    sd
}

#[inline]
pub(super) fn combine(total: &mut [f64], weights: &[RowFormula], sources: &[f64], row: &Row<'_>) {
    for (weight, source) in weights.iter().zip(sources.chunks_exact(total.len())) {
        let weight = weight.value(row);
        if weight != 0.0 {
            add_scaled(total, weight, source);
        }
    }
}

/// Writes the row of a block's target number `at`, whose noises start at `column`.
#[inline]
pub(super) fn fill(
    own: &mut [f64],
    block: &Block,
    at: usize,
    sources: &[f64],
    factor: &[f64],
    column: usize,
    row: &Row<'_>,
) {
    let size = block.targets.len();
    own[CONSTANT] = block.offsets[at].value(row);
    combine(own, &block.slopes[at], sources, row);
    (0..size).for_each(|noise| own[column + noise] = factor[at * size + noise]);
}

#[derive(Clone, Debug, Default)]
pub(super) struct Factoriser {
    matrix: Vec<f64>,
    factor: Vec<f64>,
    pivots: Vec<usize>,
}

impl Factoriser {
    /// A square root of a covariance, row by row.
    #[inline]
    pub(crate) fn factor(
        &mut self,
        mut covariance: impl Iterator<Item = f64>,
        size: usize,
    ) -> Option<&[f64]> {
        self.factor.resize(size * size, 0.0);
        if size == 1 {
            self.factor[0] = covariance.next()?.sqrt();
            return self.factor[0].is_finite().then_some(&self.factor);
        }
        self.matrix.clear();
        self.matrix.extend(covariance);
        self.pivots.resize(size, 0);
        factor_semidefinite(&self.matrix, &mut self.factor, &mut self.pivots)
            .map(|_| &self.factor[..])
    }

    #[inline]
    pub(crate) fn of_block(
        &mut self,
        layout: &Layout,
        block: &Block,
        row: &Row<'_>,
    ) -> Result<&[f64]> {
        let factor = self.factor(
            block.covariance.iter().map(|entry| entry.value(row)),
            block.targets.len(),
        );
        factor.ok_or_else(|| {
            layout.error_in(
                block.entry,
                ErrorKind::NotSemidefinite {
                    quantity: "the noise's covariance",
                },
            )
        })
    }
}
