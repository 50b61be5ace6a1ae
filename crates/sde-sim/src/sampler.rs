//! Drawing a stage for a batch of states.

use state_space::{
    Arguments, Entry, Error, ErrorKind, Evaluator, Form, Generator, Law, Model, Row, Stage, States,
    Values,
};

use crate::diffusion::{Increment, Stepper};
use crate::plan::Route;
use crate::{Loadings, Plan, Scheme, fill_normal};

/// Scratch space for drawing planned moves.
#[derive(Clone, Debug, Default)]
pub struct Sampler {
    pub(crate) evaluator: Evaluator,
    loadings: Loadings,
    pub(crate) normals: Vec<f64>,
    pub(crate) stepper: Stepper,
    pub(crate) increment: Increment,
}

impl Sampler {
    /// Fills `to`, by coordinate, with one draw for each state of `from`.
    ///
    /// The initial stage takes [`States::none`] and fills all of `to`. A draw is not finite where the
    /// model is undefined; [`explain`](Self::explain) then says why.
    pub fn draw(
        &mut self,
        plan: &Plan,
        model: &dyn Model,
        row: &Row<'_>,
        from: States<'_>,
        to: &mut [f64],
        rng: &mut Generator,
    ) {
        let len = to.len() / target_count(plan, model).max(1);
        let noises = self
            .draw_all_but_gaussian(plan, model, row, from, to, rng)
            .noises();
        self.normals.resize(noises * len, 0.0);
        fill_normal(&mut self.normals, rng);
        self.loadings.apply(&self.normals, to);
    }

    /// Like [`draw`](Self::draw), but leaves Gaussian targets at their means and returns how noise
    /// enters them, for a caller that draws that noise in the light of an observation.
    pub fn draw_all_but_gaussian(
        &mut self,
        plan: &Plan,
        model: &dyn Model,
        row: &Row<'_>,
        from: States<'_>,
        to: &mut [f64],
        rng: &mut Generator,
    ) -> &Loadings {
        let len = to.len() / target_count(plan, model).max(1);
        self.loadings.begin(len);
        if let Some((model, stage)) = plan.law(model) {
            self.evaluator.prepare(model, stage, row);
            for (id, entry) in model.layout().entries_with_ids(stage) {
                let arguments = self.evaluator.arguments(model, id, row, from);
                draw_entry(entry, arguments, len, to, &mut self.loadings, rng);
            }
        } else if let Route::Stepped(scheme) = plan.route {
            self.begin_paths(plan, (model, row, scheme), from, to);
            for (start, step) in plan.mesh.steps() {
                self.increment.sample(self.stepper.needs(), len, step, rng);
                self.stepper.advance(model, row, start, &self.increment, to);
            }
        }
        &self.loadings
    }

    /// Puts the paths of a stepped diffusion at `from`.
    pub(crate) fn begin_paths(
        &mut self,
        plan: &Plan,
        (model, row, scheme): (&dyn Model, &Row<'_>, Scheme),
        from: States<'_>,
        to: &mut [f64],
    ) {
        let len = to.len() / model.layout().states().len();
        for (state, column) in to.chunks_exact_mut(len.max(1)).enumerate() {
            column.copy_from_slice(from.coordinate(state));
        }
        self.stepper
            .begin(model, row, (scheme, &plan.mesh.edges), len);
    }

    /// Why the draw of `target` from `state` came out as `value`, which is not finite.
    pub fn explain(
        &mut self,
        plan: &Plan,
        model: &dyn Model,
        row: &Row<'_>,
        state: &[f64],
        (target, value): (usize, f64),
    ) -> Error {
        let (layout, stage) = (model.layout(), plan.stage());
        let quantity = "the draw";
        let kind = match plan.route {
            Route::Direct(_) => ErrorKind::NotFinite { quantity },
            _ if value.is_nan() => ErrorKind::Undefined { share: 1.0 },
            _ => ErrorKind::Explodes,
        };
        let mut entries = layout.entries_with_ids(stage);
        let Some((id, _)) = entries.find(|(_, entry)| entry.targets().contains(&target)) else {
            return Error::from(kind).at_row(row.index());
        };
        self.evaluator.prepare(model, stage, row);
        let checked = self.evaluator.check_arguments(model, id, row, state);
        checked
            .err()
            .unwrap_or_else(|| layout.error_in(id, kind).at_row(row.index()))
    }
}

impl Plan {
    fn stage(&self) -> Stage {
        match self.route {
            Route::Direct(stage) => stage,
            _ => Stage::Transition,
        }
    }
}

fn target_count(plan: &Plan, model: &dyn Model) -> usize {
    match plan.stage() {
        Stage::Observation => model.layout().observations().len(),
        _ => model.layout().states().len(),
    }
}

fn draw_entry(
    entry: &Entry,
    arguments: &Arguments,
    len: usize,
    to: &mut [f64],
    loadings: &mut Loadings,
    rng: &mut Generator,
) {
    let (targets, is_single) = (entry.targets(), arguments.batch_len() == 1);
    let get = |argument| broadcast(arguments, argument);
    match entry.form() {
        Form::Draw(Law::Normal) => loadings.push_normal(targets[0], get(1)),
        Form::Draw(law) => {
            for (index, value) in to[targets[0] * len..][..len].iter_mut().enumerate() {
                let distribution = law.at(arguments, if is_single { 0 } else { index });
                *value = distribution.map_or(f64::NAN, |distribution| distribution.sample(rng));
            }
            return;
        }
        Form::JointNormal => loadings.push_joint(targets, arguments),
        _ => {}
    }
    for (argument, &target) in targets.iter().enumerate() {
        copy(get(argument), &mut to[target * len..][..len]);
    }
}

/// An argument, with that of a batch of one standing for a batch of any length.
pub(crate) fn broadcast(arguments: &Arguments, argument: usize) -> Values<'_> {
    match arguments.get(argument) {
        values if arguments.batch_len() == 1 => Values::Uniform(values.at(0)),
        values => values,
    }
}

pub(crate) fn copy(values: Values<'_>, out: &mut [f64]) {
    match values {
        Values::Uniform(value) => out.fill(value),
        Values::Varying(values) => out.copy_from_slice(values),
    }
}
