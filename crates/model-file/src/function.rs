//! One more formula over a model's names.

use state_space::{Arguments, Row, States, Values};

use crate::program::{Program, RowProgram};

/// A function of the state and the row, from [`ModelFile::function`](crate::ModelFile::function).
#[derive(Clone, Debug)]
pub struct Function {
    by_row: RowProgram,
    by_state: Program,
    slots: Vec<f64>,
    values: Arguments,
}

impl Function {
    pub(crate) fn new(by_state: Program, by_row: RowProgram) -> Self {
        Self {
            by_row,
            by_state,
            slots: Vec::new(),
            values: Arguments::default(),
        }
    }

    /// Writes the value at each state to `out`: NaN where the formula is undefined.
    ///
    /// # Panics
    /// If `out` is not as long as the batch.
    pub fn evaluate(&mut self, row: &Row<'_>, states: States<'_>, out: &mut [f64]) {
        assert_eq!(out.len(), states.len(), "one value for each state");
        self.by_row.run(row, &mut self.slots);
        self.by_state.run(&self.slots, states, &mut self.values);
        match self.values.get(0) {
            Values::Uniform(value) => out.fill(value),
            Values::Varying(values) => out.copy_from_slice(values),
        }
    }
}
