//! Sampling a piecewise density on nodes, so that the next row can be a point-mass step.
//!
//! Its numbers are speed settings: that step measures the error of these nodes.

use super::features::TransitionFeatures;
use super::kinks::kink_cluster;
use super::nodes::{Grading, NodeBuilder, NodeCluster};
use super::source::Source;
use super::update;
use crate::control::depth_of_modes;
use crate::one_state::accuracy::{AccuracyTarget, MAX_GRID_DEPTH};
use crate::one_state::model::features::NarrowFeature;
use crate::one_state::piecewise::chebyshev::{NODES, Span};
use crate::one_state::piecewise::density::{Panel, PiecewiseLogDensity, Samples};

impl Source {
    /// Samples a density down to `depth`. `None` if that needs too many nodes.
    pub(crate) fn set_density(
        &mut self,
        density: &PiecewiseLogDensity,
        (builder, features): (&mut NodeBuilder, &TransitionFeatures),
        accuracy: AccuracyTarget,
        max_spacing: f64,
    ) -> Option<()> {
        let peak = density.mode_panel().peak;
        let peaks: Vec<f64> = density.panels.iter().map(|panel| panel.peak).collect();
        let floor = peak
            - accuracy
                .depth
                .max(depth_of_modes(&peaks, peak, MAX_GRID_DEPTH))
                .min(MAX_GRID_DEPTH);
        let (mut samples, mut window) = (
            Samples::default(),
            Span {
                low: f64::INFINITY,
                high: f64::NEG_INFINITY,
            },
        );
        for panel in density.panels.iter().filter(|panel| panel.peak > floor) {
            let labels = panel.span.nodes();
            density.sample(&labels, &mut samples);
            for node in (0..NODES).filter(|&node| samples.log_density[node] > floor) {
                window.low = window.low.min(labels[node.saturating_sub(1)]);
                window.high = window.high.max(labels[(node + 1).min(NODES - 1)]);
            }
        }
        let mut grading = grading_of(density, window, floor, accuracy)?;
        let depth_at = |label| peak - density.log_density(label) - accuracy.extra_depth();
        let range = (density.axis, window.low, window.high);
        features.add_to(&mut grading, range, depth_at, accuracy.negligible())?;
        grading.spacing = grading.spacing.min(max_spacing);
        // The density's own narrow features show as short panels. A node in every four of theirs shows them too.
        let short = density
            .panels
            .iter()
            .filter(|panel| panel.peak > floor && panel.span.width() < 4.0 * grading.spacing);
        let is_smooth = |panel: &&Panel| {
            density
                .kinks
                .iter()
                .all(|kink| (kink.label - panel.span.middle()).abs() > 4.0 * panel.span.width())
        };
        let as_feature = |&Panel { span, .. }: &Panel| NarrowFeature {
            low: span.low,
            high: span.high,
            length: span.width() / 4.0,
        };
        let mut narrow: Vec<NarrowFeature> = short.filter(is_smooth).map(as_feature).collect();
        features.append_narrow(range, &mut narrow);
        grading.resolve(&narrow, window.width());
        let nodes = &mut self.nodes;
        builder.place(nodes, density.axis, (window.low, window.high), &grading)?;
        [&mut self.states, &mut self.weights, &mut self.errors]
            .into_iter()
            .for_each(Vec::clear);
        for (labels, widths) in nodes
            .coordinates
            .chunks(NODES)
            .zip(nodes.widths.chunks(NODES))
        {
            let padded = std::array::from_fn(|node| labels[node.min(labels.len() - 1)]);
            density.sample(&padded, &mut samples);
            for (node, width) in widths.iter().enumerate() {
                let weight = samples.log_density[node].exp() * width;
                self.states.push(samples.position[node]);
                self.weights.push(weight);
                self.errors.push(weight * samples.error[node]);
            }
        }
        update::add_cut_tails(&self.weights, &mut self.errors);
        self.is_grid = true;
        ((self.weights.iter().sum::<f64>() - 1.0).abs() < 1e-3).then_some(())
    }
}

/// The grading that a density's own shape calls for in `window`, where its log-density is above `floor`.
fn grading_of(
    density: &PiecewiseLogDensity,
    window: Span,
    floor: f64,
    accuracy: AccuracyTarget,
) -> Option<Grading> {
    let (peak, mut grading) = (density.mode_panel().peak, Grading::default());
    grading.length = 0.35 * (-peak).exp();
    grading.spacing = 0.4 * grading.length;
    for kink in &density.kinks {
        let [below, above] =
            [-1e-9, 1e-9].map(|side| density.log_density(kink.label + side * window.width()));
        if below.max(above) < floor {
            continue;
        }
        let depth = peak - below.max(above) - accuracy.extra_depth();
        let cluster = kink_cluster(kink.label, depth, grading.length, accuracy.negligible());
        let cluster = if (below - above).abs() < 1e-4 {
            cluster
        } else {
            // At a jump the error goes with the spacing itself.
            cluster.map(|cluster| NodeCluster {
                width: cluster.width * (cluster.width / grading.length).min(1.0),
                ..cluster
            })
        };
        cluster.map_or(Some(()), |cluster| grading.add(cluster))?;
    }
    (!density.may_be_heavy).then_some(grading)
}
