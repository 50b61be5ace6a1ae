//! Printing, with no more brackets than reading it back needs.

use std::fmt::{self, Display, Formatter};

use dashu_int::ops::UnsignedAbs;

use crate::number::{is_negative, to_decimal};
use crate::{Expr, Function};

/// How tightly a node holds together, loosest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Binding {
    Comparison,
    Sum,
    Product,
    Sign,
    Power,
    Atom,
}

fn binding(expr: &Expr) -> Binding {
    match expr {
        Expr::Call(function, _) if function.is_comparison() => Binding::Comparison,
        Expr::Sum(_) => Binding::Sum,
        Expr::Product(_) | Expr::Div(..) => Binding::Product,
        Expr::Number(value) if to_decimal(value).is_none() => Binding::Product,
        Expr::Number(value) if is_negative(value) => Binding::Sign,
        Expr::Neg(_) => Binding::Sign,
        Expr::Pow(..) => Binding::Power,
        Expr::Number(_) | Expr::Pi | Expr::Name(_) | Expr::Call(..) => Binding::Atom,
    }
}

/// Writes `expr`, in brackets unless it binds at least as tightly as `least`.
fn operand(f: &mut Formatter<'_>, expr: &Expr, least: Binding) -> fmt::Result {
    if binding(expr) < least {
        write!(f, "({expr})")
    } else {
        write!(f, "{expr}")
    }
}

fn list<'e>(f: &mut Formatter<'_>, items: impl Iterator<Item = &'e Expr>) -> fmt::Result {
    (items.enumerate())
        .try_for_each(|(index, item)| write!(f, "{}{item}", if index == 0 { "" } else { ", " }))
}

/// Writes a term that follows another, with its sign as the operator.
fn later_term(f: &mut Formatter<'_>, term: &Expr) -> fmt::Result {
    let starts_negative = |expr: &Expr| expr.as_number().is_some_and(is_negative);
    let has_negative_number = match term {
        Expr::Product(factors) => factors.first().is_some_and(starts_negative),
        _ => starts_negative(term),
    };
    let (operator, shown) = match term {
        Expr::Neg(operand) => (" - ", &**operand),
        _ if has_negative_number => (" - ", &-term.clone()),
        _ => (" + ", term),
    };
    f.write_str(operator)?;
    operand(f, shown, Binding::Product)
}

/// A parsed formula prints as text that parses to the same tree; any other, to the same value.
impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(value) => {
                f.write_str(if is_negative(value) { "-" } else { "" })?;
                match to_decimal(value) {
                    Some(decimal) => f.write_str(&decimal),
                    None => write!(
                        f,
                        "{}/{}",
                        value.numerator().unsigned_abs(),
                        value.denominator()
                    ),
                }
            }
            Self::Pi => f.write_str("pi"),
            Self::Name(name) => f.write_str(name),
            Self::Neg(inner) => {
                f.write_str("-")?;
                operand(f, inner, Binding::Sign)
            }
            Self::Sum(terms) => {
                operand(f, terms.first().unwrap_or(&Self::ZERO), Binding::Product)?;
                terms
                    .iter()
                    .skip(1)
                    .try_for_each(|term| later_term(f, term))
            }
            Self::Product(factors) => {
                match factors.first().unwrap_or(&Self::ONE) {
                    first @ (Self::Div(..) | Self::Number(_)) => write!(f, "{first}")?,
                    first => operand(f, first, Binding::Sign)?,
                }
                factors.iter().skip(1).try_for_each(|factor| {
                    f.write_str("*")?;
                    operand(f, factor, Binding::Sign)
                })
            }
            Self::Div(top, bottom) => {
                operand(f, top, Binding::Product)?;
                f.write_str("/")?;
                operand(f, bottom, Binding::Sign)
            }
            Self::Pow(base, exponent) => {
                operand(f, base, Binding::Atom)?;
                f.write_str("^")?;
                operand(f, exponent, Binding::Sign)
            }
            Self::Call(function, sides) if function.is_comparison() && sides.len() == 2 => {
                operand(f, &sides[0], Binding::Sum)?;
                write!(f, " {} ", function.name())?;
                operand(f, &sides[1], Binding::Sum)
            }
            Self::Call(Function::Interp, arguments) if !arguments.is_empty() => {
                write!(f, "interp({}, [", arguments[0])?;
                list(f, arguments.iter().skip(1).step_by(2))?;
                f.write_str("], [")?;
                list(f, arguments.iter().skip(2).step_by(2))?;
                f.write_str("])")
            }
            Self::Call(function, arguments) => {
                write!(f, "{}(", function.name())?;
                list(f, arguments.iter())?;
                f.write_str(")")
            }
        }
    }
}
