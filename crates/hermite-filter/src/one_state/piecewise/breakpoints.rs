//! Cutting a density's panels so that their nodes see every kink and narrow feature of a row's formulas.

use state_space::Stage;

use super::chebyshev::{self, Span, largest, smallest};
use super::critical_points;
use super::density::{Panel, PiecewiseLogDensity, Samples};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::axis::Axis;
use crate::one_state::model::features::{NarrowFeature, SearchRange};
use crate::one_state::model::row::RowModel;

/// Margin: the widest gap between a panel's nodes is a fifteenth of it, so a panel of this many of a
/// feature's lengths resolves it.
const LENGTHS_A_PANEL: f64 = 10.0;
/// Margin: features are sought this many nats deeper than the accuracy target. Below its depth only the
/// first few are cut at, since a tail can hold a wave's turns without number.
const SEARCH_DEPTH: f64 = 100.0;
const DEEP_CUTS: usize = 32;
/// The most cuts. A wave with more turns leaves a misfit, and so an error.
const MAX_CUTS: usize = 2000;

/// The spans of `density`, cut round the narrow features of a stage.
pub(crate) fn resolving_spans(
    model: &mut RowModel<'_>,
    stage: Stage,
    density: &PiecewiseLogDensity,
    accuracy: AccuracyTarget,
) -> Vec<Span> {
    let mode = density.mode_panel();
    let floor = mode.peak - accuracy.depth - SEARCH_DEPTH;
    let panels: Vec<&Panel> = density
        .panels
        .iter()
        .filter(|panel| panel.peak > floor)
        .collect();
    // A mapped density's features are sought among its positions.
    let axis = if density.is_mapped() {
        Axis::Linear
    } else {
        density.axis
    };
    let image = |span: Span| {
        if !density.is_mapped() {
            return span;
        }
        let mut samples = Samples::default();
        density.sample(&span.nodes(), &mut samples);
        Span {
            low: smallest(&samples.position),
            high: largest(&samples.position),
        }
    };
    let (low, high) = panels
        .iter()
        .map(|panel| image(panel.span))
        .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), span| {
            (low.min(span.low), high.max(span.high))
        });
    let range = SearchRange {
        centre: image(mode.span).middle(),
        radius: image(mode.span).width(),
        ..SearchRange::new(axis, low, high)
    };
    let features = match range.radius > 0.0 {
        true => model.narrow_features(stage, range, f64::INFINITY),
        false => Vec::new(),
    };
    let (mut cuts, mut order) = (Vec::new(), panels);
    order.sort_by(|a, b| b.peak.total_cmp(&a.peak));
    for panel in order {
        let is_deep = panel.peak < mode.peak - accuracy.depth;
        let mut left = if is_deep { DEEP_CUTS } else { MAX_CUTS }.saturating_sub(cuts.len());
        let mut pending = vec![panel.span];
        while let Some(span) = pending.pop().filter(|_| left > 0 && !features.is_empty()) {
            let image = image(span);
            let is_missed = |feature: &NarrowFeature| {
                feature.low < image.high
                    && feature.high > image.low
                    && image.width() > LENGTHS_A_PANEL * feature.length
            };
            if features.iter().any(is_missed) && !span.is_tiny() {
                cuts.push(span.middle());
                left -= 1;
                pending.extend(span.halves());
            }
        }
    }
    chebyshev::cut(density.spans(), cuts)
}

/// The spans of `density` on which the row's transition is smooth and resolved, and the labels of its kinks.
pub(crate) fn transition_spans(
    model: &mut RowModel<'_>,
    density: &PiecewiseLogDensity,
    accuracy: AccuracyTarget,
) -> (Vec<Span>, Vec<f64>) {
    let spans = resolving_spans(model, Stage::Transition, density, accuracy);
    let kinks = critical_points::find(spans.iter().copied(), false, &mut |labels, out| {
        model.transition_switches(&density.positions(labels), out);
    });
    (
        chebyshev::cut(spans, kinks.roots.iter().copied()),
        kinks.roots,
    )
}
