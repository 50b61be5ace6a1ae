//! The steps between two rows.

use super::edges::Edge;

/// Steps that differ by less than this factor are made equal by [`Mesh::evened`].
const NEARLY_EVEN: f64 = 8.0;

#[derive(Clone, Debug, Default)]
pub(crate) struct Mesh {
    /// The time at the end of each step, since the row before.
    pub(super) ends: Vec<f64>,
    /// The edges that steps must respect.
    pub(crate) edges: Vec<Edge>,
}

impl Mesh {
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The start and the length of a step.
    pub(crate) fn step(&self, number: usize) -> Option<(f64, f64)> {
        let end = self.ends.get(number)?;
        let start = number.checked_sub(1).map_or(0.0, |last| self.ends[last]);
        Some((start, end - start))
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = (f64, f64)> {
        (0..).map_while(|number| self.step(number))
    }

    pub(super) fn divide(&mut self, span: f64, count: usize) {
        self.ends.clear();
        (self.ends).extend((1..=count).map(|k| span * (k as f64 / count as f64)));
    }

    /// A power of two of equal steps, which a small change of the model leaves alone.
    pub(crate) fn evened(&self) -> Self {
        let mut even = self.clone();
        let lengths = || self.steps().map(|(_, length)| length);
        if let Some(&span) = self.ends.last()
            && lengths().fold(0.0, f64::max) < NEARLY_EVEN * lengths().fold(span, f64::min)
        {
            even.divide(span, self.len().next_power_of_two());
        }
        even
    }
}
