//! Names and calls whose meaning the caller supplies.

use std::ops::Range;

use super::Call;
use crate::Expr;

/// Gives a [`Parser`](super::Parser) more than variables and built-in functions, by expanding names and
/// calls into formulas while their places are still known.
///
/// `None` refuses the text with [`Refused`](super::ParseErrorKind::Refused). The implementer keeps the reason.
pub trait Macros {
    /// The formula for a variable: by default, itself.
    fn variable(&mut self, name: &str, span: Range<usize>) -> Option<Expr> {
        let _ = span;
        Some(Expr::name(name))
    }

    /// Whether calls of `name` are expanded. That hides a built-in function.
    fn has_call(&self, name: &str) -> bool;

    /// Whether a lone name, as the first argument of this call, is passed on unchecked and unexpanded.
    fn takes_name(&self, call: &str) -> bool {
        let _ = call;
        false
    }

    /// The formula for a call, whose arguments are expanded already.
    fn call(&mut self, call: Call, span: Range<usize>) -> Option<Expr>;
}

/// No macros.
pub(super) struct Plain;

impl Macros for Plain {
    fn has_call(&self, _: &str) -> bool {
        false
    }

    fn call(&mut self, _: Call, _: Range<usize>) -> Option<Expr> {
        None
    }
}
