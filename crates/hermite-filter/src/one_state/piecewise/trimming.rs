//! Fitting a prediction with long tails only where the row's observations leave it any weight.
//!
//! These are speed settings: a trimmed end is marked as a cut, whose error calls for a deeper replay.

use super::chebyshev::Span;
use super::integral::Integral;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::model::kernel::{Family, Kernel};
use crate::one_state::model::row::RowModel;

/// A span is dropped if its share of the posterior's variance is this many times the accuracy's depth down.
const DEPTH_FACTOR: f64 = 1.4;
/// Sources lighter than this add less than rounding to the mass outside.
const LOG_NEGLIGIBLE_MASS: f64 = -36.0;

/// The likelihood on a prediction's first spans.
pub(crate) struct Trimming {
    /// The logarithm at each span's low end, and a bound on it over the span.
    at_lows: Vec<f64>,
    bounds: Vec<f64>,
    pub depth: f64,
}

impl Trimming {
    /// `None` where trimming would gain little, or the likelihood has no enclosures.
    pub(crate) fn new(
        model: &mut RowModel<'_>,
        kernel: &Kernel,
        spans: &[Span],
        accuracy: AccuracyTarget,
    ) -> Option<Self> {
        let is_long = matches!(kernel.family, Family::Student | Family::Laplace);
        (is_long && !kernel.is_weighted && model.row.is_observed()).then_some(())?;
        let bounds = spans
            .iter()
            .map(|span| model.enclosed_log_likelihood(span.low, span.high))
            .collect::<Option<_>>()?;
        let mut at_lows = vec![0.0; spans.len()];
        model.add_log_likelihood(
            &Vec::from_iter(spans.iter().map(|span| span.low)),
            &mut at_lows,
        );
        Some(Self {
            at_lows,
            bounds,
            depth: DEPTH_FACTOR * accuracy.depth,
        })
    }

    /// The spans that are left. The prediction has its modes at spans' ends, and its bulk has this `width`.
    pub(crate) fn kept<'s>(
        &self,
        spans: &'s [Span],
        width: f64,
        density: &mut dyn FnMut(f64) -> Integral,
    ) -> &'s [Span] {
        let ends = spans
            .iter()
            .map(|span| span.low)
            .chain(spans.last().map(|span| span.high));
        let priors = Vec::from_iter(ends.map(|end| density(end).log_value));
        let posteriors =
            (0..spans.len()).map(|index| (priors[index] + self.at_lows[index], spans[index].low));
        let (best, mode) = posteriors.fold((f64::NEG_INFINITY, 0.0), |best, own| {
            if own.0 > best.0 { own } else { best }
        });
        let counts = |&index: &usize| {
            let reach = (spans[index].low - mode)
                .abs()
                .max((spans[index].high - mode).abs());
            priors[index].max(priors[index + 1])
                + self.bounds[index]
                + 3.0 * (reach / width).ln_1p()
                >= best - self.depth
        };
        match (
            (0..spans.len()).find(counts),
            (0..spans.len()).rfind(counts),
        ) {
            (Some(first), Some(last)) => &spans[first..=last],
            _ => spans,
        }
    }
}

/// The mass that a kernel's transitions, with these `log_masses`, put outside a range.
pub(crate) fn mass_outside(kernel: &Kernel, log_masses: &[f64], range: Span) -> f64 {
    let heavy = log_masses
        .iter()
        .enumerate()
        .filter(|(_, log_mass)| **log_mass > LOG_NEGLIGIBLE_MASS);
    heavy
        .map(|(index, log_mass)| log_mass.exp() * kernel.mass_outside(index, range.low, range.high))
        .sum()
}
