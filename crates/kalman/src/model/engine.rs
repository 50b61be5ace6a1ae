//! The step that every rule shares.

use std::sync::Arc;

use state_space::{
    EntryId, Error, ErrorKind, Estimate, Evaluator, Form, Law, Layout, Model, Result, Row, Stage,
    States, Warning,
};

use super::diffusion::Diffusion;
use super::part::NEEDS_VARIANCE;
use super::stage::{Approximation, StageImage};
use crate::root::{Innovation, Root, Workspace};

/// The approximation may rule out an observation that the model allows.
const NO_SPREAD: ErrorKind = ErrorKind::Unsupported {
    requirement: "an observation with some variance, and its approximation here has none",
};

/// A belief, with what is reported of it.
#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub belief: Root,
    pub estimate: Estimate,
    pub innovations: Vec<Option<Innovation>>,
}

#[derive(Clone)]
pub(crate) struct Engine<'m> {
    pub approximation: Approximation<'m>,
    /// Indexed by [`Stage`].
    pub stages: [StageImage; 3],
    diffusion: Option<Box<Diffusion>>,
    pub has_started: bool,
    pub current: Outcome,
    /// Where a step works, so that a failure leaves `current` alone.
    next: Outcome,
    predicted: Root,
    work: Workspace,
}

impl<'m> Engine<'m> {
    /// An engine for linear entries. The caller gives it a rule for any others.
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Result<Self> {
        let layout = model.layout();
        let n = layout.states().len();
        let [initial, transition, observation] =
            Stage::ALL.map(|stage| StageImage::new(layout, stage));
        let stages = [initial?, transition?, observation?];
        check_degrees_of_freedom(&*model)?;
        let outcome = Outcome {
            belief: Root::new(n, false),
            estimate: Estimate::new(n),
            innovations: vec![None; layout.observations().len()],
        };
        Ok(Self {
            stages,
            diffusion: layout.is_diffusion().then(|| Box::new(Diffusion::new(n))),
            has_started: false,
            current: outcome.clone(),
            next: outcome,
            predicted: Root::new(n, false),
            work: Workspace::default(),
            approximation: Approximation::new(model),
        })
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.approximation.model.layout()
    }

    pub(crate) fn states(&self) -> usize {
        self.predicted.mean.len()
    }

    /// Reports an error of 0 from now on.
    pub(crate) fn declare_exact(&mut self) {
        for state in 0..self.states() {
            self.current.estimate.set_error(state, Some(0.0));
            self.next.estimate.set_error(state, Some(0.0));
        }
    }

    /// Starts afresh, with beliefs that a smoother can record.
    pub(crate) fn link_rows(&mut self) {
        self.predicted = Root::new(self.states(), true);
        self.current.belief = self.predicted.clone();
        self.next.belief = self.predicted.clone();
        self.reset();
    }

    pub(crate) fn reset(&mut self) {
        self.has_started = false;
        self.current.belief.forget();
        self.current.innovations.fill(None);
    }

    pub(crate) fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.find_next(row, row.is_observed())
            .map_err(|error| error.at_row(row.index()))?;
        std::mem::swap(&mut self.current, &mut self.next);
        self.has_started = true;
        Ok(&self.current.estimate)
    }

    pub(crate) fn predict(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.find_next(row, false)
            .map_err(|error| error.at_row(row.index()))?;
        Ok(&self.next.estimate)
    }

    fn find_next(&mut self, row: &Row<'_>, should_update: bool) -> Result<()> {
        self.approximation.was_mended = false;
        self.find_predicted(row)?;
        let log_likelihood = if should_update {
            self.update(row)?
        } else {
            std::mem::swap(&mut self.predicted, &mut self.next.belief);
            self.next.innovations.fill(None);
            0.0
        };
        let Outcome {
            belief, estimate, ..
        } = &mut self.next;
        belief.describe(estimate)?;
        estimate.set_log_likelihood(log_likelihood);
        estimate.set_warning(
            self.approximation
                .was_mended
                .then_some(Warning::NegativeVariance),
        );
        Ok(())
    }

    fn find_predicted(&mut self, row: &Row<'_>) -> Result<()> {
        let stage = if self.has_started {
            Stage::Transition
        } else {
            Stage::Initial
        };
        self.layout().check_row(row, stage)?;
        let (belief, entries) = (&self.current.belief, &mut self.stages[stage as usize]);
        let image = match &mut self.diffusion {
            Some(diffusion) if self.has_started => {
                diffusion.advance(
                    &mut self.approximation,
                    entries,
                    row,
                    belief,
                    &mut self.work.terms,
                )?;
                &diffusion.image
            }
            _ => {
                self.approximation.linearise(entries, row, belief)?;
                entries.image.apply_slope(belief, &mut self.work.terms);
                &entries.image
            }
        };
        self.predicted.predict(belief, image, &mut self.work);
        Ok(self.predicted.check()?)
    }

    fn update(&mut self, row: &Row<'_>) -> Result<f64> {
        let entries = &mut self.stages[Stage::Observation as usize];
        self.approximation
            .linearise(entries, row, &self.predicted)?;
        entries
            .image
            .apply_slope(&self.predicted, &mut self.work.terms);
        let Outcome {
            belief,
            innovations,
            ..
        } = &mut self.next;
        belief
            .update(
                &self.predicted,
                &entries.image,
                row.observations(),
                innovations,
                &mut self.work,
            )
            .map_err(|(target, kind)| {
                let mut parts = entries.parts.iter();
                let Some(part) = parts.find(|part| part.targets.contains(&target)) else {
                    return Error::from(kind);
                };
                let kind = match kind {
                    ErrorKind::ImpossibleObservation if !part.is_linear => NO_SPREAD,
                    other => other,
                };
                self.approximation.model.layout().error_in(part.id, kind)
            })
    }
}

/// Refuses, before any row, a Student law whose fixed degrees of freedom leave it no variance.
fn check_degrees_of_freedom(model: &dyn Model) -> Result<()> {
    let layout = model.layout();
    let is_fixed_student = |id: &EntryId| {
        let entry = layout.entry(*id);
        entry.form() == Form::Draw(Law::StudentT)
            && entry.dependence()[0] == state_space::Dependence::Constant
            && !entry.varies_by_row()[0]
    };
    let entries = Stage::ALL
        .into_iter()
        .flat_map(|stage| layout.entries_with_ids(stage));
    for id in entries.map(|(id, _)| id).filter(is_fixed_student) {
        let (state, inputs) = (
            vec![1.0; layout.states().len()],
            vec![1.0; layout.inputs().len()],
        );
        let observations = vec![None; layout.observations().len()];
        let row = Row::new(1, &observations).with_inputs(&inputs);
        let mut evaluator = Evaluator::default();
        evaluator.prepare(model, id.stage, &row);
        let freedom = evaluator
            .arguments(model, id, &row, States::single(&state))
            .get(0)
            .at(0);
        if freedom > 0.0 && freedom <= 2.0 {
            return Err(layout.error_in(id, NEEDS_VARIANCE));
        }
    }
    Ok(())
}
