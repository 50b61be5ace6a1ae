//! A model prepared for one row, to be evaluated at any states.

use state_space::{Arguments, EntryId, Evaluator, Form, Law, Model, Row, Series, Stage, States};
use std::sync::Arc;

use crate::roots::RootScanner;

#[derive(Clone)]
pub(super) struct PreparedModel<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub evaluator: Evaluator,
    /// The one row.
    pub rows: Series,
    scanner: RootScanner,
}

impl<'m> PreparedModel<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Self {
        Self {
            model,
            evaluator: Evaluator::default(),
            rows: Series::new(),
            scanner: RootScanner::default(),
        }
    }

    pub(crate) fn prepare(&mut self, stage: Stage, row: &Row<'_>) {
        self.rows.truncate(0);
        self.rows.push(row);
        self.evaluator.prepare(&*self.model, stage, row);
    }

    pub(crate) fn arguments(&mut self, id: EntryId, states: &[f64]) -> &Arguments {
        let states = States::new(states, states.len());
        self.evaluator
            .arguments(&*self.model, id, &self.rows.row(0), states)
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
        let (model, evaluator, row) = (&*self.model, &mut self.evaluator, self.rows.row(0));
        let observed = row.observations().get(target).copied().flatten();
        let functions = &mut |states: &[f64], out: &mut Vec<f64>| {
            let (len, batch) = (states.len(), States::new(states, states.len()));
            for switch in 0..switches {
                let values = evaluator.switches(model, id, &row, batch).get(switch);
                out.extend((0..len).map(|index| values.at(index)));
            }
            for (corner, observed) in (0..corners).zip(observed.into_iter().cycle()) {
                let values = evaluator.arguments(model, id, &row, batch).get(corner);
                out.extend((0..len).map(|index| values.at(index) - observed));
            }
        };
        // A cell where a function is undefined is left to the adaptive quadrature.
        let roots = self
            .scanner
            .scan(grid, (f64::EPSILON, usize::MAX), functions);
        kinks.extend(roots.iter().map(|root| root.at));
    }
}

/// Sorts points and drops repeats.
pub(super) fn sort_points(points: &mut Vec<f64>) {
    points.sort_unstable_by(f64::total_cmp);
    points.dedup();
}
