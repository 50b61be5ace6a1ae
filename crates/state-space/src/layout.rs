//! What a model is made of, which a filter reads to decide whether and how it can take it.

use std::fmt;

use crate::{Error, ErrorKind, Law, Result, Row};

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
}

impl Form {
    /// The number of arguments of an entry of this form with so many targets.
    pub fn argument_count(self, targets: usize) -> usize {
        match self {
            Form::Draw(law) => law.argument_names().len(),
            Form::Exact => 1,
            Form::JointNormal => targets * (1 + targets),
            Form::Diffusion { noises } => targets * (1 + noises),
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

/// One line of a model: the law of some states or observations. Entries are independent given the state.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    form: Form,
    targets: Vec<usize>,
    dependence: Vec<Dependence>,
    varies_by_row: Vec<bool>,
    inputs: Vec<usize>,
    switch_count: usize,
    has_kinks: bool,
    has_only_polar_kinks: bool,
    is_increment: bool,
}

impl Entry {
    /// An entry for the states or observations numbered `targets`, whose arguments are smooth but may
    /// depend on the state and the row in any way.
    pub fn new(form: Form, targets: impl Into<Vec<usize>>) -> Self {
        let targets = targets.into();
        let count = form.argument_count(targets.len());
        Self {
            form,
            targets,
            dependence: vec![Dependence::General; count],
            varies_by_row: vec![true; count],
            inputs: Vec::new(),
            switch_count: 0,
            has_kinks: false,
            has_only_polar_kinks: false,
            is_increment: false,
        }
    }

    /// States how each argument depends on the state.
    #[must_use]
    pub fn with_dependence(mut self, dependence: impl Into<Vec<Dependence>>) -> Self {
        self.dependence = dependence.into();
        self
    }

    /// States for each argument whether it uses the row's index, time, step or inputs.
    #[must_use]
    pub fn with_row_variation(mut self, varies: impl Into<Vec<bool>>) -> Self {
        self.varies_by_row = varies.into();
        self
    }

    /// Lists the inputs that must be present whenever the entry is evaluated.
    #[must_use]
    pub fn with_inputs(mut self, inputs: impl Into<Vec<usize>>) -> Self {
        self.inputs = inputs.into();
        self
    }

    /// States how many functions [`Model::switches`](crate::Model::switches) gives, and whether any of
    /// them marks a kink, as opposed to the edge of a formula's domain.
    #[must_use]
    pub fn with_switches(mut self, count: usize, has_kinks: bool) -> Self {
        self.switch_count = count;
        self.has_kinks = has_kinks;
        self
    }

    /// States whether every kink is [one of polar coordinates](Self::has_only_polar_kinks).
    #[must_use]
    pub fn with_only_polar_kinks(mut self, are_polar: bool) -> Self {
        self.has_only_polar_kinks = are_polar;
        self
    }

    /// Marks a normal observation as the increment of a path dY = h dt + s dW. The model gives the
    /// arguments h·dt and s·√dt, and a [`Timeline`](crate::Timeline) turns the path into increments.
    #[must_use]
    pub fn with_increments(mut self) -> Self {
        self.is_increment = true;
        self
    }

    /// How the targets come from the arguments.
    pub fn form(&self) -> Form {
        self.form
    }

    /// The numbers of the states or observations that the entry gives.
    pub fn targets(&self) -> &[usize] {
        &self.targets
    }

    /// How each argument depends on the state.
    pub fn dependence(&self) -> &[Dependence] {
        &self.dependence
    }

    /// For each argument, whether it can differ between rows at one state.
    pub fn varies_by_row(&self) -> &[bool] {
        &self.varies_by_row
    }

    /// The inputs that the entry needs.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// The number of functions that [`Model::switches`](crate::Model::switches) gives.
    pub fn switch_count(&self) -> usize {
        self.switch_count
    }

    /// Whether an argument has a kink or a jump inside its domain.
    pub fn has_kinks(&self) -> bool {
        self.has_kinks
    }

    /// Whether the entry has kinks, and each is the origin of a distance or the jump of an angle. A belief
    /// seldom comes near those.
    pub fn has_only_polar_kinks(&self) -> bool {
        self.has_kinks && self.has_only_polar_kinks
    }

    /// Whether the observation is the increment of a path.
    pub fn is_increment(&self) -> bool {
        self.is_increment
    }

    /// Whether `row` holds a value for any target of this observation entry.
    #[inline]
    pub fn is_observed(&self, row: &Row<'_>) -> bool {
        self.targets
            .iter()
            .any(|&target| row.observations()[target].is_some())
    }
}

/// The names and entries of a model, checked against each other.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    states: Vec<String>,
    observations: Vec<String>,
    inputs: Vec<String>,
    stages: [Vec<Entry>; 3],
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
        let layout = Self {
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
        Ok(layout)
    }

    /// The names of the states.
    pub fn states(&self) -> &[String] {
        &self.states
    }

    /// The names of the observations.
    pub fn observations(&self) -> &[String] {
        &self.observations
    }

    /// The names of the inputs.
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
    pub fn error_in(&self, id: EntryId, kind: ErrorKind) -> Error {
        Error::from(kind).in_entry(id, self.entry_name(id))
    }

    /// Checks that a row suits the model. Every filter calls this before it steps, with the stage that
    /// gives the row's state: [`Stage::Initial`] at its first row, else [`Stage::Transition`].
    pub fn check_row(&self, row: &Row<'_>, stage: Stage) -> Result<()> {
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
        let is_off_line =
            matches!(entry.form, Form::Draw(law) if law.is_discrete() || law.is_angular());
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
                is_off_line && stage != Stage::Observation,
                "states lie on the real line, so discrete and angular laws are for observations",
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
