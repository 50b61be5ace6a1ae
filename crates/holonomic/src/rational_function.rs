//! Quotients of polynomials.

use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::macros::forward_to_references;
use crate::{Polynomial, Rational};

/// A quotient of polynomials, in lowest terms, with a [primitive](Polynomial::primitive) denominator.
///
/// As with integers, `/` panics on a zero divisor; [`recip`](Self::recip) does not.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RationalFunction {
    numerator: Polynomial,
    denominator: Polynomial,
}

impl RationalFunction {
    /// The quotient, unless the denominator is 0.
    pub fn new(numerator: Polynomial, denominator: Polynomial) -> Option<Self> {
        (!denominator.is_zero()).then(|| Self::reduced(&numerator, &denominator))
    }

    /// The function 0.
    pub fn zero() -> Self {
        Polynomial::zero().into()
    }

    /// The function 1.
    pub fn one() -> Self {
        Polynomial::one().into()
    }

    /// A constant.
    pub fn constant(value: impl Into<Rational>) -> Self {
        Polynomial::constant(value).into()
    }

    /// A variable.
    pub fn variable(variable: usize) -> Self {
        Polynomial::variable(variable).into()
    }

    pub(crate) fn reduced(numerator: &Polynomial, denominator: &Polynomial) -> Self {
        let common = numerator.gcd(denominator);
        Self::coprime(numerator.without(&common), &denominator.without(&common))
    }

    fn coprime(numerator: Polynomial, denominator: &Polynomial) -> Self {
        if numerator.is_zero() {
            return Self::zero();
        }
        let (factor, denominator) = denominator.primitive();
        let numerator = if factor.is_one() {
            numerator
        } else {
            numerator.scale(&(Rational::ONE / factor))
        };
        Self {
            numerator,
            denominator,
        }
    }

    /// The numerator.
    pub fn numerator(&self) -> &Polynomial {
        &self.numerator
    }

    /// The denominator.
    pub fn denominator(&self) -> &Polynomial {
        &self.denominator
    }

    /// The least common denominator of many, and their numerators over it.
    pub fn common_denominator<'a>(
        functions: impl IntoIterator<Item = &'a Self> + Clone,
    ) -> (Polynomial, Vec<Polynomial>) {
        let common = (functions.clone().into_iter()).fold(Polynomial::one(), |common, function| {
            common.lcm(&function.denominator)
        });
        let numerators = (functions.into_iter())
            .map(|function| &function.numerator * common.without(&function.denominator))
            .collect();
        (common, numerators)
    }

    /// Whether this is 0.
    pub fn is_zero(&self) -> bool {
        self.numerator.is_zero()
    }

    /// The polynomial that this is, if any.
    pub fn as_polynomial(&self) -> Option<&Polynomial> {
        self.denominator.is_constant().then_some(&self.numerator)
    }

    /// The value, if no variable occurs.
    pub fn as_constant(&self) -> Option<Rational> {
        self.as_polynomial()?.as_constant()
    }

    /// Whether a variable occurs.
    pub fn contains(&self, variable: usize) -> bool {
        self.numerator.contains(variable) || self.denominator.contains(variable)
    }

    /// The product with a number.
    #[must_use]
    pub fn scale(&self, factor: &Rational) -> Self {
        Self::coprime(self.numerator.scale(factor), &self.denominator)
    }

    /// One over this function, unless it is 0.
    pub fn recip(&self) -> Option<Self> {
        (!self.is_zero()).then(|| Self::coprime(self.denominator.clone(), &self.numerator))
    }

    /// A power.
    #[must_use]
    pub fn pow(&self, exponent: u32) -> Self {
        Self::coprime(
            self.numerator.pow(exponent),
            &self.denominator.pow(exponent),
        )
    }

    /// The partial derivative.
    #[must_use]
    pub fn derivative(&self, variable: usize) -> Self {
        let (top, bottom) = (&self.numerator, &self.denominator);
        let slope = bottom.derivative(variable);
        let common = bottom.gcd(&slope);
        let distinct = bottom.without(&common);
        let numerator = top.derivative(variable) * &distinct - top * slope.without(&common);
        Self::reduced(&numerator, &(bottom * distinct))
    }

    /// This function with `value` in place of a variable, unless the denominator becomes 0.
    pub fn substitute(&self, variable: usize, value: &Self) -> Option<Self> {
        let image = |polynomial: &Polynomial| {
            let coefficients = polynomial.coefficients_in(variable).into_iter().rev();
            coefficients.fold(Self::zero(), |total, next| total * value + Self::from(next))
        };
        Some(image(&self.numerator) * image(&self.denominator).recip()?)
    }

    /// This function with each variable `i` that occurs replaced by the variable `target(i)`.
    /// Distinct variables must stay distinct.
    #[must_use]
    pub fn rename(&self, target: &dyn Fn(usize) -> usize) -> Self {
        Self::coprime(
            self.numerator.rename(target),
            &self.denominator.rename(target),
        )
    }

    /// The value at a point, unless that is a pole. Variables past its end count as 0.
    pub fn evaluate(&self, point: &[Rational]) -> Option<Rational> {
        let denominator = self.denominator.evaluate(point);
        (!denominator.is_zero()).then(|| self.numerator.evaluate(point) / denominator)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.numerator.bytes() + self.denominator.bytes()
    }
}

impl From<Polynomial> for RationalFunction {
    fn from(numerator: Polynomial) -> Self {
        Self {
            numerator,
            denominator: Polynomial::one(),
        }
    }
}

impl Default for RationalFunction {
    fn default() -> Self {
        Self::zero()
    }
}

impl Add for &RationalFunction {
    type Output = RationalFunction;
    fn add(self, other: Self) -> RationalFunction {
        if self.is_zero() || other.is_zero() {
            return if self.is_zero() { other } else { self }.clone();
        }
        // Only a factor of both denominators can cancel.
        let common = self.denominator.gcd(&other.denominator);
        let (own, others) = (
            self.denominator.without(&common),
            other.denominator.without(&common),
        );
        let numerator = &self.numerator * &others + &other.numerator * &own;
        let cancelled = numerator.gcd(&common);
        let denominator = own * others * common.without(&cancelled);
        RationalFunction::coprime(numerator.without(&cancelled), &denominator)
    }
}

impl Sub for &RationalFunction {
    type Output = RationalFunction;
    fn sub(self, other: Self) -> RationalFunction {
        self + -other
    }
}

impl Neg for &RationalFunction {
    type Output = RationalFunction;
    fn neg(self) -> RationalFunction {
        self.scale(&Rational::NEG_ONE)
    }
}

impl Mul for &RationalFunction {
    type Output = RationalFunction;
    fn mul(self, other: Self) -> RationalFunction {
        if self.is_zero() || other.is_zero() {
            return RationalFunction::zero();
        }
        let (down, up) = (
            self.numerator.gcd(&other.denominator),
            other.numerator.gcd(&self.denominator),
        );
        let numerator = self.numerator.without(&down) * other.numerator.without(&up);
        let denominator = self.denominator.without(&up) * other.denominator.without(&down);
        RationalFunction::coprime(numerator, &denominator)
    }
}

impl Div for &RationalFunction {
    type Output = RationalFunction;
    fn div(self, other: Self) -> RationalFunction {
        self.mul(other.recip().expect("division by the zero function"))
    }
}

forward_to_references!(RationalFunction: Add add, Sub sub, Mul mul, Div div);
