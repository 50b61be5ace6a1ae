//! Constructors that fold constants and drop zeros and ones.

use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::number::{bit_size, exact_sqrt, is_negative};
use crate::{Expr, Function, Rational};

/// Folding stops at numbers of this size, so that `9^9^9` stays a formula.
const MAX_FOLDED_BITS: usize = 1 << 13;

impl Expr {
    /// The same formula with rational constants folded exactly, and zeros and ones dropped.
    ///
    /// It has the same value wherever the original is defined, and may be defined in more
    /// places: `0*log(x)` becomes 0. Like terms are not collected, and nothing is expanded.
    pub fn simplified(&self) -> Self {
        match self.map_children(&mut Self::simplified) {
            Self::Neg(operand) => -*operand,
            Self::Sum(terms) => Self::sum(terms),
            Self::Product(factors) => Self::product(factors),
            Self::Div(top, bottom) => *top / *bottom,
            Self::Pow(base, exponent) => base.pow(*exponent),
            Self::Call(function, arguments) => Self::call(function, arguments),
            leaf => leaf,
        }
    }

    /// The sum of `terms`, with the numbers gathered where the first of them stood.
    pub fn sum(terms: impl IntoIterator<Item = Self>) -> Self {
        let mut kept = Vec::new();
        let (mut constant, mut place) = (Rational::ZERO, None);
        let flattened = terms.into_iter().flat_map(|term| match term {
            Self::Sum(inner) => inner,
            term => vec![term],
        });
        for term in flattened {
            match term {
                Self::Number(value) if bit_size(&constant) < MAX_FOLDED_BITS => {
                    constant += value;
                    place.get_or_insert(kept.len());
                }
                term => kept.push(term),
            }
        }
        if let Some(place) = place.filter(|_| !constant.is_zero()) {
            kept.insert(place, constant.into());
        }
        match kept.len() {
            0 | 1 => kept.pop().unwrap_or(Self::ZERO),
            _ => Self::Sum(kept),
        }
    }

    /// The product of `factors`, with the numbers and signs gathered in front.
    pub fn product(factors: impl IntoIterator<Item = Self>) -> Self {
        let mut kept = Vec::new();
        let mut constant = Rational::ONE;
        let mut pending: Vec<_> = factors.into_iter().collect();
        pending.reverse();
        while let Some(factor) = pending.pop() {
            match factor {
                Self::Product(inner) => pending.extend(inner.into_iter().rev()),
                Self::Neg(operand) => {
                    constant = -constant;
                    pending.push(*operand);
                }
                Self::Number(value) if bit_size(&constant) < MAX_FOLDED_BITS => constant *= value,
                factor => kept.push(factor),
            }
        }
        if constant.is_zero() || kept.is_empty() {
            return constant.into();
        }
        let negated = constant == Rational::NEG_ONE;
        if !negated && !constant.is_one() {
            kept.insert(0, constant.into());
        }
        let product = match kept.len() {
            1 => kept.remove(0),
            _ => Self::Product(kept),
        };
        if negated {
            Self::Neg(Box::new(product))
        } else {
            product
        }
    }

    /// This formula to the power `exponent`.
    pub fn pow(self, exponent: Self) -> Self {
        let whole = exponent
            .as_number()
            .filter(|value| value.is_int())
            .and_then(|value| isize::try_from(value.numerator()).ok());
        match (self, whole) {
            (_, Some(0)) => Self::ONE,
            (base, Some(1)) => base,
            (Self::Number(base), Some(n))
                if (n > 0 || !base.is_zero())
                    && bit_size(&base).saturating_mul(n.unsigned_abs()) < MAX_FOLDED_BITS =>
            {
                base.pow(n).into()
            }
            (base, _) => Self::Pow(Box::new(base), Box::new(exponent)),
        }
    }

    /// A call of `function`, or its value where that is plainly rational.
    pub fn call(function: Function, mut arguments: Vec<Self>) -> Self {
        if let (Function::If, [condition, a, b]) = (function, &arguments[..]) {
            if condition.is_zero() {
                return arguments.swap_remove(2);
            } else if condition.as_number().is_some() || a == b {
                return arguments.swap_remove(1);
            }
        }
        let numbers: Option<Vec<_>> = arguments.iter().map(Self::as_number).collect();
        match numbers.and_then(|numbers| rational_value(function, &numbers)) {
            Some(value) => value.into(),
            None => Self::Call(function, arguments),
        }
    }
}

fn rational_value(function: Function, arguments: &[&Rational]) -> Option<Rational> {
    use Function::*;
    match (function, arguments) {
        (Sqrt, &[x]) => exact_sqrt(x),
        (Abs, &[x]) => Some(if is_negative(x) { -x } else { x.clone() }),
        (Min, &[a, b]) => Some(a.min(b).clone()),
        (Max, &[a, b]) => Some(a.max(b).clone()),
        (Clamp, &[x, low, high]) => Some(x.max(low).min(high).clone()),
        (Log, &[x]) if x.is_one() => Some(Rational::ZERO),
        (Less, &[a, b]) => Some(u8::from(a < b).into()),
        (LessOrEqual, &[a, b]) => Some(u8::from(a <= b).into()),
        (Equal, &[a, b]) => Some(u8::from(a == b).into()),
        (Floor, &[x]) => Some(x.floor().into()),
        (Mod, &[x, m]) if !m.is_zero() => Some(x - m * Rational::from((x / m).floor())),
        (Exp | Cos | Cosh | Sinc, &[x]) if x.is_zero() => Some(Rational::ONE),
        (Sin | Tan | Sinh | Tanh | Atan | Erf | Log1p | Expm1 | Asin, &[x]) if x.is_zero() => {
            Some(Rational::ZERO)
        }
        _ => None,
    }
}

impl Neg for Expr {
    type Output = Self;
    fn neg(self) -> Self {
        Self::product([Self::from(-1), self])
    }
}

impl Add for Expr {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::sum([self, other])
    }
}

impl Sub for Expr {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self::sum([self, -other])
    }
}

impl Mul for Expr {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self::product([self, other])
    }
}

impl Div for Expr {
    type Output = Self;
    fn div(self, other: Self) -> Self {
        match other {
            Self::Number(value) if !value.is_zero() => {
                Self::product([self, (Rational::ONE / value).into()])
            }
            other if self.is_zero() && !other.is_zero() => Self::ZERO,
            other => Self::Div(Box::new(self), Box::new(other)),
        }
    }
}
