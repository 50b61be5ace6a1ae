//! A row that several beliefs share, and what its stages evaluate to.

use std::sync::Arc;

use state_space::{
    Entry, EntryId, ErrorKind, Evaluator, Form, Likelihood, Model, Result, Row, Series, Stage,
    States, Tails, factor_semidefinite,
};

use crate::grid::geometry::vector::{Matrix, Vector};
use crate::grid::model::warped::WarpedModel;

/// A row that owns its data and is cheap to copy.
#[derive(Clone, Debug)]
pub(crate) struct SharedRow(Arc<Series>);

impl SharedRow {
    pub(crate) fn new(row: &Row<'_>) -> Self {
        let mut series = Series::new();
        series.push(row);
        Self(Arc::new(series))
    }

    pub(crate) fn get(&self) -> Row<'_> {
        self.0.row(0)
    }

    /// An evaluator that is ready for one stage of this row.
    pub(crate) fn evaluator(&self, model: &WarpedModel<'_>, stage: Stage) -> Evaluator {
        let mut evaluator = Evaluator::default();
        evaluator.prepare(model, stage, &self.get());
        evaluator
    }

    /// How much likelier, in nats, the observations would be at `state` if each lay at the centre of its law.
    pub(crate) fn misfit(&self, model: &WarpedModel<'_>, state: &Vector) -> f64 {
        let (row, states) = (self.get(), States::single(state.as_slice()));
        let (mut evaluator, mut centred) = (
            self.evaluator(model, Stage::Observation),
            row.observations().to_vec(),
        );
        let entries = model.layout().entries_with_ids(Stage::Observation);
        for (id, entry) in entries.filter(|(_, entry)| entry.is_observed(&row)) {
            let arguments = evaluator.arguments(model, id, &row, states);
            for (place, &target) in entry.targets().iter().enumerate() {
                let centre = match entry.form() {
                    Form::Draw(law) => law.at(arguments, 0).ok().map(|at| {
                        if law.is_discrete() {
                            at.centre().round()
                        } else {
                            at.centre()
                        }
                    }),
                    _ => Some(arguments.get(place).at(0)),
                };
                centred[target] = centred[target].map(|observed| centre.unwrap_or(observed));
            }
        }
        let [ideal, actual] = [row.with_observations(&centred), row].map(|row| {
            let mut log = [0.0];
            Likelihood::default().add(model, &mut evaluator, &row, states, &mut log);
            log[0]
        });
        if ideal > actual && actual.is_finite() {
            ideal - actual
        } else {
            0.0
        }
    }

    /// The least power with which the tail of an observation's law falls at `state`, if any falls as a power.
    pub(crate) fn least_tail_index(&self, model: &WarpedModel<'_>, state: &Vector) -> Option<f64> {
        let (row, states) = (self.get(), States::single(state.as_slice()));
        let of_entry = |(id, entry): (EntryId, &Entry)| {
            let Form::Draw(law) = entry.form() else {
                return None;
            };
            row.observations()[entry.targets()[0]].filter(|_| law.tails() == Tails::Power)?;

            let mut evaluator = self.evaluator(model, Stage::Observation);
            let arguments = evaluator.arguments(model, id, &row, states);
            Some(law.at(arguments, 0).ok()?.tail_index())
        };
        let entries = model.layout().entries_with_ids(Stage::Observation);
        entries.filter_map(of_entry).reduce(f64::min)
    }
}

/// The entry of a stage that gives the first coordinate of `image` that is not finite.
pub(crate) fn entry_at_fault(model: &WarpedModel<'_>, stage: Stage, image: &Vector) -> EntryId {
    let mut entries = model.layout().entries_with_ids(stage);
    let found = entries.find(|(_, entry)| entry.targets().iter().any(|&s| !image[s].is_finite()));
    found.map_or(EntryId { stage, index: 0 }, |(id, _)| id)
}

/// A factor of the covariance of `targets`, in their rows and columns of a matrix of zeros.
pub(crate) fn square_root(
    covariance: &[f64],
    targets: &[usize],
    quantity: &'static str,
) -> Result<Matrix, ErrorKind> {
    let (size, mut factor, mut pivots) = (targets.len(), [0.0; 9], [0; 3]);
    factor_semidefinite(covariance, &mut factor, &mut pivots[..size])
        .ok_or(ErrorKind::NotSemidefinite { quantity })?;
    let mut root = Matrix::zeros();
    for (at, value) in factor[..size * size].iter().enumerate() {
        root[(targets[at / size], targets[at % size])] = *value;
    }
    Ok(root)
}
