//! Models from closures.
//!
//! Each line of a [`ModelBuilder`] names its targets, a [`Law`] or another [`Form`], and the arguments.
//! How an argument is given tells the filters what it depends on, and so which short cuts are safe:
//!
//! | Argument | Depends on | Has derivatives |
//! |---|---|---|
//! | `0.5`, `[[1.0, 0.2], [0.2, 1.0]]` | nothing | yes |
//! | [`of_row`] | the row's index, time, step and inputs | yes |
//! | [`linear`] | the state, linearly | yes |
//! | [`of_state`], [`of_state_and_row`] | the state, and the row | no |
//! | [`generic!`](crate::generic) | the same | yes |
//!
//! A closure that returns an array gives that many arguments.
//!
//! ```
//! use state_space::builder::{linear, of_row};
//! use state_space::{Form, Law, ModelBuilder, generic};
//!
//! let gravity = 9.81;
//! let pendulum = ModelBuilder::new(["angle", "speed"])
//!     .with_inputs(["accuracy"])
//!     .initial("angle", Law::Normal, (1.5, 0.1))
//!     .initial("speed", Form::Exact, 0.0)
//!     .transition(
//!         "angle, speed",
//!         Form::Diffusion { noises: 1 },
//!         (generic!(|[angle, speed]| [speed, -gravity * angle.sin()]), [[0.0], [0.3]]),
//!     )
//!     .observation("seen", Law::Normal, (linear([[1.0, 0.0]]), of_row(|row| row.inputs()[0])))
//!     .build_differentiable()?;
//! # Ok::<(), state_space::Error>(())
//! ```

mod draft;
mod function;
mod model;
mod numbers;

pub use function::{ArgumentList, Function, linear, of_row, of_state, of_state_and_row};
pub use model::{ClosureModel, DifferentiableModel};
pub use numbers::Numbers;

use crate::{EntryId, ErrorKind, Form, Law, Layout, Result, Stage};
use draft::Draft;
use function::Source;

impl From<Law> for Form {
    fn from(law: Law) -> Self {
        Form::Draw(law)
    }
}

/// Builds a model of `N` states, one entry at a time. See the [module](self) for the arguments.
///
/// `targets` is a name, or several joined by commas. Mistakes are reported by [`build`](Self::build).
#[derive(Clone)]
#[must_use]
pub struct ModelBuilder<'a, const N: usize> {
    states: Vec<String>,
    observations: Vec<String>,
    inputs: Vec<String>,
    stages: [Vec<Draft<'a>>; 3],
}

impl<'a, const N: usize> ModelBuilder<'a, N> {
    /// Starts a model with these states, in the order in which closures receive them.
    pub fn new(states: [impl Into<String>; N]) -> Self {
        Self {
            states: states.map(Into::into).into(),
            observations: Vec::new(),
            inputs: Vec::new(),
            stages: Default::default(),
        }
    }

    /// Names the inputs, in the order of [`Row::inputs`](crate::Row::inputs).
    pub fn with_inputs(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.inputs = names.into_iter().map(Into::into).collect();
        self
    }

    /// Gives the law of some states at the first row. The arguments cannot depend on the state.
    pub fn initial(
        self,
        targets: &str,
        form: impl Into<Form>,
        arguments: impl ArgumentList<'a, N>,
    ) -> Self {
        self.push(Stage::Initial, Draft::new(targets, form.into(), arguments))
    }

    /// Gives the law of some states, from the state at the row before.
    pub fn transition(
        self,
        targets: &str,
        form: impl Into<Form>,
        arguments: impl ArgumentList<'a, N>,
    ) -> Self {
        self.push(
            Stage::Transition,
            Draft::new(targets, form.into(), arguments),
        )
    }

    /// Adds observations and gives their law. Rows list observations in the order in which they were added.
    pub fn observation(
        self,
        targets: &str,
        form: impl Into<Form>,
        arguments: impl ArgumentList<'a, N>,
    ) -> Self {
        self.push(
            Stage::Observation,
            Draft::new(targets, form.into(), arguments),
        )
    }

    /// Adds an observed path dY = h dt + s dW, with the arguments `(h, s)`. Rows hold its increments,
    /// which a [`Timeline`](crate::Timeline) finds from the path.
    pub fn path_observation(self, target: &str, arguments: impl ArgumentList<'a, N>) -> Self {
        let draft = Draft::new(target, Law::Normal.into(), arguments);
        self.push(
            Stage::Observation,
            Draft {
                is_increment: true,
                ..draft
            },
        )
    }

    fn push(mut self, stage: Stage, draft: Draft<'a>) -> Self {
        if stage == Stage::Observation {
            for name in &draft.targets {
                if !self.observations.contains(name) {
                    self.observations.push(name.clone());
                }
            }
        }
        self.stages[stage as usize].push(draft);
        self
    }

    /// Checks the entries against each other, and makes a model for the filters that only evaluate.
    pub fn build(self) -> Result<ClosureModel<'a>> {
        let mut entries: [Vec<_>; 3] = Default::default();
        for stage in Stage::ALL {
            let names = if stage == Stage::Observation {
                &self.observations
            } else {
                &self.states
            };
            for (index, draft) in self.stages[stage as usize].iter().enumerate() {
                let entry = draft.entry(stage, names, &self.inputs).and_then(|entry| {
                    draft.try_affine_promises(N, self.observations.len(), self.inputs.len())?;
                    Ok(entry)
                });
                let id = EntryId { stage, index };
                entries[stage as usize]
                    .push(entry.map_err(|error| error.in_entry(id, draft.targets.join(", ")))?);
            }
        }
        Ok(ClosureModel {
            layout: Layout::new(self.states, self.observations, self.inputs, entries)?,
            pieces: self
                .stages
                .map(|drafts| drafts.into_iter().map(|draft| draft.pieces).collect()),
        })
    }

    /// Makes a model for every filter, including those that need derivatives. Fails if an argument was
    /// given by [`of_state`] or [`of_state_and_row`].
    pub fn build_differentiable(self) -> Result<DifferentiableModel<'a>> {
        let model = self.build()?;
        for (id, _) in Stage::ALL
            .into_iter()
            .flat_map(|stage| model.layout.entries_with_ids(stage))
        {
            if model
                .pieces(id)
                .iter()
                .any(|piece| matches!(piece.source, Source::Closure(_, None)))
            {
                let rule = "a plain closure has no derivatives: write it with `generic!`";
                return Err(model.layout.error_in(id, ErrorKind::Malformed { rule }));
            }
        }
        Ok(DifferentiableModel(model))
    }
}
