//! Sound enclosures of the range of a formula.

mod arithmetic;
mod functions;
mod range;
mod tail;

use std::f64::consts::PI;

use crate::number::is_negative;
use crate::{Expr, Function, Rational, UnboundName};

/// A closed interval whose ends may be infinite. Its arithmetic rounds outwards.
///
/// As a result it holds every value that a formula takes where it is defined, and
/// [`is_defined`](Self::is_defined) tells whether that is known to be everywhere.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    low: f64,
    high: f64,
    is_defined: bool,
}

impl Interval {
    /// The real line.
    pub const ALL: Self = Self {
        low: f64::NEG_INFINITY,
        high: f64::INFINITY,
        is_defined: true,
    };

    /// The real numbers between two ends, in either order. A NaN end gives the whole line.
    pub fn new(a: f64, b: f64) -> Self {
        if a.is_nan() || b.is_nan() {
            return Self::ALL;
        }
        // An end that overflowed still stands for a real number.
        Self {
            low: a.min(b).min(f64::MAX),
            high: a.max(b).max(f64::MIN),
            is_defined: true,
        }
    }

    /// One number.
    pub fn point(value: f64) -> Self {
        Self::new(value, value)
    }

    /// The lower end.
    pub fn low(self) -> f64 {
        self.low
    }

    /// The upper end.
    pub fn high(self) -> f64 {
        self.high
    }

    /// The largest absolute value.
    pub fn magnitude(self) -> f64 {
        self.high.max(-self.low)
    }

    /// Whether `value` lies inside or on an end.
    pub fn contains(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }

    /// Whether the formula is proven to be defined on the whole box.
    pub fn is_defined(self) -> bool {
        self.is_defined
    }

    /// The smallest interval that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.low.min(other.low), self.high.max(other.high))
            .defined_if(self.is_defined && other.is_defined)
    }

    fn defined_if(self, condition: bool) -> Self {
        Self {
            is_defined: self.is_defined && condition,
            ..self
        }
    }

    /// Moves both ends into `low..=high`.
    fn within(self, low: f64, high: f64) -> Self {
        Self {
            low: self.low.clamp(low, high),
            high: self.high.clamp(low, high),
            ..self
        }
    }

    fn around(value: &Rational) -> Self {
        let rounded = value.to_f64();
        let nearest = *rounded.value_ref();
        if rounded.error_ref().is_none() {
            return Self::point(nearest);
        }
        let wide = Self::new(nearest.next_down(), nearest.next_up());
        match is_negative(value) {
            true => wide.within(f64::NEG_INFINITY, 0.0),
            false => wide.within(0.0, f64::INFINITY),
        }
    }
}

impl Expr {
    /// An interval that holds the formula's value wherever each variable lies in its interval.
    ///
    /// One pass of interval arithmetic: quick, but wide when a variable occurs more than once.
    /// It relies on the platform's elementary functions being right to four units in the last place.
    pub fn enclose(
        &self,
        interval_of: &dyn Fn(&str) -> Option<Interval>,
    ) -> Result<Interval, UnboundName> {
        let enclose = |operand: &Self| operand.enclose(interval_of);
        Ok(match self {
            Self::Number(value) => Interval::around(value),
            Self::Pi => Interval::new(PI, PI.next_up()),
            Self::Name(name) => interval_of(name).ok_or_else(|| UnboundName(name.clone()))?,
            Self::Neg(operand) => -enclose(operand)?,
            Self::Sum(terms) => {
                let mut sum = Interval::point(0.0);
                for term in terms {
                    sum = sum + enclose(term)?;
                }
                sum
            }
            Self::Product(factors) => {
                let mut product = Interval::point(1.0);
                // Taking `x*x` as a square keeps it from going negative.
                for run in factors.chunk_by(|a, b| a == b) {
                    product = product * enclose(&run[0])?.whole_power(run.len() as i64);
                }
                product
            }
            Self::Div(top, bottom) => match &**bottom {
                Self::Call(Function::Abs, inner) if inner.first() == Some(top) => {
                    enclose(top)?.sign()
                }
                _ => enclose(top)? / enclose(bottom)?,
            },
            Self::Pow(base, exponent) => enclose(base)?.power(enclose(exponent)?),
            Self::Call(function, arguments) => Interval::apply(
                *function,
                &arguments
                    .iter()
                    .map(enclose)
                    .collect::<Result<Vec<_>, _>>()?,
            ),
        })
    }
}
