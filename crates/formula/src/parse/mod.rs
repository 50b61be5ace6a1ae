//! Text to trees.

mod error;
mod grammar;
mod macros;
mod token;

use std::collections::BTreeSet;
use std::ops::Range;
use std::str::FromStr;

pub use error::{ParseError, ParseErrorKind, nearest_name};
pub use macros::Macros;
pub use token::is_name;

use crate::Expr;
use grammar::Grammar;
use macros::Plain;

/// The deepest nesting of brackets, calls, signs, powers and divisions.
pub const MAX_DEPTH: usize = 100;
/// The most numbers, names, operators and brackets in one text.
pub const MAX_TOKENS: usize = 1_000_000;
/// The most characters in one number.
pub const MAX_DIGITS: usize = 1000;

/// Reads formulas, and can check their names while it still knows where they stand.
#[derive(Clone, Debug, Default)]
pub struct Parser {
    names: Option<BTreeSet<String>>,
}

impl Parser {
    /// A parser that takes any name for a variable.
    pub fn new() -> Self {
        Self::default()
    }

    /// Refuses variables other than `names`. A variable called `pi` hides the constant.
    pub fn with_names(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.names = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Reads one formula.
    pub fn formula(&self, text: &str) -> Result<Expr, ParseError> {
        self.formula_with(text, &mut Plain)
    }

    /// Reads one formula, and expands the caller's macros in it.
    pub fn formula_with(&self, text: &str, macros: &mut dyn Macros) -> Result<Expr, ParseError> {
        Grammar::new(text, self.names.as_ref(), macros)?.whole_formula()
    }

    /// Reads `name(arguments)`, where the caller gives the name its meaning and an argument is a
    /// formula or a list in square brackets: `mvnormal([0, x], [[1, 0], [0, 1]])`.
    pub fn call(&self, text: &str) -> Result<Call, ParseError> {
        self.call_with(text, &mut Plain)
    }

    /// Reads a [`call`](Self::call), and expands the caller's macros in its arguments.
    pub fn call_with(&self, text: &str, macros: &mut dyn Macros) -> Result<Call, ParseError> {
        Grammar::new(text, self.names.as_ref(), macros)?.whole_call()
    }
}

impl FromStr for Expr {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Parser::new().formula(text)
    }
}

/// What [`Parser::call`] reads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Call {
    /// The name before the bracket.
    pub name: String,
    /// The arguments, in order.
    pub arguments: Vec<Argument>,
}

/// An argument of a [`Call`], or an item of a list in one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Argument {
    /// What was written.
    pub value: ArgumentValue,
    /// Its bytes in the text.
    pub span: Range<usize>,
}

/// A formula or a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArgumentValue {
    /// A formula.
    Formula(Expr),
    /// Items in square brackets.
    List(Vec<Argument>),
}
