//! The step that every rule shares.

use std::sync::Arc;

use kalman_core::dense::is_finite;
use state_space::{
    Dependence, EntryId, Error, ErrorKind, Estimate, Evaluator, Features, Form, Layout, Model,
    Result, Row, Stage, States, Tails, Warning,
};

use super::diffusion::Diffusion;
use super::part::NEEDS_VARIANCE;
use super::points::Points;
use super::stage::{Approximation, LinearisedStage, Rule};
use crate::sqrt::{self, Evidence, Innovation, SqrtGaussian, Workspace};

/// The approximation may rule out an observation that the model allows.
const NO_SPREAD: ErrorKind = ErrorKind::Unsupported {
    requirement: "an observation with some variance, and its approximation here has none",
};

/// Any law with a mean and a variance will do, but a state must be continuous.
pub(super) const ACCEPTED: Features = (Features::GENERAL_SENSORS)
    .union(Features::GENERAL_STATE_LAWS)
    .union(Features::DIFFUSE_START);

/// A belief, with what is reported of it.
#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub belief: SqrtGaussian,
    pub estimate: Estimate,
    pub innovations: Vec<Option<Innovation>>,
    pub squared_distance: f64,
    pub was_gated: bool,
}

#[derive(Clone)]
pub(crate) struct Engine<'m> {
    pub approximation: Approximation<'m>,
    /// Indexed by [`Stage`].
    pub stages: [LinearisedStage; 3],
    pub diffusion: Option<Box<Diffusion>>,
    pub has_started: bool,
    /// The time of the last row, if a row led to the belief.
    time: Option<f64>,
    /// The squared distance past which a row's observations are ignored.
    pub gate: f64,
    pub current: Box<Outcome>,
    /// Where a step works, so that a failure leaves `current` alone.
    next: Box<Outcome>,
    pub predicted: SqrtGaussian,
    work: Workspace,
}

impl<'m> Engine<'m> {
    /// An engine for linear entries. The caller gives it a rule for any others.
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Result<Self> {
        let layout = model.layout();
        layout.check_features(ACCEPTED)?;
        let n = layout.states().len();
        let [initial, transition, observation] =
            Stage::ALL.map(|stage| LinearisedStage::new(layout, stage));
        let stages = [initial?, transition?, observation?];
        check_tails(&*model)?;
        let mut parts = stages.iter().flat_map(|stage| &stage.parts);
        if layout.features().contains(Features::DIFFUSE_START)
            && let Some(part) = parts.find(|part| !part.is_linear)
        {
            let requirement = "linear formulas and constant noise beside a diffuse start, which has no mean to expand about";
            return Err(layout.error_in(part.id, ErrorKind::Unsupported { requirement }));
        }
        let form = if layout.is_diffusion() {
            sqrt::Form::Triangular
        } else {
            sqrt::Form::Wide
        };
        let outcome = || Outcome {
            belief: SqrtGaussian::new(n, form),
            estimate: Estimate::new(n),
            innovations: vec![None; layout.observations().len()],
            squared_distance: 0.0,
            was_gated: false,
        };
        Ok(Self {
            stages,
            diffusion: layout.is_diffusion().then(|| Box::new(Diffusion::new(n))),
            has_started: false,
            time: None,
            gate: f64::INFINITY,
            current: Box::new(outcome()),
            next: Box::new(outcome()),
            predicted: SqrtGaussian::new(n, form),
            work: Workspace::new(n),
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
        let states = self.states();
        for estimate in [&mut self.current.estimate, &mut self.next.estimate] {
            (0..states).for_each(|state| estimate.set_error(state, Some(0.0)));
            estimate.set_log_likelihood_error(Some(0.0));
        }
    }

    /// Takes nonlinear entries by these points from now on.
    pub(crate) fn set_points(&mut self, points: Points) {
        self.approximation.rule = Rule::Points(points);
        if !self.stages.iter().all(LinearisedStage::is_linear) {
            self.require(sqrt::Form::Triangular);
        }
    }

    /// Makes the beliefs keep up at least this form.
    fn require(&mut self, form: sqrt::Form) {
        for belief in [
            &mut self.predicted,
            &mut self.current.belief,
            &mut self.next.belief,
        ] {
            belief.require(form);
        }
    }

    /// Starts afresh, with beliefs that a smoother can record.
    pub(crate) fn link_rows(&mut self) {
        self.require(sqrt::Form::Linked);
        self.reset();
    }

    pub(crate) fn reset(&mut self) {
        (self.has_started, self.time) = (false, None);
        self.current.belief.forget();
        self.current.innovations.fill(None);
        (self.current.squared_distance, self.current.was_gated) = (0.0, false);
    }

    /// Takes up the belief that `write` makes, as if a row had led to it.
    pub(crate) fn set_belief(
        &mut self,
        write: impl FnOnce(&mut SqrtGaussian) -> Result<()>,
    ) -> Result<()> {
        write(&mut self.next.belief)?;
        self.work.keeps_gains = false;
        self.approximation.was_mended = false;
        self.next.innovations.fill(None);
        (self.next.squared_distance, self.next.was_gated) = (0.0, false);
        self.describe(0.0)?;
        self.accept(None);
        Ok(())
    }

    pub(crate) fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        (self.find_next(row, row.is_observed(), true))
            .and_then(|log_likelihood| self.describe(log_likelihood))
            .map_err(|error| error.at_row(row.index()))?;
        self.accept(Some(row.time()));
        Ok(&self.current.estimate)
    }

    /// A step that finds only the row's log-likelihood, and leaves the estimate stale.
    pub(crate) fn step_likelihood(&mut self, row: &Row<'_>) -> Result<f64> {
        let log_likelihood = (self.find_next(row, row.is_observed(), false))
            .map_err(|error| error.at_row(row.index()))?;
        self.accept(Some(row.time()));
        Ok(log_likelihood)
    }

    pub(crate) fn predict(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        (self.find_next(row, false, true))
            .and_then(|log_likelihood| self.describe(log_likelihood))
            .map_err(|error| error.at_row(row.index()))?;
        Ok(&self.next.estimate)
    }

    fn accept(&mut self, time: Option<f64>) {
        std::mem::swap(&mut self.current, &mut self.next);
        (self.has_started, self.time) = (true, time);
    }

    /// Finds the next belief, and returns the row's log-likelihood.
    fn find_next(
        &mut self,
        row: &Row<'_>,
        should_update: bool,
        has_innovations: bool,
    ) -> Result<f64> {
        self.approximation.was_mended = false;
        self.find_predicted(row)?;
        self.work.keeps_gains = has_innovations && self.is_sparse();
        let evidence = if should_update {
            self.update(row, has_innovations)?
        } else {
            self.next.innovations.fill(None);
            Evidence::default()
        };
        self.next.squared_distance = evidence.squared_distance;
        self.next.was_gated = evidence.squared_distance > self.gate;
        if should_update && !self.next.was_gated {
            return Ok(evidence.log_likelihood);
        }
        self.work.gains.clear();
        std::mem::swap(&mut self.predicted, &mut self.next.belief);
        Ok(0.0)
    }

    /// Whether following the covariance through this row takes fewer operations than squaring the factor.
    fn is_sparse(&self) -> bool {
        /// Below this many states either way is quick. A speed setting.
        const MANY_STATES: usize = 16;
        let (n, [_, transition, sensors]) = (self.states(), &self.stages);
        let map = &transition.map;
        n >= MANY_STATES
            && self.has_started
            && self.diffusion.is_none()
            && map.regression.rows() == 0
            && !self.current.estimate.has_diffuse()
            && !self.next.estimate.has_diffuse()
            && {
                let elements: usize = map.slopes.iter().map(Vec::len).sum();
                4 * elements + 2 * n * (map.shared.rows() + sensors.map.base.len()) < n * n
            }
    }

    fn describe(&mut self, log_likelihood: f64) -> Result<()> {
        let Outcome {
            belief, estimate, ..
        } = &mut *self.next;
        let map = &self.stages[Stage::Transition as usize].map;
        let (mean, covariance) = estimate.moments_mut();
        let is_followed = self.work.keeps_gains && {
            mean.copy_from_slice(&belief.mean);
            covariance.copy_from_slice(self.current.estimate.covariance());
            belief.follow_covariance(covariance, map, &self.work.gains, &mut self.work.spare)
                && is_finite(mean)
        };
        if !is_followed {
            belief.describe(estimate)?;
        }
        estimate.set_log_likelihood(log_likelihood);
        estimate.set_warning((self.approximation.was_mended).then_some(Warning::NegativeVariance));
        Ok(())
    }

    fn find_predicted(&mut self, row: &Row<'_>) -> Result<()> {
        let stage = if self.has_started {
            Stage::Transition
        } else {
            Stage::Initial
        };
        self.layout().check_row_accepting(row, stage, ACCEPTED)?;
        row.check_follows(self.time)?;
        let (belief, entries) = (&self.current.belief, &mut self.stages[stage as usize]);
        let map = match &mut self.diffusion {
            Some(diffusion) if self.has_started => {
                diffusion.advance(&mut self.approximation, entries, row, belief)?;
                &diffusion.map
            }
            _ => {
                self.approximation.linearise(entries, row, belief)?;
                &entries.map
            }
        };
        Ok(self.predicted.predict(belief, map)?)
    }

    fn update(&mut self, row: &Row<'_>, has_innovations: bool) -> Result<Evidence> {
        let entries = &mut self.stages[Stage::Observation as usize];
        self.approximation
            .linearise(entries, row, &self.predicted)?;
        let Outcome {
            belief,
            innovations,
            ..
        } = &mut *self.next;
        belief
            .update(
                &self.predicted,
                &entries.map,
                row.observations(),
                if has_innovations {
                    innovations
                } else {
                    &mut []
                },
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

/// Refuses, before any row, a law whose fixed shape leaves it no variance.
fn check_tails(model: &dyn Model) -> Result<()> {
    let layout = model.layout();
    let heavy_law = |id: EntryId| {
        let entry = layout.entry(id);
        let Form::Draw(law) = entry.form() else {
            return None;
        };
        let is_fixed = |at: usize| {
            [law.location(), law.scale()].contains(&Some(at))
                || (entry.dependence()[at] == Dependence::Constant && !entry.varies_by_row()[at])
        };
        (law.tails() == Tails::Power && (0..entry.dependence().len()).all(is_fixed))
            .then_some((id, law))
    };
    let entries = Stage::ALL
        .into_iter()
        .flat_map(|stage| layout.entries_with_ids(stage));
    for (id, law) in entries.filter_map(|(id, _)| heavy_law(id)) {
        let (state, inputs) = (
            vec![1.0; layout.states().len()],
            vec![1.0; layout.inputs().len()],
        );
        let observations = vec![None; layout.observations().len()];
        let row = Row::new(1, &observations).with_inputs(&inputs);
        let mut evaluator = Evaluator::default();
        evaluator.prepare(model, id.stage, &row);
        let arguments = evaluator.arguments(model, id, &row, States::single(&state));
        if law
            .at(arguments, 0)
            .is_ok_and(|law| law.variance().is_infinite() && law.tail_index() <= 2.0)
        {
            return Err(layout.error_in(id, NEEDS_VARIANCE));
        }
    }
    Ok(())
}
