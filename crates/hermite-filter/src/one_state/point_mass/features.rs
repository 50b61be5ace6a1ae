//! Where a transition has kinks or steep stretches, round which the nodes before it must cluster.
//!
//! Its numbers are speed settings: the aliasing error shows a feature that they miss.

use state_space::{Stage, Values};

use super::aliasing::{checkpoints, strays};
use super::kinks::{find_features, kink_cluster};
use super::nodes::{Grading, MAX_CLUSTERS, NodeCluster};
use super::source::Source;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::axis::Axis;
use crate::one_state::model::features::{NarrowFeature, SearchRange};
use crate::one_state::model::kernel::Kernel;
use crate::one_state::model::row::RowModel;
use crate::roots::RootScanner;

/// A map with more steep stretches than this is as well served by even nodes.
const MAX_STEEP: usize = 2;
/// A pole of the map is far worse than one of the integrand, since the kernel takes its exponential.
const STEEP_STRENGTH: f64 = 3.8;

/// Where recent transitions had their features. The next transition is likely to have them there too.
#[derive(Clone, Debug, Default)]
pub(crate) struct TransitionFeatures {
    axis: Axis,
    kinks: Vec<f64>,
    steep: Vec<NodeCluster>,
    narrow: Vec<NarrowFeature>,
    scanner: RootScanner,
    states: Vec<f64>,
    kernel: Kernel,
}

impl TransitionFeatures {
    pub(crate) fn clear(&mut self) {
        self.kinks.clear();
        self.steep.clear();
        self.narrow.clear();
    }

    fn set_axis(&mut self, axis: Axis) {
        if axis != self.axis {
            self.clear();
            self.axis = axis;
        }
    }

    /// Adds the clusters for nodes from `low` to `high`. `None` if there are too many.
    #[inline]
    pub(crate) fn add_to(
        &self,
        grading: &mut Grading,
        (axis, low, high): (Axis, f64, f64),
        depth_at: impl Fn(f64) -> f64,
        negligible: f64,
    ) -> Option<()> {
        if axis != self.axis {
            return Some(());
        }
        let length = grading.length;
        let is_near = |centre: f64| low - length < centre && centre < high + length;
        let kinks = self.kinks.iter().filter(|&&kink| is_near(kink));
        let kinks =
            kinks.filter_map(|&kink| kink_cluster(kink, depth_at(kink), length, negligible));
        let steep = self.steep.iter().filter(|cluster| is_near(cluster.centre));
        (steep.copied().chain(kinks)).try_for_each(|cluster| grading.add(cluster))
    }

    /// Appends the narrow features between two coordinates.
    #[inline]
    pub(crate) fn append_narrow(
        &self,
        (axis, low, high): (Axis, f64, f64),
        out: &mut Vec<NarrowFeature>,
    ) {
        out.extend(
            self.narrow
                .iter()
                .filter(|feature| axis == self.axis && feature.low < high && feature.high > low),
        );
    }

    /// Whether the nodes of `source` miss a kink or a narrow feature of the row's transition, which is then
    /// noted. `None` if they cannot be made to follow it, as when the belief `is_mapped` and they are its labels.
    #[inline]
    pub(crate) fn misses(
        &mut self,
        model: &mut RowModel<'_>,
        source: &mut Source,
        accuracy: AccuracyTarget,
        is_mapped: bool,
    ) -> Option<bool> {
        if source.has_unresolved_kink(model, accuracy.negligible()) {
            self.learn_kinks(model, source);
            return Some(true);
        }
        if !model.may_have_features(Stage::Transition) {
            return Some(false);
        }
        let (nodes, coordinates) = (&source.nodes, &source.nodes.coordinates);
        if is_mapped {
            return None;
        }
        let range = SearchRange::new(nodes.axis, coordinates[0], coordinates[nodes.len() - 1]);
        let mut features = model.narrow_features(Stage::Transition, range, nodes.spacing);
        if model.is_opaque(Stage::Transition) && self.transition_strays(model, source) {
            features.push(NarrowFeature {
                low: range.low,
                high: range.high,
                length: 0.3 * nodes.spacing,
            });
        }
        features.retain(|feature| {
            let [first, last] = [feature.low, feature.high]
                .map(|end| coordinates.partition_point(|&node| node < end));
            source.weights[first.max(1) - 1..=last.min(nodes.len() - 1)]
                .iter()
                .any(|weight| weight.ln() > -accuracy.depth)
        });
        let is_missed = !features.iter().all(|feature| nodes.resolves(feature));
        if is_missed {
            self.set_axis(nodes.axis);
            self.narrow = features;
        }
        Some(is_missed)
    }

    /// Whether a transition without a formula does something between the nodes that they do not show.
    fn transition_strays(&mut self, model: &mut RowModel<'_>, source: &Source) -> bool {
        let (nodes, len) = (&source.nodes, source.states.len());
        self.states.clone_from(&source.states);
        self.states
            .extend(checkpoints(&nodes.coordinates).map(|(_, at)| nodes.axis.state(at)));
        self.kernel.fill(model, &self.states);
        [self.kernel.centres(), self.kernel.scales()]
            .into_iter()
            .any(|values| match values {
                Values::Varying(values) => strays(
                    &nodes.coordinates,
                    &values[..len],
                    &values[len..],
                    1e-7 * self.kernel.scale(len / 2),
                ),
                Values::Uniform(_) => false,
            })
    }

    /// Finds the kinks of the row's transition among the nodes of `source`.
    #[cold]
    fn learn_kinks(&mut self, model: &mut RowModel<'_>, source: &Source) {
        let nodes = &source.nodes;
        self.set_axis(nodes.axis);
        let covered = nodes.coordinates[0]..nodes.coordinates[nodes.len() - 1];
        let found = find_features(
            &mut self.scanner,
            (nodes.axis, &nodes.coordinates),
            &mut |states, out| model.transition_switches(states, out),
        );
        self.kinks.retain(|kink| !covered.contains(kink));
        self.kinks.truncate(MAX_CLUSTERS);
        self.kinks.extend(found.iter().map(|root| root.at));
    }

    /// Looks among the nodes of `source` that hold more than `negligible` for one stretch where the
    /// transition is much steeper than elsewhere, and says whether it found a new one.
    #[cold]
    pub(crate) fn learn_steepness(&mut self, source: &Source, negligible: f64) -> bool {
        self.set_axis(source.nodes.axis);
        let Some(cluster) = self.steepest(source, negligible) else {
            return false;
        };
        let is_beside =
            |old: &NodeCluster| (old.centre - cluster.centre).abs() < old.width.max(cluster.width);
        if (self.steep.iter()).any(|old| is_beside(old) && 0.7 * old.width < cluster.width) {
            return false;
        }
        self.steep.retain(|old| !is_beside(old));
        self.steep.truncate(MAX_STEEP - 1);
        self.steep.insert(0, cluster);
        true
    }

    fn steepest(&self, source: &Source, negligible: f64) -> Option<NodeCluster> {
        let (x, length) = (&source.nodes.coordinates, source.nodes.length);
        // How many of the noise's scales a transition's centre shifts over one length.
        let slope = |gap: usize| {
            let change = (source.centres[gap] - source.centres[gap - 1]).abs();
            change * length / (source.kernel.scale(gap) * (x[gap] - x[gap - 1]))
        };
        let place = |gap: usize| x[gap - 1].midpoint(x[gap]);
        let is_served = |gap: usize| {
            self.steep.iter().any(|old| {
                STEEP_STRENGTH * length / old.width.hypot(place(gap) - old.centre)
                    > 1.5 * slope(gap)
            })
        };
        let gaps =
            || (1..x.len()).filter(|&gap| source.weights[gap] > negligible && !is_served(gap));
        let top = gaps().max_by(|&a, &b| slope(a).total_cmp(&slope(b)))?;
        let is_gentle = |&gap: &usize| slope(gap) < 0.5 * slope(top);
        let (below, above) = ((1..top).rfind(is_gentle)?, (top..x.len()).find(is_gentle)?);
        let (centre, radius) = (
            place(below).midpoint(place(above)),
            0.5 * (place(above) - place(below)),
        );
        let others = gaps().filter(|&gap| (place(gap) - centre).abs() > 4.0 * radius);
        let steep_elsewhere: f64 = (others.filter(|gap| !is_gentle(gap)))
            .map(|gap| x[gap] - x[gap - 1])
            .sum();
        let is_worthwhile = slope(top) > 1.5
            && steep_elsewhere < 3.0 * radius
            && 8.0 * radius < x[x.len() - 1] - x[0];
        is_worthwhile.then_some(NodeCluster {
            centre,
            width: radius.min(STEEP_STRENGTH * length / (2.0 * slope(top))),
            strength: STEEP_STRENGTH,
        })
    }
}
