//! Names for the variables, and conversion from formulas.

use formula::Expr;

use crate::{Error, MAX_VARIABLES, Operator, Polynomial, Rational, RationalFunction, Result};

/// The highest degree that a formula may reach while it is expanded.
pub const MAX_DEGREE: usize = 200;
/// The most memory that the term-by-term products of one multiplication may take in a formula.
const MAX_PRODUCT_BYTES: usize = 20_000_000;

/// The names of the variables, in order. The derivation in `x` is written `dx`, unless a variable
/// has that name; it is then `ddx`, and so on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variables {
    names: Vec<String>,
    derivations: Vec<String>,
}

impl Variables {
    /// Fails if a name is repeated, or there are more than [`MAX_VARIABLES`].
    pub fn new<S: Into<String>>(names: impl IntoIterator<Item = S>) -> Result<Self> {
        let names: Vec<String> = names.into_iter().map(Into::into).collect();
        if names.len() > MAX_VARIABLES {
            return Err(Error::TooLarge {
                quantity: "the number of variables",
                limit: MAX_VARIABLES,
            });
        }
        let mut derivations = Vec::new();
        for (at, name) in names.iter().enumerate() {
            if names[..at].contains(name) {
                return Err(Error::RepeatedName { name: name.clone() });
            }
            let mut derivation = format!("d{name}");
            while names.contains(&derivation) || derivations.contains(&derivation) {
                derivation.insert(0, 'd');
            }
            derivations.push(derivation);
        }
        Ok(Self { names, derivations })
    }

    /// The variables' names.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub(crate) fn derivations(&self) -> &[String] {
        &self.derivations
    }

    /// The number of the variable with this name.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|own| own == name)
    }

    pub(crate) fn check_index(&self, variable: usize) -> Result<()> {
        let count = self.names.len();
        (variable < count)
            .then_some(())
            .ok_or(Error::NoSuchVariable { variable, count })
    }

    /// Fails if the terms use a variable, or its derivation, that has no name.
    pub(crate) fn check_terms(&self, terms: &Polynomial) -> Result<()> {
        let occurs = |&at: &usize| {
            terms
                .terms
                .iter()
                .any(|(monomial, _)| monomial.power(at) + monomial.order(at) > 0)
        };
        (self.names.len()..MAX_VARIABLES)
            .find(occurs)
            .map_or(Ok(()), |stray| self.check_index(stray))
    }

    /// The other variables, in order.
    pub(crate) fn without(&self, variable: usize) -> Result<Self> {
        self.check_index(variable)?;
        Self::new([&self.names[..variable], &self.names[variable + 1..]].concat())
    }

    /// Expands a formula that is a polynomial, perhaps after cancelling.
    pub fn polynomial(&self, formula: &Expr) -> Result<Polynomial> {
        let function = self.rational_function(formula)?;
        function
            .as_polynomial()
            .cloned()
            .ok_or_else(|| wrong_kind(formula, "a polynomial"))
    }

    /// Expands a formula made of numbers, variables, `+ - * /` and whole powers.
    pub fn rational_function(&self, formula: &Expr) -> Result<RationalFunction> {
        self.expand(formula)
    }

    /// Expands a formula in the variables and their derivations. Products keep their order.
    pub fn operator(&self, formula: &Expr) -> Result<Operator> {
        self.expand(formula)
    }

    /// Reads a polynomial, such as `x^2 - y/2`.
    pub fn parse_polynomial(&self, text: &str) -> Result<Polynomial> {
        self.polynomial(&text.parse()?)
    }

    /// Reads a rational function, such as `4*t/(1 + t^2)`.
    pub fn parse_rational_function(&self, text: &str) -> Result<RationalFunction> {
        self.rational_function(&text.parse()?)
    }

    /// Reads an operator, such as `dx*x - x*dx`.
    pub fn parse_operator(&self, text: &str) -> Result<Operator> {
        self.operator(&text.parse()?)
    }

    fn expand<T: Expansion>(&self, formula: &Expr) -> Result<T> {
        let inverse = |value: T| {
            if value.parts().iter().any(|part| part.is_zero()) {
                return Err(Error::DivisionByZero {
                    part: formula.to_string(),
                });
            }
            value.inverse().ok_or_else(|| wrong_kind(formula, T::KIND))
        };
        match formula {
            Expr::Number(value) => Ok(T::number(value.clone())),
            Expr::Name(name) => {
                T::named(self, name).ok_or_else(|| Error::UnknownName { name: name.clone() })
            }
            Expr::Neg(operand) => Ok(self
                .expand::<T>(operand)?
                .times(&T::number(Rational::NEG_ONE))),
            Expr::Sum(terms) => terms
                .iter()
                .try_fold(T::number(Rational::ZERO), |total, term| {
                    let term: T = self.expand(term)?;
                    if total.parts().len() + term.parts().len() > 2 {
                        check_product(&total, &term)?;
                    }
                    Ok(total.plus(&term))
                }),
            Expr::Product(factors) => (factors.iter())
                .try_fold(T::number(Rational::ONE), |total, factor| {
                    multiply(&total, &self.expand(factor)?)
                }),
            Expr::Div(top, bottom) => multiply(&self.expand(top)?, &inverse(self.expand(bottom)?)?),
            Expr::Pow(base, exponent) => {
                let simplified = exponent.simplified();
                let Some(whole) = simplified.as_number().filter(|number| number.is_int()) else {
                    return folded(formula);
                };
                let exponent = i64::try_from(whole.numerator()).unwrap_or(i64::MAX);
                if exponent.unsigned_abs() > MAX_DEGREE as u64 {
                    return Err(Error::TooLarge {
                        quantity: "an exponent",
                        limit: MAX_DEGREE,
                    });
                }
                let base = if exponent < 0 {
                    inverse(self.expand(base)?)?
                } else {
                    self.expand(base)?
                };
                (0..exponent.abs())
                    .try_fold(T::number(Rational::ONE), |power, _| multiply(&power, &base))
            }
            _ => folded(formula),
        }
    }
}

/// The value of a formula such as `sqrt(4)`, which is outside the algebra until it is simplified.
fn folded<T: Expansion>(formula: &Expr) -> Result<T> {
    let number = formula.simplified().as_number().cloned();
    number
        .map(T::number)
        .ok_or_else(|| wrong_kind(formula, T::KIND))
}

pub(crate) fn wrong_kind(part: &Expr, expected: &'static str) -> Error {
    Error::WrongKind {
        part: part.to_string(),
        expected,
    }
}

fn multiply<T: Expansion>(left: &T, right: &T) -> Result<T> {
    check_product(left, right)?;
    Ok(left.times(right))
}

fn check_product<T: Expansion>(left: &T, right: &T) -> Result<()> {
    for a in left.parts() {
        for b in right.parts() {
            if (a.degree() + b.degree()) as usize > MAX_DEGREE {
                return Err(Error::TooLarge {
                    quantity: "the formula's degree",
                    limit: MAX_DEGREE,
                });
            }
            // Long coefficients cost more in time than in space.
            let cost = |part: &Polynomial| {
                part.bytes() + dashu_int::ops::BitTest::bit_len(&part.denominator)
            };
            if cost(a).saturating_mul(cost(b)) / size_of::<crate::Monomial>() > MAX_PRODUCT_BYTES {
                return Err(Error::TooLarge {
                    quantity: "the expanded formula's size in bytes",
                    limit: MAX_PRODUCT_BYTES,
                });
            }
        }
    }
    Ok(())
}

/// What a formula can be expanded into.
trait Expansion: Sized {
    const KIND: &'static str;
    fn number(value: Rational) -> Self;
    fn named(variables: &Variables, name: &str) -> Option<Self>;
    fn plus(&self, other: &Self) -> Self;
    fn times(&self, other: &Self) -> Self;
    fn inverse(&self) -> Option<Self>;
    /// The numerator, and the denominator if there is one.
    fn parts(&self) -> Vec<&Polynomial>;
}

impl Expansion for RationalFunction {
    const KIND: &'static str = "a rational function";

    fn number(value: Rational) -> Self {
        Self::constant(value)
    }

    fn named(variables: &Variables, name: &str) -> Option<Self> {
        variables.index_of(name).map(Self::variable)
    }

    fn plus(&self, other: &Self) -> Self {
        self + other
    }

    fn times(&self, other: &Self) -> Self {
        self * other
    }

    fn inverse(&self) -> Option<Self> {
        self.recip()
    }

    fn parts(&self) -> Vec<&Polynomial> {
        match self.as_polynomial() {
            Some(polynomial) => vec![polynomial],
            None => vec![self.numerator(), self.denominator()],
        }
    }
}

impl Expansion for Operator {
    const KIND: &'static str = "a polynomial in the variables and their derivations";

    fn number(value: Rational) -> Self {
        Self::constant(value)
    }

    fn named(variables: &Variables, name: &str) -> Option<Self> {
        let derivation = || variables.derivations.iter().position(|own| own == name);
        (variables.index_of(name).map(Self::variable))
            .or_else(|| derivation().map(Self::derivation))
    }

    fn plus(&self, other: &Self) -> Self {
        self + other
    }

    fn times(&self, other: &Self) -> Self {
        self * other
    }

    fn inverse(&self) -> Option<Self> {
        Some(Self::constant(Rational::ONE / self.0.as_constant()?))
    }

    fn parts(&self) -> Vec<&Polynomial> {
        vec![&self.0]
    }
}
