//! Finds the functions of the state whose zeros are the kinks, jumps, poles and edges of a formula.

use formula::{Expr, Function, Interval};
use state_space::{Law, Shape};

use super::{Analyser, size};
use crate::MAX_SWITCHES;
use crate::error::{Checked, ErrorKind};

/// The most nodes that the search may visit in one model. Nesting makes it look at some many times.
pub(super) const MAX_VISITS: usize = 10_000_000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Switches {
    pub functions: Vec<Expr>,
    /// Whether any of them marks a place where the formula is defined on both sides but not smooth.
    pub has_kinks: bool,
    /// Whether any such place is not the origin of a distance or the jump of an angle.
    pub has_other_kinks: bool,
}

impl Switches {
    fn add(&mut self, function: &Expr) -> Checked<()> {
        if self.functions.contains(function) {
            return Ok(());
        }
        if self.functions.len() == MAX_SWITCHES {
            let quantity = "kinks and edges in one entry";
            return Err(ErrorKind::TooLarge {
                quantity,
                limit: MAX_SWITCHES,
            }
            .into());
        }
        self.functions.push(function.clone());
        Ok(())
    }
}

impl Analyser<'_> {
    /// Adds the switches of `expr`. Inside a function that levels off, a pole becomes a jump.
    pub(super) fn find_switches(
        &mut self,
        expr: &Expr,
        levels_off: bool,
        found: &mut Switches,
    ) -> Checked<()> {
        use Function::*;
        let difference = |a: &Expr, b: &Expr| a.clone() - b.clone();
        let had_kinks = std::mem::take(&mut found.has_kinks);
        match expr {
            Expr::Div(_, bottom) => self.add_zeros(bottom, levels_off, found)?,
            Expr::Pow(base, exponent) => match exponent.simplified() {
                Expr::Number(n) if n.is_int() && n >= 0.into() => {}
                Expr::Number(n) if n.is_int() => self.add_zeros(base, levels_off, found)?,
                _ => self.add_edge(base, found)?,
            },
            Expr::Call(function, arguments) => match (function, arguments.as_slice()) {
                (Sqrt | Log | Lgamma, [x]) | (Polygamma, [_, x]) => self.add_edge(x, found)?,
                (Log1p, [x]) => self.add_edge(&(Expr::ONE + x.clone()), found)?,
                (Logit | Asin | Acos, [x]) => {
                    let low = Expr::from(if *function == Logit { 0 } else { -1 });
                    self.add_edge(&difference(x, &low), found)?;
                    self.add_edge(&difference(&Expr::ONE, x), found)?;
                }
                (Hypot, [x, y]) if !self.is_never_zero(x)? && !self.is_never_zero(y)? => {
                    self.add_zeros(x, true, found)?;
                    self.add_zeros(y, true, found)?;
                }
                (Floor | Mod, _) => self.add_zeros(&whole_crossings(arguments), true, found)?,
                (Interp, [x, table @ ..]) => {
                    for point in table.iter().step_by(2) {
                        self.add_crossings(&difference(x, point), true, found)?;
                    }
                }
                (Abs, [x]) => self.add_crossings(x, true, found)?,
                (Min | Max | Less | LessOrEqual, [a, b]) => {
                    self.add_crossings(&difference(a, b), true, found)?
                }
                (Clamp, [x, low, high]) => {
                    for (a, b) in [(x, low), (x, high), (low, high)] {
                        self.add_crossings(&difference(a, b), true, found)?;
                    }
                }
                (Tan, [x]) => {
                    self.add_zeros(&Expr::call(Cos, vec![x.clone()]), levels_off, found)?
                }
                (Atan2, [y, x]) if self.range(x)?.low() <= 0.0 => {
                    // On the axis the angle jumps between 0 and π where x changes sign.
                    self.add_zeros(if y.simplified().is_zero() { x } else { y }, true, found)?;
                }
                _ => {}
            },
            _ => {}
        }
        found.has_other_kinks |= found.has_kinks && !self.is_polar(expr)?;
        found.has_kinks |= had_kinks;
        let levels_off = levels_off
            || matches!(
                expr,
                Expr::Call(Atan | Tanh | Logistic | NormalCdf | Erf, _)
            );
        expr.children()
            .try_for_each(|child| self.find_switches(child, levels_off, found))
    }

    /// Whether a part with a kink is an angle, the ratio in `atan(y/x)`, or a function of a distance.
    fn is_polar(&mut self, expr: &Expr) -> Checked<bool> {
        match (expr, expr.children().next()) {
            (Expr::Call(Function::Atan2 | Function::Hypot, _) | Expr::Div(..), _) => Ok(true),
            (
                Expr::Call(Function::Sqrt | Function::Log, _) | Expr::Pow(..),
                Some(Expr::Sum(terms)),
            ) => self.are_never_negative(terms),
            _ => Ok(false),
        }
    }

    /// Adds the places where an argument leaves the range that `law` allows it.
    pub(super) fn find_law_edges(
        &mut self,
        law: Law,
        arguments: &[Expr],
        found: &mut Switches,
    ) -> Checked<()> {
        let mut edges = Vec::new();
        for (position, argument) in arguments.iter().enumerate() {
            let (low, high) = law.argument_range(position);
            edges.extend((low == 0.0).then(|| argument.clone()));
            edges.extend((high == 1.0).then(|| Expr::ONE - argument.clone()));
        }
        let width = |ends: &[Expr]| ends[1].clone() - ends[0].clone();
        let uniform = law
            .parts()
            .into_iter()
            .filter(|(part, _)| *part == Law::Uniform);
        edges.extend(uniform.map(|(_, first)| width(&arguments[first..])));
        if let Some(Shape::Truncated(_) | Shape::Censored(_)) = law.shape() {
            edges.push(width(&arguments[arguments.len() - 2..]));
        }
        edges
            .iter()
            .try_for_each(|edge| self.add_crossings(edge, false, found))
    }

    /// For a function of `x` that is singular at 0 and undefined below.
    fn add_edge(&mut self, x: &Expr, found: &mut Switches) -> Checked<()> {
        let range = self.range(x)?;
        // An argument that only touches zero, as in sqrt(x^2), gives a kink instead of an edge.
        self.add_zeros(x, range.low() >= 0.0 && range.is_defined(), found)
    }

    /// Adds the zeros of `x`, unless it never changes sign.
    fn add_crossings(&mut self, x: &Expr, is_kink: bool, found: &mut Switches) -> Checked<()> {
        if !self.uses_continuous_state(x) {
            return Ok(());
        }
        let range = self.range(x)?;
        if range.low() < 0.0 && range.high() > 0.0 {
            self.add_zeros(x, is_kink, found)?;
        }
        Ok(())
    }

    /// Adds functions that between them change sign at the zeros of `x`. Taking factors apart finds
    /// double zeros, and close pairs between which a search would see no change.
    fn add_zeros(&mut self, x: &Expr, is_kink: bool, found: &mut Switches) -> Checked<()> {
        use Function::*;
        if !self.uses_continuous_state(x) || self.is_never_zero(x)? {
            return Ok(());
        }
        match x {
            Expr::Neg(_)
            | Expr::Product(_)
            | Expr::Div(..)
            | Expr::Call(Abs | Sqrt | Sinh | Tanh | Atan | Erf | Asin | Expm1 | Log1p, _) => x
                .children()
                .try_for_each(|factor| self.add_zeros(factor, is_kink, found)),
            Expr::Pow(base, _) => self.add_zeros(base, is_kink, found),
            _ => {
                found.has_kinks |= is_kink;
                found.add(x)?;
                self.add_touching_zeros(x, is_kink, found)
            }
        }
    }

    /// A sum that only touches zero does not change sign there, so something else must mark the place.
    fn add_touching_zeros(&mut self, x: &Expr, is_kink: bool, found: &mut Switches) -> Checked<()> {
        const MAX_DIFFERENTIATED: usize = 50;
        let Expr::Sum(terms) = x else { return Ok(()) };
        if self.range(x)?.low() < 0.0 {
            return Ok(());
        }
        if self.are_never_negative(terms)? {
            // As under the root of a distance: all the terms are zero together.
            return terms
                .iter()
                .try_for_each(|term| self.add_zeros(term, is_kink, found));
        }
        if size(x) <= MAX_DIFFERENTIATED {
            // As for 1 - cos(x): the zero is a minimum.
            let states = x
                .names()
                .into_iter()
                .filter(|name| self.is_continuous_state(name));
            for state in states.collect::<Vec<_>>() {
                found.add(&x.derivative(state))?;
            }
        }
        Ok(())
    }

    fn are_never_negative(&mut self, terms: &[Expr]) -> Checked<bool> {
        terms
            .iter()
            .try_fold(true, |all, term| Ok(all && self.range(term)?.low() >= 0.0))
    }

    /// Sharper than the enclosure, which cannot tell that `exp(x)` stays off its lower end.
    fn is_never_zero(&mut self, x: &Expr) -> Checked<bool> {
        if !self.range(x)?.contains(0.0) {
            return Ok(true);
        }
        Ok(match x {
            Expr::Call(Function::Exp | Function::Logistic | Function::NormalCdf, _) => true,
            Expr::Neg(inner) | Expr::Div(inner, _) | Expr::Pow(inner, _) => {
                self.is_never_zero(inner)?
            }
            Expr::Product(factors) => self.count_never_zero(factors)? == factors.len(),
            Expr::Sum(terms) => {
                self.are_never_negative(terms)? && self.count_never_zero(terms)? > 0
            }
            _ => false,
        })
    }

    fn count_never_zero(&mut self, all: &[Expr]) -> Checked<usize> {
        all.iter()
            .map(|x| Ok(usize::from(self.is_never_zero(x)?)))
            .sum()
    }

    pub(super) fn visit(&mut self, nodes: usize) -> Checked<()> {
        let too_large = ErrorKind::TooLarge {
            quantity: "operations in nested kinks and edges",
            limit: MAX_VISITS,
        };
        self.visits_left = self.visits_left.checked_sub(nodes).ok_or(too_large)?;
        Ok(())
    }

    fn range(&mut self, x: &Expr) -> Checked<Interval> {
        self.visit(size(x))?;
        Ok(x.enclose(&|name| Some(self.interval_of(name)))
            .unwrap_or(Interval::ALL))
    }
}

/// A function that changes sign wherever `floor` or `mod` of these arguments jumps.
pub(crate) fn whole_crossings(arguments: &[Expr]) -> Expr {
    let turns = arguments[1..]
        .iter()
        .fold(arguments[0].clone(), |x, m| x / m.clone());
    Expr::call(Function::Sin, vec![Expr::Pi * turns])
}
