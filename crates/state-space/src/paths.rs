//! Joint draws of the states at every row.

use crate::{States, Warning};

/// Independent draws of the whole path of the state, given all rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Paths {
    rows: usize,
    states: usize,
    count: usize,
    /// By row, then by state, then by path.
    values: Vec<f64>,
    warning: Option<Warning>,
}

impl Paths {
    /// `count` paths of zeros, for a smoother to fill.
    pub fn new(rows: usize, states: usize, count: usize) -> Self {
        Self {
            rows,
            states,
            count,
            values: vec![0.0; rows * states * count],
            warning: None,
        }
    }

    /// The number of rows in each path.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of paths.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Each path's state at a row, whose `position` must be below [`rows`](Self::rows).
    pub fn at(&self, position: usize) -> States<'_> {
        let size = self.states * self.count;
        States::new(&self.values[position * size..][..size], self.count)
    }

    /// The same, to be written by coordinate: a path's state is at `state * count + path`.
    pub fn at_mut(&mut self, position: usize) -> &mut [f64] {
        let size = self.states * self.count;
        &mut self.values[position * size..][..size]
    }

    /// Why the draws deserve less trust, if they do.
    pub fn warning(&self) -> Option<&Warning> {
        self.warning.as_ref()
    }

    /// Gives the draws a warning, unless they have one.
    pub fn set_warning(&mut self, warning: Warning) {
        self.warning.get_or_insert(warning);
    }
}
