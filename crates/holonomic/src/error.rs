//! What can go wrong.

use std::time::Duration;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a formula could not be converted, or a computation not finished.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// The text is not a formula.
    #[error(transparent)]
    Parse(#[from] formula::ParseError),
    /// A name is neither a variable nor, where allowed, a derivation.
    #[error("`{name}` is not one of the variables")]
    UnknownName { name: String },
    /// Two variables share a name.
    #[error("the name `{name}` is given to two variables")]
    RepeatedName { name: String },
    /// A formula is not of the kind that was asked for.
    #[error("`{part}` is not {expected}")]
    WrongKind {
        part: String,
        expected: &'static str,
    },
    /// A formula divides by zero.
    #[error("`{part}` divides by zero")]
    DivisionByZero { part: String },
    /// The input passes a stated limit.
    #[error("{quantity} passes the limit of {limit}")]
    TooLarge {
        quantity: &'static str,
        limit: usize,
    },
    /// An index names no variable.
    #[error("there is no variable number {variable} among {count}")]
    NoSuchVariable { variable: usize, count: usize },
    /// Two ideals belong to different algebras.
    #[error("the two ideals have different variables")]
    DifferentVariables,
    /// A variable cannot be held at a value.
    #[error("the system is singular wherever {name} = {value}")]
    Singular { name: String, value: String },
    /// The parts of a system do not fit together.
    #[error("wrong size for {quantity}: expected {expected}, found {found}")]
    SizeMismatch {
        quantity: &'static str,
        expected: usize,
        found: usize,
    },
    /// A step was still running when the budget's time ran out.
    #[error("the algebra passed its budget of {limit:?} in {step}")]
    OutOfTime { step: &'static str, limit: Duration },
    /// A step held more than the budget's memory.
    #[error("the algebra passed its budget of {} MB in {step}", *.limit as f64 / 1e6)]
    OutOfMemory { step: &'static str, limit: usize },
    /// A step needs a holonomic ideal.
    #[error("the ideal is not holonomic, which {step} needs")]
    NotHolonomic { step: &'static str },
    /// The equations have infinitely many independent solutions, or none but 0.
    #[error("the ideal's rank is {rank}, so it has no Pfaffian system")]
    NoPfaffianSystem { rank: &'static str },
}
