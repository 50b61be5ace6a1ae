//! A solution on the fine mesh, with its error from the gap to the coarse one.

use super::exponential::FLOOR;
use super::mesh::{LogCurve, Mesh};

/// Margin: the relative error given to the last node before a cut. It stands for all that lies beyond.
const CUT_NODE_ERROR: f64 = 30.0;

/// A positive function on the fine mesh.
pub(crate) struct MeshSolution {
    pub mesh: Mesh,
    /// Not finite where the two meshes do not agree at all.
    pub logs: Vec<f64>,
    /// The relative error at each node.
    pub errors: Vec<f64>,
}

impl MeshSolution {
    /// Compares the values that the two meshes gave.
    pub(crate) fn new(
        (mesh, mut logs): (Mesh, Vec<f64>),
        (coarse_mesh, mut coarse): (&Mesh, Vec<f64>),
    ) -> Self {
        for values in [&mut logs, &mut coarse] {
            values
                .iter_mut()
                .for_each(|value| *value = if *value > 1e20 * FLOOR { *value } else { 0.0 });
            numerics::simd::ln(values);
        }
        let coarse = LogCurve::new(&coarse);
        let mut errors = Vec::with_capacity(logs.len());
        numerics::dispatch!(_simd => for (&state, log) in mesh.states().iter().zip(&mut logs) {
            let other = match coarse_mesh.locate(state) {
                Some(place) => coarse.at(place),
                None => None,
            };
            let error = (other.unwrap_or(f64::NAN) - *log).abs();
            errors.push(if error < 0.5 { error } else { CUT_NODE_ERROR });
        });
        Self { mesh, logs, errors }
    }

    /// The error of an integral whose terms at the nodes are about `masses`. Tails count for more than
    /// their mass, since later rows may lift them.
    pub(crate) fn weighted_error(&self, masses: &[f64]) -> f64 {
        let (mut total, mut error, peak) = (
            0.0,
            0.0,
            masses.iter().fold(0.0, |peak, mass| mass.abs().max(peak)),
        );
        for (mass, relative) in masses
            .iter()
            .map(|mass| mass.abs() / peak)
            .zip(&self.errors)
        {
            total += mass;
            error += if *relative < CUT_NODE_ERROR {
                relative * (mass * mass.sqrt()).sqrt()
            } else {
                relative * mass
            };
        }
        error / total
    }

    /// Drops the nodes on which the two meshes do not agree, and those that `is_wanted` refuses. Returns the
    /// stretches that are left, whose ends it marks as cut.
    pub(crate) fn trim(
        &mut self,
        is_wanted: impl Fn(usize, f64) -> bool,
    ) -> Vec<std::ops::Range<usize>> {
        let (mut stretches, mut start) = (Vec::new(), 0);
        for node in 0..=self.logs.len() {
            if node < self.logs.len()
                && self.errors[node] < CUT_NODE_ERROR
                && is_wanted(node, self.logs[node])
            {
                continue;
            }
            if node - start >= 4 {
                (self.errors[start], self.errors[node - 1]) = (CUT_NODE_ERROR, CUT_NODE_ERROR);
                stretches.push(start..node);
                start = node;
            }
            let end = (node + 1).min(self.logs.len());
            self.logs[start..end].fill(f64::NEG_INFINITY);
            start = node + 1;
        }
        stretches
    }
}
