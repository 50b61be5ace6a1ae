//! The sum of several predicted densities, from the regimes before or the branches of a mixture.

use super::chebyshev::{self, NODES, Span};
use super::density::{Kink, PiecewiseLogDensity, Samples};
use super::fit::Fit;
use super::integral::Integral;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::axis::Axis;

/// Speed: a sum's first spans are this many times as wide as its terms' panels. Were they no wider, a term
/// that never moves would keep its panels and gain new cuts on every row.
const WIDENING: f64 = 1.5;

/// The sum of densities, each times the exponential of its number. `None` if it is zero.
pub(crate) fn sum_of(
    terms: &[(PiecewiseLogDensity, f64)],
    accuracy: AccuracyTarget,
    tolerance: f64,
) -> Option<PiecewiseLogDensity> {
    let is_shared = terms
        .iter()
        .all(|(term, _)| term.axis == terms[0].0.axis && !term.is_mapped());
    let axis = if is_shared {
        terms[0].0.axis
    } else {
        Axis::Linear
    };
    let (mut panels, mut kinks) = (Vec::new(), Vec::new());
    for (term, _) in terms {
        let place = |label: f64| {
            if is_shared {
                label
            } else {
                term.position(label)
            }
        };
        panels.extend(term.spans().map(|span| {
            let places = [span.low, span.middle(), span.high].map(place);
            Span {
                low: places[0].min(places[1]).min(places[2]),
                high: places[0].max(places[1]).max(places[2]),
            }
        }));
        kinks.extend(term.kinks.iter().map(|kink| Kink {
            label: place(kink.label),
            ..*kink
        }));
    }
    let (fit, mut term_samples) = (
        Fit {
            accuracy,
            tolerance,
            axis,
            is_mapped: false,
        },
        Samples::default(),
    );
    let spans = chebyshev::cut(covering_spans(&panels), kinks.iter().map(|kink| kink.label));
    let mut sum = fit.run(&spans, &mut |labels, out| {
        let mut sums = [Integral::ZERO; NODES];
        for (term, log_weight) in terms {
            if is_shared {
                term.sample(labels, &mut term_samples);
            }
            for (node, sum) in sums.iter_mut().enumerate() {
                let (log_density, inherited) = match is_shared {
                    true => (term_samples.log_density[node], term_samples.error[node]),
                    false => term.log_density_of_state(labels[node]),
                };
                sum.add(Integral {
                    log_value: log_density + log_weight,
                    inherited,
                    ..Integral::ZERO
                });
            }
        }
        (out.log_density, out.error, out.position) = (
            sums.map(|sum| sum.log_value),
            sums.map(|sum| sum.inherited),
            *labels,
        );
        axis.to_states(&mut out.position);
    })?;
    sum.inherit(&PiecewiseLogDensity {
        kinks,
        may_be_heavy: terms.iter().any(|(term, _)| term.may_be_heavy),
        ..Default::default()
    });
    Some(sum)
}

/// Ascending spans that cover all of `panels`, none much wider than a panel that it overlaps.
fn covering_spans(panels: &[Span]) -> Vec<Span> {
    let (mut spans, end) = (
        Vec::new(),
        panels
            .iter()
            .map(|panel| panel.high)
            .fold(f64::MIN, f64::max),
    );
    let mut low = panels.iter().map(|panel| panel.low).fold(end, f64::min);
    while low < end {
        let ahead = panels
            .iter()
            .filter(|panel| panel.high > low && !panel.is_tiny());
        let high = ahead
            .map(|panel| panel.low.max(low + WIDENING * panel.width()))
            .fold(end, f64::min);
        spans.push(Span { low, high });
        low = high;
    }
    spans
}
