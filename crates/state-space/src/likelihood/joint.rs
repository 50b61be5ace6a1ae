//! The log-density of any subset of jointly Gaussian values.

use std::ops::Range;

use numerics::normal::LN_SQRT_2PI;

use crate::law::Irregular;
use crate::{Arguments, Values, factor_semidefinite};

#[derive(Clone, Debug, Default)]
pub(super) struct Joint {
    /// The places, among the entry's targets, of those that have a value.
    present: Vec<usize>,
    covariance: Vec<f64>,
    factor: Vec<f64>,
    pivots: Vec<usize>,
    /// Standardised residuals: a column for each pivot.
    residuals: Vec<f64>,
    terms: Vec<f64>,
}

type ValueAt<'f, 'v> = dyn Fn(usize) -> Option<Values<'v>> + 'f;

impl Joint {
    pub(super) fn add(
        &mut self,
        size: usize,
        value_at: &ValueAt<'_, '_>,
        arguments: &Arguments,
        out: &mut [f64],
        irregular: &mut Irregular<'_>,
    ) {
        self.present.clear();
        self.present
            .extend((0..size).filter(|&place| value_at(place).is_some()));
        let count = self.present.len();
        self.factor.resize(count * count, 0.0);
        self.pivots.resize(count, 0);
        let is_shared = (size..arguments.count())
            .all(|argument| matches!(arguments.get(argument).spread(), Values::Uniform(_)));
        // States that share a covariance share its factorisation.
        let run = if is_shared { out.len().max(1) } else { 1 };
        for (number, out) in out.chunks_mut(run).enumerate() {
            let start = number * run;
            self.covariance.clear();
            for &i in &self.present {
                let element = |&j: &usize| arguments.get(size + i * size + j).at(start);
                self.covariance.extend(self.present.iter().map(element));
            }
            let rank = factor_semidefinite(&self.covariance, &mut self.factor, &mut self.pivots);
            self.terms.clear();
            self.terms.resize(out.len(), f64::NAN);
            if let Some(rank) = rank {
                self.evaluate(rank, value_at, arguments, start..start + run);
            }
            for (index, (sum, &term)) in (start..).zip(out.iter_mut().zip(&self.terms)) {
                if term.is_finite() {
                    *sum += term;
                    for _ in rank.unwrap_or(count)..count {
                        *sum += irregular(index, f64::INFINITY);
                    }
                } else {
                    let mean = |&place: &usize| arguments.get(place).spread().at(index);
                    let is_defined =
                        rank.is_some() && !self.present.iter().map(mean).any(f64::is_nan);
                    *sum += irregular(
                        index,
                        if is_defined {
                            f64::NEG_INFINITY
                        } else {
                            f64::NAN
                        },
                    );
                }
            }
        }
    }

    /// Writes the density of the pivots' values to `terms`, or −∞ where the other values contradict them.
    fn evaluate(
        &mut self,
        rank: usize,
        value_at: &ValueAt<'_, '_>,
        arguments: &Arguments,
        range: Range<usize>,
    ) {
        let (count, len) = (self.present.len(), range.len());
        let row_of = |j: usize| &self.factor[self.pivots[j] * count..][..count];
        self.terms
            .fill((0..rank).map(|j| -row_of(j)[j].ln() - LN_SQRT_2PI).sum());
        self.residuals.resize(count * len, 0.0);
        for (j, &pivot) in self.pivots.iter().enumerate() {
            let place = self.present[pivot];
            let value = value_at(place).unwrap_or(Values::Uniform(f64::NAN));
            let mean = arguments.get(place).spread();
            let (earlier, later) = self.residuals.split_at_mut(j * len);
            let residual = &mut later[..len];
            for (residual, index) in residual.iter_mut().zip(range.clone()) {
                *residual = value.at(index) - mean.at(index);
            }
            for (column, weight) in earlier.chunks_exact(len).zip(&row_of(j)[..rank]) {
                for (residual, known) in residual.iter_mut().zip(column) {
                    *residual -= weight * known;
                }
            }
            if j < rank {
                let inverse = row_of(j)[j].recip();
                for (term, residual) in self.terms.iter_mut().zip(residual) {
                    *residual *= inverse;
                    *term -= 0.5 * *residual * *residual;
                }
                continue;
            }
            // A variance lost to rounding could have had an sd of about 10⁻⁷ of the whole.
            let slack = 1e-6 * self.covariance[pivot * (count + 1)].sqrt();
            for ((term, residual), index) in self.terms.iter_mut().zip(residual).zip(range.clone())
            {
                let is_met = residual.abs() <= slack + 64.0 * f64::EPSILON * value.at(index).abs();
                if !is_met {
                    *term = f64::NEG_INFINITY;
                }
            }
        }
    }
}
