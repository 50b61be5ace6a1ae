//! What can go wrong, and the likely fix.

use std::{fmt, io};

use model_file::ModelFile;
use state_space::{ErrorKind, Model};

use crate::fit::MAX_FREE_PARAMETERS;
use crate::methods::MethodError;
use crate::table::{TableError, quote};

const HOW_TO_FREE: &str = "a parameter is free if it is written as `sd = { value = 1, min = 0 }`, and fixed if as `sd = 1`";

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a command gave no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    #[error(transparent)]
    Model(#[from] model_file::Error),
    #[error(transparent)]
    Table(#[from] TableError),
    #[error("cannot write the output: {0}")]
    Write(#[from] io::Error),
    #[error("there is no {kind} {}", quote(name))]
    UnknownName {
        kind: &'static str,
        name: String,
        known: Vec<String>,
    },
    #[error("--{option} must be {expected}, and is {}", quote(value))]
    BadOption {
        option: &'static str,
        expected: &'static str,
        value: String,
    },
    #[error("{method} has no option --{option}")]
    OptionNotTaken {
        method: &'static str,
        option: &'static str,
        alternatives: Vec<&'static str>,
    },
    #[error("two columns of the output would be called {}", quote(name))]
    RepeatedOutput { name: String },
    /// The options do not suit each other or the model.
    #[error("{rule}")]
    Usage { rule: &'static str },
    #[error("{file} has {found} rows of inputs, and {wanted} rows were asked for")]
    TooFewInputs {
        file: String,
        found: usize,
        wanted: usize,
    },
    #[error(
        "the model has {count} free parameters, and fitting takes from 1 to {MAX_FREE_PARAMETERS}"
    )]
    FreeParameters { count: usize },
    #[error("the fit cannot start, because {edge}")]
    StartOnEdge { edge: String },
    /// The priors, the starting values or a saved belief do not allow an answer.
    #[error("{problem}")]
    Inference { problem: String },
    /// The method cannot take the model.
    #[error("{failure}")]
    Refused {
        failure: Failure,
        alternatives: Vec<&'static str>,
    },
    #[error("{method} cannot give {output} for this model")]
    LacksOutput {
        method: &'static str,
        output: &'static str,
        alternatives: Vec<&'static str>,
    },
    /// A method failed as it started or at a row.
    #[error(transparent)]
    Failed(#[from] Failure),
    #[error("{failed} of {total} series failed")]
    SeriesFailed { failed: usize, total: usize },
    /// A saved belief is damaged, or does not suit the model, the method or the rows.
    #[error("{message}")]
    CannotResume { message: String },
    /// The [`Observer`](crate::Observer) asked for it.
    #[error("the work was cancelled")]
    Cancelled,
}

impl Error {
    /// The likely fix, unless the message holds it.
    pub fn help(&self) -> Option<String> {
        let offer = |lead: &str, names: &[&str]| {
            (!names.is_empty()).then(|| format!("{lead}: {}", names.join(", ")))
        };
        match self {
            Self::Table(error) => error.help(),
            Self::UnknownName { name, known, .. } => {
                let known: Vec<&str> = known.iter().map(String::as_str).collect();
                match formula::nearest_name(name, known.iter().copied()) {
                    Some(nearest) => Some(format!("did you mean `{nearest}`?")),
                    None => offer("the choices are", &known),
                }
            }
            Self::OptionNotTaken { alternatives, .. } => {
                offer("methods that have it", alternatives)
            }
            Self::Refused { alternatives, .. } | Self::LacksOutput { alternatives, .. } => {
                offer("pass --method with one that can", alternatives)
            }
            Self::FreeParameters { .. } => Some(HOW_TO_FREE.into()),
            Self::TooFewInputs { .. } => Some("leave out --rows, or add rows of inputs".into()),
            Self::RepeatedOutput { .. } => Some("rename one, or ask for it once".into()),
            Self::Failed(failure) => failure.kind().and_then(likely_fix).map(String::from),
            _ => None,
        }
    }

    /// Whether the fault is in the options, and not in the model or the data.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::UnknownName { .. }
            | Self::BadOption { .. }
            | Self::Usage { .. }
            | Self::OptionNotTaken { .. }
            | Self::RepeatedOutput { .. } => true,
            Self::Failed(failure) => matches!(failure.kind(), Some(ErrorKind::BadOption { .. })),
            _ => false,
        }
    }
}

/// A method's error, placed in the data and in the model file.
#[derive(Debug)]
pub struct Failure {
    cause: MethodError,
    message: String,
    /// The message without the model's line.
    brief: Box<str>,
}

impl Failure {
    /// `context` says where or during what it happened.
    #[cold]
    pub(crate) fn new(model: &ModelFile, context: &dyn fmt::Display, cause: MethodError) -> Self {
        let reason = reason(&cause);
        Self::explained(model, &format!("{context}: {reason}"), cause)
    }

    /// A failure with a message of its own in place of the cause's.
    pub(crate) fn explained(model: &ModelFile, message: &str, cause: MethodError) -> Self {
        let brief = message.into();
        let message = match filter_error(&cause).and_then(state_space::Error::entry) {
            Some(entry) => model.annotate(entry, message),
            None => message.into(),
        };
        Self {
            cause,
            message,
            brief,
        }
    }

    /// A method's error on one line, with the entry at fault.
    pub(crate) fn in_brief(model: &ModelFile, cause: &MethodError) -> String {
        let Some(entry) = filter_error(cause).and_then(state_space::Error::entry) else {
            return reason(cause);
        };
        let (name, line) = (model.layout().entry_name(entry), model.place(entry).line);
        format!("{} `{name}` (line {line}): {}", entry.stage, reason(cause))
    }

    pub(crate) fn brief(&self) -> &str {
        &self.brief
    }

    /// The cause, if it is one that the filters share.
    pub fn kind(&self) -> Option<&ErrorKind> {
        filter_error(&self.cause).map(state_space::Error::kind)
    }

    /// The method's own error.
    pub fn cause(&self) -> &(dyn std::error::Error + 'static) {
        &*self.cause
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

/// The cause, without the row and the entry, which are shown apart.
fn reason(cause: &MethodError) -> String {
    match cause.downcast_ref::<state_space::Error>() {
        Some(error) => error.kind().to_string(),
        None => cause.to_string(),
    }
}

fn filter_error(cause: &MethodError) -> Option<&state_space::Error> {
    let first: &(dyn std::error::Error + 'static) = &**cause;
    std::iter::successors(Some(first), |error| error.source())
        .find_map(|error| error.downcast_ref())
}

fn likely_fix(kind: &ErrorKind) -> Option<&'static str> {
    Some(match kind {
        ErrorKind::TimeRunsBackwards { .. } => {
            "sort the rows by time; if the file holds several series, pass --by COLUMN"
        }
        ErrorKind::MissingInput { .. } => {
            "fill in the input; a forecast takes its inputs from rows at the end whose observations are empty"
        }
        ErrorKind::BadObservation { .. } => {
            "correct the cell, leave it empty, or use a law that can give this value"
        }
        ErrorKind::BadArgument { value, .. } if value.is_nan() => {
            "the formula has no value here: look for a root or logarithm of a negative number, or for 0/0, as in sin(w)/w at 0, which is sinc(w)"
        }
        ErrorKind::BeyondLimit { .. } => {
            "correct the cell, or move the limit; a censored reading is written as the limit itself"
        }
        ErrorKind::BadArgument { .. } | ErrorKind::Undefined { .. } => {
            "keep the argument in range for every state, with exp(), logistic() or max() for example"
        }
        ErrorKind::ImpossibleObservation => {
            "check the cell and its units, or use a law with wider support, such as student_t"
        }
        ErrorKind::NotSemidefinite { .. } => {
            "a covariance must equal its transpose, with no correlation beyond 1. If it is right on paper, rounding has spoiled it, as happens when terms cancel over a short step: write the motion as a diffusion, { drift = …, diffusion = … }, whose step is computed without that loss"
        }
        ErrorKind::NotFinite { .. } | ErrorKind::Explodes => {
            "check the model for a state that grows without limit, and the data for a wild value"
        }
        ErrorKind::TooLarge { .. } | ErrorKind::NoConvergence { .. } => {
            "ask for less accuracy, or try another method: `nlfilter analyze` lists those that apply"
        }
        ErrorKind::Unavailable { .. } => {
            "try another method: `nlfilter analyze` lists those that apply"
        }
        _ => return None,
    })
}
