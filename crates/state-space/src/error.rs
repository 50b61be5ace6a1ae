//! What can go wrong, and where.

use std::fmt;

use crate::{EntryId, Stage};

/// The result of anything in a model or a filter that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The cause of an [`Error`].
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum ErrorKind {
    /// A model's parts do not fit together.
    #[error("{rule}")]
    Malformed { rule: &'static str },
    /// A state or an observation has no entry in a stage, or several.
    #[error("`{name}` needs exactly one {stage} entry, and has {count}")]
    EntryCount {
        stage: Stage,
        name: String,
        count: usize,
    },
    /// An entry names a state or an input that the model does not have.
    #[error("the model has no {role} named `{name}`")]
    UnknownName { role: &'static str, name: String },
    /// A vector or a matrix has the wrong size.
    #[error("wrong size for {quantity}: expected {expected}, found {found}")]
    SizeMismatch {
        quantity: &'static str,
        expected: usize,
        found: usize,
    },
    /// The method cannot take the model.
    #[error("this method needs {requirement}")]
    Unsupported { requirement: &'static str },
    /// The method cannot take a part of a formula.
    #[error("this method cannot take `{part}`: {reason}")]
    UnsupportedFormula { part: String, reason: &'static str },
    /// Exact algebra used up its time or its memory.
    #[error("the algebra passed its budget of {budget} in {step}")]
    OverBudget { step: &'static str, budget: String },
    /// An option or a query is outside its range.
    #[error("{option} must be {expected}, and is {value}")]
    BadOption {
        option: &'static str,
        expected: &'static str,
        value: f64,
    },
    /// The work would pass a stated limit.
    #[error("{quantity} would be {needed}, past the limit of {limit}")]
    TooLarge {
        quantity: &'static str,
        needed: usize,
        limit: usize,
    },
    /// A row is earlier than the one before.
    #[error("time runs backwards, from {from} to {to}")]
    TimeRunsBackwards { from: f64, to: f64 },
    /// An entry needs an input that the row lacks.
    #[error("the input `{name}` is needed here, and is missing or not finite")]
    MissingInput { name: String },
    /// An observation is not of the kind that its law gives.
    #[error("`{name}` is {value}, and must be {expected}")]
    BadObservation {
        name: String,
        value: f64,
        expected: &'static str,
    },
    /// An argument of a law is undefined or outside its range.
    #[error("the {argument} must be {expected}, and is {}", describe(*.value))]
    BadArgument {
        argument: &'static str,
        expected: &'static str,
        value: f64,
    },
    /// An entry is undefined on more of the belief than can be ignored.
    #[error(
        "the formula is undefined, or its law's arguments out of range, on {share:.1e} of the belief"
    )]
    Undefined { share: f64 },
    /// A covariance has a negative direction, or is not symmetric.
    #[error("{quantity} is not symmetric and positive semidefinite")]
    NotSemidefinite { quantity: &'static str },
    /// A quantity overflowed or is not a number.
    #[error("{quantity} is not finite")]
    NotFinite { quantity: &'static str },
    /// No state that the belief allows could have given the observation.
    #[error("the observation has probability zero under the model")]
    ImpossibleObservation,
    /// No particle could have given the observation, though some other state might.
    #[error("all weights are zero: the observation has probability zero at every particle")]
    ZeroWeights,
    /// A diffusion leaves every bounded region between two rows.
    #[error("the diffusion explodes between this row and the one before")]
    Explodes,
    /// A numerical procedure spent its budget without an answer.
    #[error("{procedure} did not converge")]
    NoConvergence { procedure: &'static str },
    /// A start was to be stationary, and the transition has no such law.
    #[error("there is no stationary law to start from: {reason}")]
    NotStationary { reason: &'static str },
    /// A reading lies beyond a fixed limit of its law.
    #[error("`{name}` is {value}, outside its law's limits of {low} and {high}")]
    BeyondLimit {
        name: String,
        value: f64,
        low: f64,
        high: f64,
    },
    /// The method's belief holds too little to answer.
    #[error("this method cannot give {quantity}")]
    Unavailable { quantity: &'static str },
    /// The belief has no such quantity, as a point has no density.
    #[error("{quantity} does not exist")]
    DoesNotExist { quantity: &'static str },
    /// A saved belief cannot be read, or does not suit the filter.
    #[error("the saved belief {problem}")]
    BadSavedBelief { problem: &'static str },
}

fn describe(value: f64) -> String {
    if value.is_nan() {
        "undefined".into()
    } else {
        value.to_string()
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Details {
    kind: ErrorKind,
    row: Option<usize>,
    entry: Option<(EntryId, String)>,
}

/// A failure, with the row and the entry at fault where there are any.
#[derive(Clone, Debug, PartialEq)]
pub struct Error(Box<Details>);

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// The index of the row whose step failed.
    pub fn row(&self) -> Option<usize> {
        self.0.row
    }

    /// The entry at fault.
    pub fn entry(&self) -> Option<EntryId> {
        self.0.entry.as_ref().map(|(id, _)| *id)
    }

    /// Names the row, unless one is named already.
    #[must_use]
    pub fn at_row(mut self, index: usize) -> Self {
        self.0.row.get_or_insert(index);
        self
    }

    pub(crate) fn in_entry(mut self, id: EntryId, name: String) -> Self {
        self.0.entry = Some((id, name));
        self
    }
}

impl From<ErrorKind> for Error {
    #[cold]
    fn from(kind: ErrorKind) -> Self {
        Self(Box::new(Details {
            kind,
            row: None,
            entry: None,
        }))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(row) = self.0.row {
            write!(formatter, "row {row}: ")?;
        }
        if let Some((id, name)) = &self.0.entry {
            write!(formatter, "{} entry `{name}`: ", id.stage)?;
        }
        self.0.kind.fmt(formatter)
    }
}

impl std::error::Error for Error {}
