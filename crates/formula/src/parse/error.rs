//! What can be wrong with the text of a formula.

use std::ops::Range;

use super::{MAX_DEPTH, MAX_DIGITS, MAX_TOKENS};
use crate::Function;

/// Text that is not a formula.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{kind}")]
#[non_exhaustive]
pub struct ParseError {
    /// The cause.
    pub kind: ParseErrorKind,
    /// The bytes of the text that are at fault.
    pub span: Range<usize>,
}

/// The cause of a [`ParseError`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum ParseErrorKind {
    #[error("a formula cannot contain `{}`", .0.escape_debug())]
    BadCharacter(char),
    #[error("expected {expected}, found {found}")]
    Unexpected {
        expected: &'static str,
        found: String,
    },
    #[error("an operator is missing before this")]
    MissingOperator,
    #[error("nothing may follow the closing bracket")]
    AfterCall,
    #[error("this `{0}` is never closed")]
    Unclosed(char),
    #[error("unknown name `{name}`")]
    UnknownName {
        name: String,
        nearest: Option<String>,
    },
    #[error("unknown function `{name}`")]
    UnknownFunction {
        name: String,
        nearest: Option<String>,
    },
    #[error("`{}` takes {} argument{}, not {found}", function.name(), function.arity(), if function.arity() == 1 { "" } else { "s" })]
    ArgumentCount { function: Function, found: usize },
    #[error("this number is too large or too small for floating point")]
    NumberOutOfRange,
    #[error("this number has more than {MAX_DIGITS} digits")]
    NumberTooLong,
    #[error("the formula is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("the formula has more than {MAX_TOKENS} numbers, names and operators")]
    TooLong,
    #[error("comparisons cannot be chained")]
    ChainedComparison,
    #[error("`interp` needs a formula and two lists of formulas, of the same length and not empty")]
    BadTable,
    #[error("this cannot be expanded")]
    Refused,
}

impl ParseErrorKind {
    pub(super) fn at(self, span: Range<usize>) -> ParseError {
        ParseError { kind: self, span }
    }

    /// The likely fix, if there is one.
    pub fn help(&self) -> Option<String> {
        Some(match self {
            Self::UnknownName {
                nearest: Some(name),
                ..
            }
            | Self::UnknownFunction {
                nearest: Some(name),
                ..
            } => format!("did you mean `{name}`?"),
            Self::UnknownName { name, .. } if name == "e" => "write `exp(1)`".to_owned(),
            Self::UnknownName { name, .. } => usage(Function::from_name(name)?),
            Self::UnknownFunction { .. } => {
                let names: Vec<_> = Function::named().map(Function::name).collect();
                format!("the functions are {}", names.join(", "))
            }
            Self::ArgumentCount { function, .. } => usage(*function),
            Self::MissingOperator => "a product needs `*`, as in `2*x`".to_owned(),
            Self::BadCharacter('−' | '–' | '—') => "write a plain `-`".to_owned(),
            Self::BadCharacter('×' | '·' | '⋅') => "write `*`".to_owned(),
            Self::BadCharacter('÷') => "write `/`".to_owned(),
            Self::BadCharacter('²' | '³') => "write a power with `^`, as in `x^2`".to_owned(),
            Self::BadCharacter('=') => {
                "arguments go by position, without names; to compare, write `==`".to_owned()
            }
            Self::BadCharacter('!' | '≠') => "for a ≠ b, write `1 - (a == b)`".to_owned(),
            Self::BadCharacter('&' | '|') => {
                "for \"and\", multiply the comparisons; for \"or\", take their `max`".to_owned()
            }
            Self::BadCharacter('%') => "for a remainder, write `mod(x, m)`".to_owned(),
            Self::ChainedComparison => "write `(a < x)*(x < b)`".to_owned(),
            Self::BadTable => usage(Function::Interp),
            _ => return None,
        })
    }
}

fn usage(function: Function) -> String {
    format!(
        "write `{}({})`",
        function.name(),
        function.argument_names().join(", ")
    )
}

/// The candidate that `name` is most likely a misspelling of, if any is close.
pub fn nearest_name<'a>(
    name: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    // The distance takes quadratic time, and nobody mistypes a name this long.
    const LONGEST: usize = 100;
    if name.len() > LONGEST {
        return None;
    }
    let name = name.to_lowercase();
    let closeness = |candidate: &'a str| {
        let lower = candidate.to_lowercase();
        let distance = strsim::osa_distance(&name, &lower);
        let lengths = (name.chars().count(), lower.chars().count());
        let (shorter, longer) = (lengths.0.min(lengths.1), lengths.0.max(lengths.1));
        let abbreviates = shorter >= 3 && (lower.starts_with(&name) || name.starts_with(&lower));
        (distance <= (longer + 1) / 3 || abbreviates).then_some((distance, candidate))
    };
    let candidates = candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= LONGEST);
    Some(
        candidates
            .filter_map(closeness)
            .min_by_key(|(distance, _)| *distance)?
            .1,
    )
}
