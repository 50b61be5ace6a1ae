//! What a model is made of, which a filter reads to decide whether and how it can take it.

mod entry;
mod features;
mod lag;
mod structure;

use std::fmt;

use crate::{Error, ErrorKind, Law, Result, Row};
pub use entry::Entry;
pub use features::Features;
pub use lag::{Lag, LagPart, Lagged};
pub use structure::Domain;

/// The three parts of a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    /// The state at the first row, before that row's observation.
    Initial,
    /// The state at this row, given the state at the row before.
    Transition,
    /// This row's observations, given its state.
    Observation,
}

impl Stage {
    /// The stages in the order in which they act.
    pub const ALL: [Stage; 3] = [Stage::Initial, Stage::Transition, Stage::Observation];
}

impl fmt::Display for Stage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Stage::Initial => "initial",
            Stage::Transition => "transition",
            Stage::Observation => "observation",
        })
    }
}

/// How an entry's targets come from its arguments. Matrices are listed row by row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// One target, drawn from a law with that law's arguments.
    Draw(Law),
    /// One target, equal to the one argument.
    Exact,
    /// Jointly Gaussian targets. The arguments are the means, then the whole covariance.
    JointNormal,
    /// The Itô diffusion dx = f dt + G dW between rows. The arguments are f, then G, which has a
    /// row for each target and a column for each noise.
    Diffusion {
        /// The number of Brownian motions, which no other entry shares.
        noises: usize,
    },
    /// A start about which nothing is known: the limit of independent normal laws of mean 0 as their sd
    /// s grows, with ln s added to the log-likelihood for each target. There are no arguments.
    Diffuse,
}

impl Form {
    /// The number of arguments of an entry of this form with so many targets.
    pub fn argument_count(self, targets: usize) -> usize {
        match self {
            Form::Draw(law) => law.argument_names().len(),
            Form::Exact => 1,
            Form::JointNormal => targets * (1 + targets),
            Form::Diffusion { noises } => targets * (1 + noises),
            Form::Diffuse => 0,
        }
    }
}

/// What is known of how an argument depends on the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Dependence {
    /// Not at all.
    Constant,
    /// As a constant plus a linear function, whose coefficients may change from row to row.
    Affine,
    /// In any way.
    General,
}

/// The place of an entry in its model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EntryId {
    /// The stage that holds the entry.
    pub stage: Stage,
    /// Its position in that stage.
    pub index: usize,
}

/// The names and entries of a model, checked against each other.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    states: Vec<String>,
    observations: Vec<String>,
    inputs: Vec<String>,
    stages: [Vec<Entry>; 3],
    features: Features,
    domains: Vec<Domain>,
    hidden_states: usize,
    lags: Vec<Lag>,
}

impl Layout {
    /// Joins names to the entries of the initial, transition and observation stages.
    ///
    /// Fails unless each stage gives each of its targets exactly once, in a form that it allows.
    pub fn new(
        states: Vec<String>,
        observations: Vec<String>,
        inputs: Vec<String>,
        stages: [Vec<Entry>; 3],
    ) -> Result<Self> {
        let mut layout = Self {
            features: Features::NONE,
            domains: vec![Domain::Real; states.len()],
            hidden_states: 0,
            lags: Vec::new(),
            states,
            observations,
            inputs,
            stages,
        };
        if layout.states.is_empty() {
            return Err(ErrorKind::Malformed {
                rule: "a model needs at least one state",
            }
            .into());
        }
        for stage in Stage::ALL {
            layout.check_targets(stage)?;
            for (id, entry) in layout.entries_with_ids(stage) {
                if let Some(rule) = layout.broken_rule(stage, entry) {
                    return Err(layout.error_in(id, ErrorKind::Malformed { rule }));
                }
            }
        }
        for (stage, entries) in Stage::ALL.into_iter().zip(&layout.stages) {
            for entry in entries {
                layout.features = layout.features | Features::of(stage, entry).0;
                for &target in entry.targets.iter().filter(|_| stage == Stage::Transition) {
                    layout.domains[target] = entry.domain();
                }
            }
        }
        Ok(layout)
    }

    /// Says that the last `count` states are only working, such as lags, and are not for output.
    #[must_use]
    pub fn with_hidden_states(mut self, count: usize) -> Self {
        self.hidden_states = count.min(self.states.len());
        self
    }

    /// The leading [`states`](Self::states) that are not hidden.
    pub fn visible_states(&self) -> &[String] {
        &self.states[..self.states.len() - self.hidden_states]
    }

    /// The names of the states.
    pub fn states(&self) -> &[String] {
        &self.states
    }

    /// The names of the observations.
    pub fn observations(&self) -> &[String] {
        &self.observations
    }

    /// The names of the inputs that a row holds: the [recorded](Self::recorded_inputs) ones, then any lags.
    pub fn inputs(&self) -> &[String] {
        &self.inputs
    }

    /// The entries of a stage.
    #[inline]
    pub fn entries(&self, stage: Stage) -> &[Entry] {
        &self.stages[stage as usize]
    }

    /// The entries of a stage, each with its place.
    #[inline]
    pub fn entries_with_ids(&self, stage: Stage) -> impl Iterator<Item = (EntryId, &Entry)> {
        let entries = self.entries(stage).iter().enumerate();
        entries.map(move |(index, entry)| (EntryId { stage, index }, entry))
    }

    /// The entry at a place.
    #[inline]
    pub fn entry(&self, id: EntryId) -> &Entry {
        &self.entries(id.stage)[id.index]
    }

    /// An entry's name for people: its targets' names, joined by commas.
    pub fn entry_name(&self, id: EntryId) -> String {
        let names = self.target_names(id.stage);
        let targets = self
            .entry(id)
            .targets
            .iter()
            .map(|&target| names[target].as_str());
        targets.collect::<Vec<_>>().join(", ")
    }

    /// Whether the state moves in continuous time.
    pub fn is_diffusion(&self) -> bool {
        matches!(
            self.entries(Stage::Transition)[0].form,
            Form::Diffusion { .. }
        )
    }

    /// An error that names the entry at fault.
    #[cold]
    pub fn error_in(&self, id: EntryId, mut kind: ErrorKind) -> Error {
        // The textbook covariances of a sampled diffusion are differences of nearly equal exponentials.
        if let ErrorKind::NotSemidefinite { quantity } = &mut kind
            && let Some(entry) = self.entries(id.stage).get(id.index)
            && (id.stage, entry.form) == (Stage::Transition, Form::JointNormal)
            && entry.varies_by_row[entry.targets.len()..].contains(&true)
        {
            *quantity = "the covariance (if its formula is right, rounding has cancelled its digits at \
                         this step: write the model as a diffusion, which is stepped exactly)";
        }
        Error::from(kind).in_entry(id, self.entry_name(id))
    }

    /// Checks that a row suits the model. Every filter calls this before it steps, with the stage that
    /// gives the row's state: [`Stage::Initial`] at its first row, else [`Stage::Transition`].
    ///
    /// It refuses a model with any [`Features`].
    pub fn check_row(&self, row: &Row<'_>, stage: Stage) -> Result<()> {
        self.check_row_accepting(row, stage, Features::NONE)
    }

    /// Like [`check_row`](Self::check_row), for a filter that understands some features.
    pub fn check_row_accepting(
        &self,
        row: &Row<'_>,
        stage: Stage,
        accepted: Features,
    ) -> Result<()> {
        self.check_features(accepted)?;
        crate::row::check(self, row, stage).map_err(|error| error.at_row(row.index()))
    }

    fn target_names(&self, stage: Stage) -> &[String] {
        if stage == Stage::Observation {
            &self.observations
        } else {
            &self.states
        }
    }

    fn check_targets(&self, stage: Stage) -> Result<()> {
        let names = self.target_names(stage);
        let mut counts = vec![0; names.len()];
        for &target in self.entries(stage).iter().flat_map(|entry| &entry.targets) {
            let rule = "an entry gives a state or observation that the model does not have";
            *counts
                .get_mut(target)
                .ok_or(ErrorKind::Malformed { rule })? += 1;
        }
        match counts.iter().position(|&count| count != 1) {
            None => Ok(()),
            Some(target) => {
                let (name, count) = (names[target].clone(), counts[target]);
                Err(ErrorKind::EntryCount { stage, name, count }.into())
            }
        }
    }

    fn broken_rule(&self, stage: Stage, entry: &Entry) -> Option<&'static str> {
        let count = entry.form.argument_count(entry.targets.len());
        let is_diffusion = matches!(entry.form, Form::Diffusion { .. });
        let is_scalar = matches!(entry.form, Form::Draw(_) | Form::Exact);
        let is_for_readings = matches!(entry.form, Form::Draw(law) if !law.suits_states());
        let is_normal_observation =
            stage == Stage::Observation && entry.form == Form::Draw(Law::Normal);
        let rules = [
            (entry.targets.is_empty(), "an entry needs a target"),
            (
                is_scalar && entry.targets.len() != 1,
                "this form gives exactly one target",
            ),
            (
                entry.dependence.len() != count || entry.varies_by_row.len() != count,
                "an entry describes each of its arguments once",
            ),
            (
                entry.inputs.iter().any(|&input| input >= self.inputs.len()),
                "an entry uses an input that the model does not have",
            ),
            (
                is_for_readings && stage != Stage::Observation,
                "an angular, censored or zero-inflated law, or a bare log-density, is for observations",
            ),
            (
                !entry.reads_only_known(self.states.len()),
                "an entry reads a state that the model does not have",
            ),
            (
                entry.form == Form::Diffuse && stage != Stage::Initial,
                "only a start can be diffuse",
            ),
            (
                is_diffusion && stage != Stage::Transition,
                "only a transition can be a diffusion",
            ),
            (
                stage == Stage::Transition && is_diffusion != self.is_diffusion(),
                "a transition is all diffusions or none",
            ),
            (
                entry.is_increment && !is_normal_observation,
                "only a normal observation can be the increment of a path",
            ),
        ];
        rules
            .into_iter()
            .find_map(|(is_broken, rule)| is_broken.then_some(rule))
    }
}
