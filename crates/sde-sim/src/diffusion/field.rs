//! The drift and the noise of all of a model's diffusions together.

use state_space::{Evaluator, Form, Layout, Model, Row, Stage, States};

use crate::sampler::copy;

/// The row as it stands `elapsed` after the row before.
pub(super) fn row_at<'a>(row: &Row<'a>, elapsed: f64) -> Row<'a> {
    row.with_time(row.time() - row.dt() + elapsed, row.dt())
}

fn may_use_time(layout: &Layout) -> bool {
    let entries = layout.entries(Stage::Transition);
    entries.iter().any(|entry| entry.uses_time() != Some(false))
}

/// f and G across a batch, a column for each element.
#[derive(Clone, Debug, Default)]
pub(super) struct Coefficients {
    /// By state.
    pub(super) drift: Vec<f64>,
    /// In the order of [`Field::elements`].
    pub(super) noise: Vec<f64>,
}

impl Coefficients {
    pub(super) fn is_defined(&self) -> bool {
        !(has_nan(&self.drift) || has_nan(&self.noise))
    }

    pub(super) fn is_defined_at(&self, path: usize, len: usize) -> bool {
        let all = self.drift.iter().chain(&self.noise);
        !all.skip(path).step_by(len).any(|value| value.is_nan())
    }
}

/// Scans without stopping early, which vectorises.
pub(super) fn has_nan(values: &[f64]) -> bool {
    values
        .iter()
        .fold(false, |found, value| found | value.is_nan())
}

#[derive(Clone, Debug, Default)]
pub(super) struct Field {
    evaluator: Evaluator,
    /// The state and the noise of each element of G that an entry gives.
    pub(super) elements: Vec<(usize, usize)>,
    /// Where each state's elements start, and how many it has.
    rows: Vec<(usize, usize)>,
    pub(super) states: usize,
    pub(super) noises: usize,
    pub(super) may_use_time: bool,
}

impl Field {
    pub(super) fn begin(&mut self, model: &dyn Model, row: &Row<'_>) {
        self.elements.clear();
        (self.states, self.noises) = (model.layout().states().len(), 0);
        self.rows.resize(self.states, (0, 0));
        for entry in model.layout().entries(Stage::Transition) {
            let Form::Diffusion { noises } = entry.form() else {
                continue;
            };
            for &state in entry.targets() {
                self.rows[state] = (self.elements.len(), noises);
                self.elements
                    .extend((0..noises).map(|noise| (state, self.noises + noise)));
            }
            self.noises += noises;
        }
        self.may_use_time = may_use_time(model.layout());
        self.evaluator.prepare(model, Stage::Transition, row);
    }

    /// The element and the noise of each term in a state's row of G.
    pub(super) fn row(&self, state: usize) -> impl Iterator<Item = (usize, usize)> {
        let (first, count) = self.rows[state];
        (first..first + count).map(|element| (element, self.elements[element].1))
    }

    /// The rate at which a state's variance grows on one of `len` paths.
    pub(super) fn variance(&self, at: &Coefficients, state: usize, path: usize, len: usize) -> f64 {
        self.row(state)
            .map(|(element, _)| at.noise[element * len + path].powi(2))
            .sum()
    }

    /// Evaluates at `states`, which are stored by coordinate, `elapsed` after the row before.
    pub(super) fn evaluate(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        elapsed: f64,
        states: &[f64],
        out: &mut Coefficients,
    ) {
        let (layout, row) = (model.layout(), &row_at(row, elapsed));
        let len = states.len() / layout.states().len();
        if self.may_use_time {
            self.evaluator.prepare(model, Stage::Transition, row);
        }
        out.drift.resize(states.len(), 0.0);
        out.noise.resize(self.elements.len() * len, 0.0);
        let mut columns = out.noise.chunks_exact_mut(len);
        for (id, entry) in layout.entries_with_ids(Stage::Transition) {
            let arguments = self
                .evaluator
                .arguments(model, id, row, States::new(states, len));
            for (argument, &state) in entry.targets().iter().enumerate() {
                copy(
                    arguments.get(argument),
                    &mut out.drift[state * len..][..len],
                );
            }
            for (argument, column) in (entry.targets().len()..arguments.count()).zip(&mut columns) {
                copy(arguments.get(argument), column);
            }
        }
    }
}
