//! What a model file says, once it is read and its names are resolved.

use std::collections::{BTreeMap, BTreeSet};

use formula::Expr;
use state_space::{Form, Lag, Law, Stage};

use crate::TimeUnit;
use crate::check::Check;
use crate::error::{Checked, ErrorKind};
use crate::source::Span;

// Names for the formulas that the reader writes, which a file's own names cannot hide.
pub(crate) const INDEX: &str = "#k";
pub(crate) const STEP: &str = "#dt";
/// `observed`, until a `log_density` says of which observation.
pub(crate) const OBSERVED: &str = "#observed";

/// What a name in a model's [formulas](crate::ModelFile::formulas) stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Variable {
    /// The state of this number.
    State(usize),
    /// The input of this number.
    Input(usize),
    /// `k`, the row's index.
    Index,
    /// `t`, the row's time.
    Time,
    /// `dt`, the time since the row before.
    Step,
    /// `observed`, the row's reading of the observation of this number.
    Reading(usize),
    /// The reading of this observation if it is censored from below, and otherwise −∞.
    LowLimit(usize),
    /// The reading of this observation if it is censored from above, and otherwise ∞.
    HighLimit(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Meaning {
    Variable(Variable),
    Parameter(usize),
    /// It is expanded as it is read, so no formula keeps it.
    Definition(usize),
    Infinity,
}

/// Every name that a formula may use.
pub(crate) type Scope = BTreeMap<String, Meaning>;

#[derive(Clone, Debug)]
pub(crate) struct WrittenFormula {
    pub expr: Expr,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct WrittenEntry {
    pub form: Form,
    pub targets: Vec<usize>,
    /// In the order of [`Form`]. A path has its drift and diffusion.
    pub arguments: Vec<WrittenFormula>,
    pub is_path: bool,
    /// A start whose arguments come from the transition, and are not listed.
    pub is_stationary: bool,
    pub takes_censored_readings: bool,
    pub span: Span,
}

impl WrittenEntry {
    pub(crate) fn new(
        form: Form,
        targets: Vec<usize>,
        arguments: Vec<WrittenFormula>,
        span: &Span,
    ) -> Self {
        let span = span.clone();
        Self {
            form,
            targets,
            arguments,
            is_path: false,
            is_stationary: false,
            takes_censored_readings: false,
            span,
        }
    }

    /// An entry that the text at `span` stands for.
    pub(crate) fn generated(
        (form, targets, arguments): (Form, Vec<usize>, Vec<Expr>),
        span: &Span,
    ) -> Self {
        let written = |expr| WrittenFormula {
            expr,
            span: span.clone(),
        };
        Self::new(
            form,
            targets,
            arguments.into_iter().map(written).collect(),
            span,
        )
    }

    pub(crate) fn law(&self) -> Option<Law> {
        match self.form {
            Form::Draw(law) => Some(law),
            _ => None,
        }
    }
}

/// A line of `[definitions]`, with earlier ones expanded.
#[derive(Clone, Debug)]
pub(crate) struct Definition {
    pub name: String,
    pub expr: Expr,
    /// Its [footprint](crate::footprint::footprint).
    pub size: usize,
}

/// A hidden state that holds an earlier value of `source`.
#[derive(Clone, Debug)]
pub(crate) struct StateLag {
    pub state: usize,
    pub source: usize,
    /// The state that it copies: the lag of one row less.
    pub previous: usize,
    pub is_stationary: bool,
    pub span: Span,
}

/// A `pick` by a state, which must turn out to be a regime of `count` values.
#[derive(Clone, Debug)]
pub(crate) struct Pick {
    pub state: usize,
    pub count: usize,
    pub span: Span,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Document {
    pub time_column: Option<String>,
    pub time_unit: Option<TimeUnit>,
    /// The hidden ones come last.
    pub states: Vec<String>,
    pub hidden_states: usize,
    pub observations: Vec<String>,
    /// Those of `lags` come last.
    pub inputs: Vec<String>,
    pub lags: Vec<Lag>,
    /// By ascending state.
    pub state_lags: Vec<StateLag>,
    pub scope: Scope,
    pub definitions: Vec<Definition>,
    pub picks: Vec<Pick>,
    pub checks: Vec<Check>,
    /// The fixed parameters that set a number of states or rows.
    pub shaping_parameters: BTreeSet<usize>,
    pub stages: [Vec<WrittenEntry>; 3],
}

impl Document {
    pub(crate) fn state_number(&self, name: &str) -> Option<usize> {
        match self.scope.get(name)? {
            &Meaning::Variable(Variable::State(number)) => Some(number),
            _ => None,
        }
    }

    /// The variables that an entry's formulas name, with repeats.
    pub(crate) fn variables_in(&self, entry: &WrittenEntry) -> impl Iterator<Item = Variable> {
        let names = entry
            .arguments
            .iter()
            .flat_map(|argument| argument.expr.names());
        names.filter_map(|name| match self.scope.get(name)? {
            Meaning::Variable(variable) => Some(*variable),
            _ => None,
        })
    }

    /// The states among them.
    pub(crate) fn states_read(&self, entry: &WrittenEntry) -> impl Iterator<Item = usize> {
        self.variables_in(entry)
            .filter_map(|variable| match variable {
                Variable::State(state) => Some(state),
                _ => None,
            })
    }

    /// The targets of an initial or transition entry, and then the states that it reads.
    pub(crate) fn states_in(&self, entry: &WrittenEntry) -> Vec<usize> {
        entry
            .targets
            .iter()
            .copied()
            .chain(self.states_read(entry))
            .collect()
    }

    /// The last two arguments of a law that is censored wherever the data say so.
    pub(crate) fn limits_of_reading(
        &mut self,
        observation: usize,
        span: &Span,
    ) -> [WrittenFormula; 2] {
        [
            ("low", Variable::LowLimit(observation)),
            ("high", Variable::HighLimit(observation)),
        ]
        .map(|(side, variable)| {
            let name = format!("{side} limit of {}", self.observations[observation]);
            self.scope.insert(name.clone(), Meaning::Variable(variable));
            WrittenFormula {
                expr: Expr::name(name),
                span: span.clone(),
            }
        })
    }

    /// Lets the entries of these observations take censored readings.
    pub(crate) fn censor(&mut self, observations: &[usize]) -> Checked<()> {
        let mut entries = std::mem::take(&mut self.stages[Stage::Observation as usize]);
        for entry in entries
            .iter_mut()
            .filter(|entry| !entry.takes_censored_readings)
        {
            let Some(&target) = entry
                .targets
                .iter()
                .find(|target| observations.contains(target))
            else {
                continue;
            };
            let law = entry
                .law()
                .filter(|_| !entry.is_path)
                .and_then(|law| law.censored().ok());
            let name = self.observations[target].clone();
            let help = "that needs a law of one number on the line, with a distribution function";
            entry.form = law
                .ok_or_else(|| ErrorKind::CannotCensor { name }.at(&entry.span).help(help))?
                .into();
            entry
                .arguments
                .extend(self.limits_of_reading(target, &entry.span));
            entry.takes_censored_readings = true;
        }
        self.stages[Stage::Observation as usize] = entries;
        Ok(())
    }
}
