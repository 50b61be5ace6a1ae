//! The expression tree and the walks over it.

use std::collections::BTreeSet;

use crate::{Function, Rational};

/// A formula.
///
/// The parser keeps what was written: `a - 2` is `Sum([a, Neg(2)])` and `1/2` is `Div(1, 2)`.
/// [`simplified`](Self::simplified) and the arithmetic operators fold constants.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    /// An exact number.
    Number(Rational),
    /// The constant π.
    Pi,
    /// A variable.
    Name(String),
    /// The negative of a formula.
    Neg(Box<Expr>),
    /// Terms, added from the left. A subtracted term is a [`Neg`](Self::Neg).
    Sum(Vec<Expr>),
    /// Factors, multiplied from the left.
    Product(Vec<Expr>),
    /// Numerator and denominator.
    Div(Box<Expr>, Box<Expr>),
    /// Base and exponent. A negative base needs a whole exponent.
    Pow(Box<Expr>, Box<Expr>),
    /// A function of [`Function::arity`] arguments.
    Call(Function, Vec<Expr>),
}

impl Expr {
    /// The number 0.
    pub const ZERO: Self = Self::Number(Rational::ZERO);
    /// The number 1.
    pub const ONE: Self = Self::Number(Rational::ONE);

    /// A variable.
    pub fn name(name: impl Into<String>) -> Self {
        Self::Name(name.into())
    }

    /// The value, if this node is a number. Simplify first to see through `1/2` or `-3`.
    pub fn as_number(&self) -> Option<&Rational> {
        match self {
            Self::Number(value) => Some(value),
            _ => None,
        }
    }

    /// Whether this node is the number 0.
    pub fn is_zero(&self) -> bool {
        self.as_number().is_some_and(Rational::is_zero)
    }

    /// The operands of this node, from the left.
    pub fn children(&self) -> impl Iterator<Item = &Self> {
        let (first, second, rest): (Option<&Self>, Option<&Self>, &[Self]) = match self {
            Self::Number(_) | Self::Pi | Self::Name(_) => (None, None, &[]),
            Self::Neg(operand) => (Some(operand), None, &[]),
            Self::Div(left, right) | Self::Pow(left, right) => (Some(left), Some(right), &[]),
            Self::Sum(all) | Self::Product(all) | Self::Call(_, all) => (None, None, all),
        };
        first.into_iter().chain(second).chain(rest)
    }

    /// The same node with each operand replaced by its image under `map`.
    pub fn map_children(&self, map: &mut dyn FnMut(&Self) -> Self) -> Self {
        match self {
            Self::Number(_) | Self::Pi | Self::Name(_) => self.clone(),
            Self::Neg(operand) => Self::Neg(Box::new(map(operand))),
            Self::Sum(terms) => Self::Sum(terms.iter().map(map).collect()),
            Self::Product(factors) => Self::Product(factors.iter().map(map).collect()),
            Self::Div(top, bottom) => Self::Div(Box::new(map(top)), Box::new(map(bottom))),
            Self::Pow(base, exponent) => Self::Pow(Box::new(map(base)), Box::new(map(exponent))),
            Self::Call(function, all) => Self::Call(*function, all.iter().map(map).collect()),
        }
    }

    /// The variables that occur.
    pub fn names(&self) -> BTreeSet<&str> {
        let mut names = BTreeSet::new();
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            match node {
                Self::Name(name) => drop(names.insert(name.as_str())),
                _ => pending.extend(node.children()),
            }
        }
        names
    }

    /// Whether the variable `name` occurs.
    pub fn contains(&self, name: &str) -> bool {
        match self {
            Self::Name(own) => own == name,
            _ => self.children().any(|child| child.contains(name)),
        }
    }

    /// This formula with `replacement` in place of the variable `name`.
    pub fn substitute(&self, name: &str, replacement: &Self) -> Self {
        self.substitute_with(&|own| (own == name).then(|| replacement.clone()))
    }

    /// Replaces, all at once, every variable for which `replacement` gives a formula.
    pub fn substitute_with(&self, replacement: &dyn Fn(&str) -> Option<Self>) -> Self {
        match self {
            Self::Name(name) => replacement(name).unwrap_or_else(|| self.clone()),
            _ => self.map_children(&mut |child| child.substitute_with(replacement)),
        }
    }
}

impl From<Rational> for Expr {
    fn from(value: Rational) -> Self {
        Self::Number(value)
    }
}

impl From<i64> for Expr {
    fn from(value: i64) -> Self {
        Self::Number(value.into())
    }
}
