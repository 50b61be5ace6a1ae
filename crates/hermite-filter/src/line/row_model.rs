//! A one-state model at one row.

use state_space::{EntryId, Error, ErrorKind, Evaluator, Layout, Likelihood, Model, Row, Stage};

use super::diffusion::DiffusionScratch;
use super::sensor::SensorTraits;

/// What evaluating a model needs, kept from row to row.
#[derive(Clone, Debug, Default)]
pub(crate) struct ModelScratch {
    pub sensor: SensorTraits,
    pub diffusion: DiffusionScratch,
    pub(super) evaluator: Evaluator,
    pub(super) likelihood: Likelihood,
    pub(super) observations: Vec<Option<f64>>,
    /// The peak log-likelihood of a full row and each observation's scale, if they never change.
    pub(super) fixed_outlook: Option<(f64, Vec<f64>)>,
    pub(super) scales: Vec<f64>,
}

impl ModelScratch {
    pub(crate) fn new(layout: &Layout) -> Self {
        Self {
            sensor: SensorTraits::of(layout),
            diffusion: DiffusionScratch::new(layout),
            ..Self::default()
        }
    }
}

/// A model prepared for one row. Its move is in [`kernel`](super::kernel), and its observations
/// are in [`sensor`](super::sensor).
pub(crate) struct RowModel<'a> {
    pub model: &'a dyn Model,
    pub row: Row<'a>,
    /// The stage that gives the row's state.
    pub stage: Stage,
    pub(super) scratch: &'a mut ModelScratch,
}

impl<'a> RowModel<'a> {
    pub(crate) fn new(
        model: &'a dyn Model,
        row: Row<'a>,
        stage: Stage,
        scratch: &'a mut ModelScratch,
    ) -> Self {
        scratch.evaluator.prepare(model, stage, &row);
        scratch.diffusion.begin_row();
        if row.is_observed() {
            scratch.evaluator.prepare(model, Stage::Observation, &row);
        }
        Self {
            model,
            row,
            stage,
            scratch,
        }
    }

    /// Whether the way to this row is a diffusion that has no closed form.
    pub(crate) fn is_diffusing(&self) -> bool {
        self.scratch.diffusion.is_general()
            && self.stage == Stage::Transition
            && self.row.dt() > 0.0
    }

    /// The entry that gives the row's state.
    pub(crate) fn move_entry(&self) -> EntryId {
        EntryId {
            stage: self.stage,
            index: 0,
        }
    }

    /// The error for an entry that is undefined on `share` of the belief, as it is at `state`.
    pub(crate) fn undefined(&mut self, entry: EntryId, state: f64, share: f64) -> Error {
        if entry.stage == Stage::Transition && self.scratch.diffusion.has_exploded {
            return self.error_in(entry, ErrorKind::Explodes);
        }
        let checked =
            self.scratch
                .evaluator
                .check_arguments(self.model, entry, &self.row, &[state]);
        match checked {
            Err(error) if share > 0.999 => error,
            _ => self.error_in(entry, ErrorKind::Undefined { share }),
        }
    }

    pub(crate) fn error_in(&self, entry: EntryId, kind: ErrorKind) -> Error {
        self.model
            .layout()
            .error_in(entry, kind)
            .at_row(self.row.index())
    }
}
