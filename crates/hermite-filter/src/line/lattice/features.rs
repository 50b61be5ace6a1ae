//! The narrow features of a model, round which nodes must crowd: kinks, steep stretches of the move, and
//! the peaks of a heavy-tailed sensor.

use super::nodes::{Focus, Grading, MOST_FOCI, Nodes, REACH};
use super::source::Source;
use crate::line::level::Axis;
use crate::line::row_model::RowModel;

/// A map with more steep stretches than this is as well served by even nodes.
const MOST_STEEP: usize = 2;
/// A pole of the map is far worse than one of the integrand, since the kernel takes its exponential.
const STEEP_REACH: f64 = 3.8;

/// Appends the values of some functions at the given states, one function after another.
pub(crate) type Functions<'a> = dyn FnMut(&[f64], &mut Vec<f64>) + 'a;

/// The focus for a kink where the density lies `depth` nats below its peak, if it needs one.
///
/// The error at a kink goes with the square of the spacing. This width passes [`has_bare_kink`].
pub(crate) fn kink_focus(centre: f64, depth: f64, length: f64, negligible: f64) -> Option<Focus> {
    let share = (5.0 * negligible * (depth - 4.0).max(0.0).exp()).sqrt();
    (share < 2.0).then_some(Focus {
        centre,
        width: share * length,
        reach: REACH,
    })
}

/// Whether any of the functions, listed one after another, changes sign where the nodes are too far
/// apart for a kink to cost less than `negligible`.
pub(crate) fn has_bare_kink(
    functions: &[f64],
    nodes: &Nodes,
    weights: &[f64],
    negligible: f64,
) -> bool {
    let is_bare = |node: usize| {
        (weights[node - 1] + weights[node]) * nodes.widths[node] > negligible * nodes.length
    };
    functions
        .chunks_exact(weights.len())
        .any(|values| crossings(values).any(is_bare))
}

/// The places at which a value's sign differs from that of the one before.
fn crossings(values: &[f64]) -> impl Iterator<Item = usize> {
    (1..values.len()).filter(|&node| (values[node - 1] < 0.0) != (values[node] < 0.0))
}

/// Scratch space for finding roots.
#[derive(Clone, Debug, Default)]
pub(crate) struct Roots {
    values: Vec<f64>,
    single: Vec<f64>,
    /// Each root, with the distance over which its function changes by 1.
    found: Vec<Focus>,
}

impl Roots {
    /// The roots of `functions` that show as changes of sign between `coordinates`.
    pub(crate) fn find(
        &mut self,
        axis: Axis,
        (coordinates, states): (&[f64], &[f64]),
        functions: &mut Functions<'_>,
    ) -> &[Focus] {
        self.values.clear();
        self.found.clear();
        functions(states, &mut self.values);
        for (function, values) in self.values.chunks_exact(states.len()).enumerate() {
            for node in crossings(values).take(MOST_FOCI + 1) {
                let (low, high) = (coordinates[node - 1], coordinates[node]);
                let value = |coordinate: f64| {
                    self.single.clear();
                    functions(&[axis.state(coordinate)], &mut self.single);
                    self.single[function]
                };
                if let Ok(centre) = numerics::find_root(value, low, high, 1e-9 * (high - low)) {
                    let width = (high - low) / (values[node] - values[node - 1]).abs();
                    self.found.push(Focus {
                        centre,
                        width,
                        reach: REACH,
                    });
                }
            }
        }
        &self.found
    }
}

/// Where recent moves had their features. The next move is likely to have them there too.
#[derive(Clone, Debug, Default)]
pub(crate) struct MoveFeatures {
    axis: Axis,
    kinks: Vec<f64>,
    steep: Vec<Focus>,
    roots: Roots,
}

impl MoveFeatures {
    pub(crate) fn clear(&mut self) {
        self.kinks.clear();
        self.steep.clear();
    }

    fn set_axis(&mut self, axis: Axis) {
        if axis != self.axis {
            self.clear();
            self.axis = axis;
        }
    }

    /// Adds the foci for nodes from `low` to `high`. `None` if there are too many.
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
        let kinks = kinks.filter_map(|&kink| kink_focus(kink, depth_at(kink), length, negligible));
        let steep = self.steep.iter().filter(|focus| is_near(focus.centre));
        (steep.copied().chain(kinks)).try_for_each(|focus| grading.add(focus))
    }

    /// Finds the kinks of the row's move among the nodes of `source`.
    #[cold]
    pub(crate) fn learn_kinks(&mut self, model: &mut RowModel<'_>, source: &Source) {
        let nodes = &source.nodes;
        self.set_axis(nodes.axis);
        let covered = nodes.coordinates[0]..nodes.coordinates[nodes.len() - 1];
        let found = self.roots.find(
            nodes.axis,
            (&nodes.coordinates, &source.states),
            &mut |states, out| model.move_switches(states, out),
        );
        self.kinks.retain(|kink| !covered.contains(kink));
        self.kinks.truncate(MOST_FOCI);
        self.kinks.extend(found.iter().map(|root| root.centre));
    }

    /// Looks among the nodes of `source` that hold more than `negligible` for one stretch where the
    /// move is much steeper than elsewhere, and says whether it found a new one.
    #[cold]
    pub(crate) fn learn_steepness(&mut self, source: &Source, negligible: f64) -> bool {
        self.set_axis(source.nodes.axis);
        let Some(focus) = self.steepest(source, negligible) else {
            return false;
        };
        let is_beside =
            |old: &Focus| (old.centre - focus.centre).abs() < old.width.max(focus.width);
        if (self.steep.iter()).any(|old| is_beside(old) && 0.7 * old.width < focus.width) {
            return false;
        }
        self.steep.retain(|old| !is_beside(old));
        self.steep.truncate(MOST_STEEP - 1);
        self.steep.insert(0, focus);
        true
    }

    fn steepest(&self, source: &Source, negligible: f64) -> Option<Focus> {
        let (x, length) = (&source.nodes.coordinates, source.nodes.length);
        // How many of the noise's scales a move's centre shifts over one length.
        let slope = |gap: usize| {
            let change = (source.centres[gap] - source.centres[gap - 1]).abs();
            change * length / (source.kernel.scale(gap) * (x[gap] - x[gap - 1]))
        };
        let place = |gap: usize| x[gap - 1].midpoint(x[gap]);
        let is_served = |gap: usize| {
            self.steep.iter().any(|old| {
                STEEP_REACH * length / old.width.hypot(place(gap) - old.centre) > 1.5 * slope(gap)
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
        is_worthwhile.then_some(Focus {
            centre,
            width: radius.min(STEEP_REACH * length / (2.0 * slope(top))),
            reach: STEEP_REACH,
        })
    }
}
