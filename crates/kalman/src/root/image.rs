//! What a stage makes of a belief.

use super::{Columns, Root, Terms};

/// The targets of a stage as `base + shift + D z + N w`, where the state is `mean + L z`, and z and w
/// are independent standard normals. Every moment rule comes down to this.
#[derive(Clone, Debug, Default)]
pub(crate) struct Image {
    /// The targets' mean at the state's rounded mean.
    pub base: Vec<f64>,
    /// The rest of their mean, kept apart so that a large `base` does not round it away.
    pub shift: Vec<f64>,
    /// The columns of D, one for each state, then those of N.
    pub columns: Columns,
    /// The derivative of the targets in the state, where D came from one.
    pub slope: Columns,
    /// Whether a target's noise is zero, or is tied to that of others.
    pub is_exact: Vec<bool>,
    /// Whether a target is an angle.
    pub is_angle: Vec<bool>,
}

impl Image {
    pub(crate) fn new(targets: usize, states: usize) -> Self {
        Self {
            base: vec![0.0; targets],
            shift: vec![0.0; targets],
            columns: Columns::zeros(targets, states),
            slope: Columns::zeros(targets, states),
            is_exact: vec![false; targets],
            is_angle: vec![false; targets],
        }
    }

    /// Clears what depends on the belief. The slope stays.
    pub(crate) fn begin(&mut self) {
        self.shift.fill(0.0);
        self.columns.reset(self.base.len(), self.slope.width());
    }

    /// Appends the first `rank` columns of a square factor, listed row by row, as noise of `targets`.
    pub(crate) fn push_noise(&mut self, targets: &[usize], factor: &[f64], rank: usize) {
        for source in 0..rank {
            let column = self.columns.push();
            for (place, &target) in targets.iter().enumerate() {
                column[target] = factor[place * targets.len() + source];
            }
        }
    }

    /// Passes the belief through the slope.
    pub(crate) fn apply_slope(&mut self, belief: &Root, terms: &mut Terms) {
        self.columns.add_product(&self.slope, &belief.factor, terms);
        for (state, &residue) in belief.residue.iter().enumerate() {
            for (shift, slope) in self.shift.iter_mut().zip(self.slope.column(state)) {
                *shift += slope * residue;
            }
        }
    }
}
