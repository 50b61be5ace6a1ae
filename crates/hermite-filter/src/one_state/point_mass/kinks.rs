//! The trapezoid rule at a kink: when it is accurate enough, and how nodes must cluster to make it so.

use super::nodes::{KINK_STRENGTH, MAX_CLUSTERS, NodeCluster, Nodes};
use crate::one_state::axis::Axis;
use crate::roots::{self, Functions, Root, RootScanner};

/// The cluster for a kink where the density lies `depth` nats below its peak, if it needs one.
///
/// The error at a kink goes with the square of the spacing. This width passes [`has_unresolved_kink`].
pub(crate) fn kink_cluster(
    centre: f64,
    depth: f64,
    length: f64,
    negligible: f64,
) -> Option<NodeCluster> {
    let share = (5.0 * negligible * (depth - 4.0).max(0.0).exp()).sqrt();
    (share < 2.0).then_some(NodeCluster {
        centre,
        width: share * length,
        strength: KINK_STRENGTH,
    })
}

/// Margin: a kink costs about its node's mass times the spacing over the length of the density's features.
///
/// Whether any of the functions, listed one after another, changes sign where the nodes are too far
/// apart for a kink to cost less than `negligible`.
pub(crate) fn has_unresolved_kink(
    functions: &[f64],
    nodes: &Nodes,
    weights: &[f64],
    negligible: f64,
) -> bool {
    let is_unresolved = |node: usize| {
        (weights[node - 1] + weights[node]) * nodes.widths[node] > negligible * nodes.length
    };
    functions
        .chunks_exact(weights.len())
        .any(|values| roots::sign_changes(values).any(is_unresolved))
}

/// The roots of functions of the state that show between `coordinates`, if they are few enough to cluster
/// nodes at. One more than that shows that they are not.
pub(crate) fn find_features<'s>(
    scanner: &'s mut RootScanner,
    (axis, coordinates): (Axis, &[f64]),
    functions: &mut Functions<'_>,
) -> &'s [Root] {
    /// Speed: a cluster need only be centred well within its own width.
    const RESOLUTION: f64 = 1e-9;
    let mut states = Vec::new();
    scanner.scan(
        coordinates,
        (RESOLUTION, MAX_CLUSTERS + 1),
        &mut |coordinates, out| {
            if axis == Axis::Linear {
                return functions(coordinates, out);
            }
            coordinates.clone_into(&mut states);
            axis.to_states(&mut states);
            functions(&states, out);
        },
    )
}
