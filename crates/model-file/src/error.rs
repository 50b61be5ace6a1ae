//! What can be wrong with a model file, and where.

use std::fmt;

use formula::{ParseErrorKind, nearest_name};
use state_space::Stage;

use crate::source::{Place, Source, Span};

/// The cause of an [`Error`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum ErrorKind {
    #[error("cannot read the model: {0}")]
    Io(std::io::Error),
    #[error("the model has more than {limit} {quantity}")]
    TooLarge {
        quantity: &'static str,
        limit: usize,
    },
    #[error("not valid TOML: {message}")]
    Toml { message: String },
    #[error(
        "this model is in format {found}, and the newest that this version reads is {}",
        crate::FORMAT
    )]
    NewerFormat { found: u64 },
    #[error("unknown {role} `{name}`")]
    Unknown { role: &'static str, name: String },
    #[error("{what} is missing")]
    Missing { what: &'static str },
    #[error("expected {expected}")]
    Expected { expected: &'static str },
    #[error("`{name}` cannot be the name of {role}")]
    BadName { name: String, role: &'static str },
    #[error("`{name}` is both {first} and {second}")]
    NameClash {
        name: String,
        first: &'static str,
        second: &'static str,
    },
    #[error("`{name}` is given twice")]
    Duplicate { name: String },
    #[error("the state `{name}` has no start in [initial]")]
    NoStart { name: String },
    #[error("`{name}` has a start but no entry in [transition]")]
    NoTransition { name: String },
    #[error("a start cannot depend on the state `{name}`")]
    StateInStart { name: String },
    #[error(transparent)]
    Formula(ParseErrorKind),
    #[error("a law must be the whole entry, not part of a formula")]
    LawInFormula,
    #[error("`{law}` takes {expected} argument{}, not {found}", if *expected == 1 { "" } else { "s" })]
    ArgumentCount {
        law: &'static str,
        expected: usize,
        found: usize,
    },
    #[error("wrong number of {items}: expected {expected}, found {found}")]
    Length {
        items: &'static str,
        expected: usize,
        found: usize,
    },
    #[error("`{law}` is for observations, and cannot be the law of this state")]
    LawNotForStates { law: &'static str },
    #[error("{form} cannot stand in [{stage}]")]
    MisplacedForm { form: &'static str, stage: Stage },
    #[error("a transition is all diffusions or none")]
    MixedTransition,
    #[error("the {argument} must be {expected}, and is {value}")]
    BadArgument {
        argument: &'static str,
        expected: &'static str,
        value: f64,
    },
    #[error("this formula is undefined or infinite")]
    Undefined,
    #[error(
        "the covariance is not symmetric: row {row}, column {column} differs from row {column}, column {row}"
    )]
    NotSymmetric { row: usize, column: usize },
    #[error("the covariance is not positive semidefinite")]
    NotSemidefinite,
    #[error("`{name}` is {value}, outside its bounds: min {min}, max {max}")]
    OutOfBounds {
        name: String,
        value: f64,
        min: f64,
        max: f64,
    },
    #[error("`min` is {min}, which is above `max`, {max}")]
    CrossedBounds { min: f64, max: f64 },
    #[error("`{name}` is defined by itself")]
    DefinedByItself { name: String },
    #[error("`{name}` is used before it is defined")]
    DefinedLater { name: String },
    #[error("there is no stationary law to start from: {reason}")]
    NotStationary { reason: &'static str },
    #[error("`{name}` is not a regime")]
    NotARegime { name: String },
    #[error("`{name}` is {values}, and this start can give other values")]
    BadStart { name: String, values: String },
    #[error("the {what} must sum to 1, and sum to {sum}")]
    BadSum { what: &'static str, sum: f64 },
    #[error("the {what} must ascend, and {later} follows {earlier}")]
    NotAscending {
        what: &'static str,
        earlier: f64,
        later: f64,
    },
    #[error("the prior of `{name}` must be {expected}")]
    BadPrior {
        name: String,
        expected: &'static str,
    },
    #[error("the data have censored readings of `{name}`, and its entry cannot take them")]
    CannotCensor { name: String },
    #[error(transparent)]
    Layout(state_space::Error),
}

/// An [`Error`] that does not yet know its file.
#[derive(Debug)]
pub(crate) struct Fault {
    kind: Box<ErrorKind>,
    span: Option<Span>,
    help: Option<String>,
}

pub(crate) type Checked<T> = Result<T, Fault>;

impl ErrorKind {
    pub(crate) fn at(self, span: &Span) -> Fault {
        Fault {
            span: Some(span.clone()),
            ..self.into()
        }
    }
}

impl From<ErrorKind> for Fault {
    fn from(kind: ErrorKind) -> Self {
        Self {
            kind: Box::new(kind),
            span: None,
            help: None,
        }
    }
}

impl Fault {
    /// An unknown name, with the nearest known one as help, or else a list of them.
    pub(crate) fn unknown(role: &'static str, name: &str, known: &[&str]) -> Self {
        const LISTED: usize = 20;
        let help = match nearest_name(name, known.iter().copied()) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None if known.is_empty() => format!("the model has no {role}"),
            None if known.len() > LISTED => {
                format!("the choices are {} and others", known[..LISTED].join(", "))
            }
            None => format!("the choices are {}", known.join(", ")),
        };
        Self::from(ErrorKind::Unknown {
            role,
            name: name.to_owned(),
        })
        .help(help)
    }

    pub(crate) fn at(self, span: &Span) -> Self {
        Self {
            span: Some(span.clone()),
            ..self
        }
    }

    /// Gives it a place unless it has one.
    pub(crate) fn or_at(self, span: &Span) -> Self {
        if self.span.is_some() {
            self
        } else {
            self.at(span)
        }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        self.maybe_help(Some(help.into()))
    }

    pub(crate) fn maybe_help(self, help: Option<String>) -> Self {
        Self {
            help: help.or(self.help),
            ..self
        }
    }

    pub(crate) fn into_help(self) -> Option<String> {
        self.help
    }

    pub(crate) fn within(self, source: &Source) -> Error {
        Error {
            fault: self,
            source: source.clone(),
        }
    }
}

/// A model that cannot be read. It displays as the cause, the line with the place underlined,
/// and the likely fix.
pub struct Error {
    fault: Fault,
    source: Source,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.fault.kind
    }

    /// Where the fault starts, if it is in one place.
    pub fn place(&self) -> Option<Place> {
        Some(self.source.place(self.fault.span.as_ref()?.start))
    }

    /// The likely fix.
    pub fn help(&self) -> Option<&str> {
        self.fault.help.as_deref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = self.kind().to_string();
        if let Some(span) = &self.fault.span {
            return f.write_str(&self.source.annotate(span, &message, self.help()));
        }
        write!(f, "{}: {message}", self.source.name)?;
        self.help()
            .map_or(Ok(()), |help| write!(f, "\n  = help: {help}"))
    }
}

/// The same as `Display`, so that `unwrap` and `main` show the line and not the whole file.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
