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
//! A closure that returns an array gives that many arguments. nalgebra's vectors and matrices serve
//! wherever arrays do, with [`linear_map`] and [`of_vector`].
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
mod matrices;
mod model;
mod numbers;
mod promises;

pub use function::{ArgumentList, Function, linear, markov, of_row, of_state, of_state_and_row};
pub use matrices::{linear_map, of_vector};
pub use model::{ClosureModel, DifferentiableModel};
pub use numbers::Numbers;

use crate::{EntryId, ErrorKind, Form, Lag, LagPart, Lagged, Law, Layout, Result, Row, Stage};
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
    /// Each lag's column, and how many rows back it looks.
    lags: Vec<(String, usize)>,
    /// The first mistake that a method met.
    mistake: Option<ErrorKind>,
    stages: [Vec<Draft<'a>>; 3],
}

impl<'a, const N: usize> ModelBuilder<'a, N> {
    /// Starts a model with these states, in the order in which closures receive them.
    pub fn new(states: [impl Into<String>; N]) -> Self {
        Self {
            states: states.map(Into::into).into(),
            observations: Vec::new(),
            inputs: Vec::new(),
            lags: Vec::new(),
            mistake: None,
            stages: Default::default(),
        }
    }

    /// Names the inputs, in the order of [`Row::inputs`](crate::Row::inputs).
    pub fn with_inputs(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.inputs = names.into_iter().map(Into::into).collect();
        self
    }

    /// Adds an input named `lag(name, rows)`, after all those of [`with_inputs`](Self::with_inputs), which a
    /// [`Timeline`](crate::Timeline) fills with an earlier value of an input or an observation.
    pub fn with_lag(mut self, name: &str, rows: usize) -> Self {
        self.lags.push((name.to_owned(), rows));
        self
    }

    /// Starts one regime, or some states whose transition is [`linear`] and Gaussian, from their stationary
    /// law. For a transition that uses `dt`, that is the law for steps of 1.
    pub fn stationary(self, targets: &str) -> Self {
        let draft = Draft::new::<N>(targets, Form::Diffuse, ());
        self.push(
            Stage::Initial,
            Draft {
                is_stationary: true,
                ..draft
            },
        )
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

    /// Like [`observation`](Self::observation), for readings that a row may mark as
    /// [censored](crate::Row::with_censoring).
    pub fn censored_observation(
        mut self,
        target: &str,
        law: Law,
        arguments: impl ArgumentList<'a, N>,
    ) -> Self {
        let number = self.observations.len();
        let limits = of_row(move |row| row.limits(number)).with_inputs(&[]);
        let law = law.censored().unwrap_or_else(|mistake| {
            self.mistake.get_or_insert(mistake);
            law
        });
        let draft = Draft::new(target, law.into(), (arguments, limits));
        self.push(
            Stage::Observation,
            Draft {
                takes_censored_readings: true,
                ..draft
            },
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
    pub fn build(mut self) -> Result<ClosureModel<'a>> {
        if let Some(mistake) = self.mistake {
            return Err(mistake.into());
        }
        let lag = |(name, rows): &(String, usize)| {
            let position = |names: &[String]| names.iter().position(|own| own == name);
            let source = (position(&self.inputs).map(Lagged::Input))
                .or_else(|| position(&self.observations).map(Lagged::Observation))
                .ok_or_else(|| ErrorKind::UnknownName {
                    role: "input or observation",
                    name: name.clone(),
                })?;
            Ok(Lag::new(source, *rows, LagPart::Value))
        };
        let lags = self.lags.iter().map(lag).collect::<Result<Vec<_>>>()?;
        (self.inputs).extend(
            self.lags
                .iter()
                .map(|(name, rows)| format!("lag({name}, {rows})")),
        );
        let (observations, inputs) = (
            vec![None; self.observations.len()],
            vec![0.75; self.inputs.len()],
        );
        let trial = Row::new(1, &observations).with_inputs(&inputs);
        let model = self.assemble(&lags, &trial)?;
        let starts = &mut self.stages[Stage::Initial as usize];
        if !starts.iter().any(|draft| draft.is_stationary) {
            return Ok(model);
        }
        for draft in starts.iter_mut().filter(|draft| draft.is_stationary) {
            *draft = draft.solve_stationary::<N>(&model, &trial)?;
        }
        self.assemble(&lags, &trial)
    }

    /// Promises are tried at the row `trial`.
    fn assemble(&self, lags: &[Lag], trial: &Row<'_>) -> Result<ClosureModel<'a>> {
        let mut entries: [Vec<_>; 3] = Default::default();
        for stage in Stage::ALL {
            let names = if stage == Stage::Observation {
                &self.observations
            } else {
                &self.states
            };
            for (index, draft) in self.stages[stage as usize].iter().enumerate() {
                let entry = draft.entry(stage, names, &self.inputs).and_then(|entry| {
                    draft.check_covariance()?;
                    draft.add_structure(entry, &self.states, trial)
                });
                let id = EntryId { stage, index };
                entries[stage as usize]
                    .push(entry.map_err(|error| error.in_entry(id, draft.targets.join(", ")))?);
            }
        }
        let layout = Layout::new(
            self.states.clone(),
            self.observations.clone(),
            self.inputs.clone(),
            entries,
        )?;
        let pieces =
            |drafts: &Vec<Draft<'a>>| drafts.iter().map(|draft| draft.pieces.clone()).collect();
        Ok(ClosureModel {
            layout: layout.with_lags(lags.to_vec())?,
            pieces: self.stages.each_ref().map(pieces),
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
