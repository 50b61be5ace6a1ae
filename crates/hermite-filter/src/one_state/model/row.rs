//! A one-state model at one row.

use state_space::{
    EntryId, Error, ErrorKind, Evaluator, Layout, Likelihood, Model, Row, Stage, States,
};

use super::frame::Frame;
use super::structure::{Motion, SensorTraits};

/// The exact transition of a linear diffusion: from x to a normal law with the mean
/// exp(`log_factor`)·x + `offset`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LinearTransition {
    pub log_factor: f64,
    pub offset: f64,
    pub variance: f64,
}

/// What evaluating a model needs, kept from row to row.
#[derive(Clone, Debug, Default)]
pub(crate) struct ModelScratch {
    pub sensor: SensorTraits,
    pub motion: Motion,
    pub evaluator: Evaluator,
    pub likelihood: Likelihood,
    pub observations: Vec<Option<f64>>,
    /// The peak log-likelihood of a full row and each observation's scale, if they never change.
    pub fixed_bound: Option<(f64, Vec<f64>)>,
    pub scales: Vec<f64>,
    /// A linear diffusion's transition, and the time between rows that it is for.
    pub linear: Option<(f64, LinearTransition)>,
    /// Whether that holds for other rows with the same time between them.
    pub is_linear_reusable: bool,
    pub centres: Vec<f64>,
    /// The frame in which a diffusion's coefficients are given.
    pub frame: Frame,
    /// Whether a state has left the range of numbers on the way to this row.
    pub has_exploded: bool,
}

impl ModelScratch {
    pub(crate) fn new(layout: &Layout) -> Self {
        Self {
            sensor: SensorTraits::of(layout),
            motion: Motion::of(layout),
            ..Self::default()
        }
    }
}

/// A model prepared for one row. The other files of this folder evaluate its parts.
pub(crate) struct RowModel<'a> {
    pub model: &'a dyn Model,
    pub row: Row<'a>,
    /// The stage that gives the row's state.
    pub stage: Stage,
    pub scratch: &'a mut ModelScratch,
}

impl<'a> RowModel<'a> {
    pub(crate) fn new(
        model: &'a dyn Model,
        row: Row<'a>,
        stage: Stage,
        scratch: &'a mut ModelScratch,
    ) -> Self {
        scratch.evaluator.prepare(model, stage, &row);
        scratch.linear.take_if(|_| !scratch.is_linear_reusable);
        scratch.frame.stop();
        scratch.has_exploded = false;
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
        self.scratch.motion.needs_fokker_planck()
            && self.stage == Stage::Transition
            && self.row.dt() > 0.0
    }

    /// The entry that gives the row's state.
    pub(crate) fn transition_entry(&self) -> EntryId {
        EntryId {
            stage: self.stage,
            index: 0,
        }
    }

    /// Appends, function by function, the values at `states` of the switches of the row's transition.
    pub(crate) fn transition_switches(&mut self, states: &[f64], out: &mut Vec<f64>) {
        self.switches(self.transition_entry(), states, out);
    }

    pub(crate) fn switches(
        &mut self,
        entry: state_space::EntryId,
        states: &[f64],
        out: &mut Vec<f64>,
    ) {
        if self.model.layout().entry(entry).switch_count() == 0 {
            return;
        }
        let batch = States::new(states, states.len());
        let switches = self
            .scratch
            .evaluator
            .switches(self.model, entry, &self.row, batch);
        for values in (0..switches.count()).map(|switch| switches.get(switch)) {
            out.extend((0..states.len()).map(|index| values.at(index)));
        }
    }

    /// The error for an entry that is undefined on `share` of the belief, as it is at `state`.
    pub(crate) fn undefined(&mut self, entry: EntryId, state: f64, share: f64) -> Error {
        if entry.stage == Stage::Transition && self.scratch.has_exploded {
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
