//! A model held at one row, to be evaluated at any states.

use numerics::find_root;
use state_space::{
    Arguments, EntryId, Evaluator, Form, Law, Model, Row, Series, Stage, States, Values,
};
use std::sync::Arc;

#[derive(Clone)]
pub(super) struct Probe<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub evaluator: Evaluator,
    /// The one row.
    pub held: Series,
    signs: Vec<f64>,
}

impl<'m> Probe<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Self {
        Self {
            model,
            evaluator: Evaluator::default(),
            held: Series::new(),
            signs: Vec::new(),
        }
    }

    pub(crate) fn hold(&mut self, stage: Stage, row: &Row<'_>) {
        self.held.truncate(0);
        self.held.push(row);
        self.evaluator.prepare(&*self.model, stage, row);
    }

    pub(crate) fn arguments(&mut self, id: EntryId, states: &[f64]) -> &Arguments {
        let states = States::new(states, states.len());
        self.evaluator
            .arguments(&*self.model, id, &self.held.row(0), states)
    }

    /// Appends to `kinks` the points between neighbours of `grid` where an entry's switches change
    /// sign, or an observation meets a corner of its law.
    pub(crate) fn find_kinks(&mut self, id: EntryId, grid: &[f64], kinks: &mut Vec<f64>) {
        let entry = self.model.layout().entry(id);
        let corners = match entry.form() {
            Form::Draw(Law::Laplace) => 1,
            Form::Draw(Law::Uniform) => 2,
            _ => 0,
        };
        let (switches, target) = (entry.switch_count(), entry.targets()[0]);
        for switch in 0..switches {
            self.find_crossings(grid, 0.0, kinks, |probe, states| {
                let states = States::new(states, states.len());
                probe
                    .evaluator
                    .switches(&*probe.model, id, &probe.held.row(0), states)
                    .get(switch)
            });
        }
        for corner in 0..corners {
            if let Some(observed) = self.held.row(0).observations()[target] {
                self.find_crossings(grid, observed, kinks, |probe, states| {
                    probe.arguments(id, states).get(corner)
                });
            }
        }
    }

    fn find_crossings(
        &mut self,
        grid: &[f64],
        level: f64,
        crossings: &mut Vec<f64>,
        function: impl for<'p> Fn(&'p mut Self, &[f64]) -> Values<'p>,
    ) {
        let mut signs = std::mem::take(&mut self.signs);
        let values = function(self, grid);
        signs.clear();
        signs.extend((0..grid.len()).map(|i| (values.at(i) - level).signum()));
        for (cell, sign) in grid.windows(2).zip(signs.windows(2)) {
            if sign[0] * sign[1] < 0.0 {
                let tolerance = f64::EPSILON * (cell[1] - cell[0]);
                // A cell where the function is undefined is left to the adaptive quadrature.
                crossings.extend(find_root(
                    |x| function(self, &[x]).at(0) - level,
                    cell[0],
                    cell[1],
                    tolerance,
                ));
            }
        }
        self.signs = signs;
    }
}

/// Sorts points and drops repeats.
pub(super) fn tidy(points: &mut Vec<f64>) {
    points.sort_unstable_by(f64::total_cmp);
    points.dedup();
}
