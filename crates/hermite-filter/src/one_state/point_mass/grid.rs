//! A belief as masses on nodes.

use super::nodes::Nodes;
use crate::one_state::atoms::Atom;

/// Masses that sum to 1, and a bound on the error of each.
#[derive(Clone, Debug, Default)]
pub(crate) struct PointMassGrid {
    pub nodes: Nodes,
    pub weights: Vec<f64>,
    pub errors: Vec<f64>,
}

impl PointMassGrid {
    /// The nodes as atoms, with relative errors.
    pub(crate) fn atoms(&self) -> Vec<Atom> {
        let atom = |(index, &position)| {
            let (weight, error): (f64, f64) = (self.weights[index], self.errors[index]);
            let weight = weight.max(1e-3 * error).max(1e-300);
            Atom {
                label: self.nodes.coordinates[index],
                position,
                weight,
                error: error / weight,
            }
        };
        self.nodes.states().iter().enumerate().map(atom).collect()
    }
}
