//! Beliefs as masses on nodes: the fast form, for densities that are smooth but for a few kinks.
//!
//! The trapezoid rule converges geometrically on these. Its even and its odd nodes each give a rule of
//! twice the spacing, and the gap between the two is taken whole as the error, never extrapolated.

mod backward;
mod direct;
mod features;
mod hermite;
mod nodes;
mod queries;
mod source;
mod stepper;
mod vectors;
mod weigh;
mod window;

use super::level::Point;
use nodes::Nodes;
pub(crate) use queries::Masses;
pub(crate) use stepper::{Refusal, Request, Stepper};

/// Every array has a multiple of this many values, the lanes of the widest vector.
const LANES: usize = 8;

/// Masses that sum to 1, and a bound on the error of each.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lattice {
    pub nodes: Nodes,
    pub weights: Vec<f64>,
    pub errors: Vec<f64>,
}

impl Lattice {
    /// The nodes as points, with relative errors.
    pub(crate) fn points(&self) -> Vec<Point> {
        let point = |(index, &position)| {
            let (weight, error): (f64, f64) = (self.weights[index], self.errors[index]);
            let weight = weight.max(1e-3 * error).max(1e-300);
            Point {
                label: self.nodes.coordinates[index],
                position,
                weight,
                error: error / weight,
            }
        };
        self.nodes.states().iter().enumerate().map(point).collect()
    }
}

/// Makes `values` hold `len` zeros.
#[inline]
fn zero(values: &mut Vec<f64>, len: usize) -> &mut [f64] {
    values.clear();
    values.resize(len, 0.0);
    values
}
