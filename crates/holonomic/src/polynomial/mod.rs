//! Polynomials in several variables, with rational coefficients.

mod gcd;
mod roots;

pub(crate) use gcd::gcd_of_all;

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::{Add, Mul, Neg, Sub};

use dashu_int::ops::{BitTest, DivRem, Gcd, UnsignedAbs};
use dashu_int::{IBig, UBig};

use crate::macros::forward_to_references;
use crate::{Monomial, Rational};

/// A polynomial over the rationals. Variables are numbered from 0; [`Variables`](crate::Variables)
/// gives them names.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Polynomial {
    /// The terms of the numerator, largest monomial first, none zero.
    pub(crate) terms: Vec<(Monomial, IBig)>,
    /// Shared by all terms, and coprime to their content.
    pub(crate) denominator: UBig,
}

impl Polynomial {
    /// The polynomial 0.
    pub fn zero() -> Self {
        Self {
            terms: Vec::new(),
            denominator: UBig::ONE,
        }
    }

    /// The polynomial 1.
    pub fn one() -> Self {
        Self::constant(1)
    }

    /// A constant.
    pub fn constant(value: impl Into<Rational>) -> Self {
        Self::term(Monomial::ONE, value.into())
    }

    /// A variable.
    pub fn variable(variable: usize) -> Self {
        Self::term(Monomial::ONE.with_power(variable, 1), Rational::ONE)
    }

    /// One term. The monomial should hold no derivation.
    pub fn term(monomial: Monomial, coefficient: Rational) -> Self {
        let (numerator, denominator) = coefficient.into_parts();
        Self::collect(vec![(monomial, numerator)], denominator)
    }

    /// The sum of terms, in any order.
    pub fn from_terms(terms: impl IntoIterator<Item = (Monomial, Rational)>) -> Self {
        let terms: Vec<_> = terms.into_iter().collect();
        let common = terms.iter().fold(UBig::ONE, |common, (_, coefficient)| {
            coefficient.denominator() / (&common).gcd(coefficient.denominator()) * common
        });
        let scaled = terms.into_iter().map(|(monomial, coefficient)| {
            (
                monomial,
                coefficient.numerator() * (&common / coefficient.denominator()),
            )
        });
        Self::collect(scaled.collect(), common)
    }

    /// Sorts and merges the terms of a numerator.
    pub(crate) fn collect(mut terms: Vec<(Monomial, IBig)>, denominator: UBig) -> Self {
        terms.sort_by(|(a, _), (b, _)| b.cmp(a));
        terms.dedup_by(|(monomial, coefficient), (kept, total)| {
            let same = monomial == kept;
            if same {
                *total += &*coefficient;
            }
            same
        });
        terms.retain(|(_, coefficient)| !coefficient.is_zero());
        Self::from_sorted(terms, denominator)
    }

    fn from_sorted(mut terms: Vec<(Monomial, IBig)>, mut denominator: UBig) -> Self {
        let common = content(denominator.clone(), &terms);
        if !common.is_one() {
            denominator /= &common;
            terms
                .iter_mut()
                .for_each(|(_, coefficient)| *coefficient /= &common);
        }
        Self { terms, denominator }
    }

    /// The terms, largest monomial first.
    pub fn terms(&self) -> impl ExactSizeIterator<Item = (Monomial, Rational)> + '_ {
        self.terms.iter().map(|(monomial, numerator)| {
            (
                *monomial,
                Rational::from_parts(numerator.clone(), self.denominator.clone()),
            )
        })
    }

    /// Whether this is 0.
    pub fn is_zero(&self) -> bool {
        self.terms.is_empty()
    }

    /// Whether no variable occurs.
    pub fn is_constant(&self) -> bool {
        self.degree() == 0
    }

    /// The value, if no variable occurs.
    pub fn as_constant(&self) -> Option<Rational> {
        self.is_constant().then(|| self.coefficient(&Monomial::ONE))
    }

    /// The coefficient of a monomial.
    pub fn coefficient(&self, monomial: &Monomial) -> Rational {
        let found = self.terms.binary_search_by(|(own, _)| monomial.cmp(own));
        found.map_or(Rational::ZERO, |at| {
            Rational::from_parts(self.terms[at].1.clone(), self.denominator.clone())
        })
    }

    /// The total degree, which is 0 for the polynomial 0.
    pub fn degree(&self) -> u32 {
        self.terms
            .first()
            .map_or(0, |(monomial, _)| monomial.degree())
    }

    /// The degree in one variable.
    pub fn degree_in(&self, variable: usize) -> u32 {
        self.terms
            .iter()
            .map(|(monomial, _)| monomial.power(variable))
            .max()
            .unwrap_or(0)
    }

    /// Whether a variable occurs.
    pub fn contains(&self, variable: usize) -> bool {
        self.terms
            .iter()
            .any(|(monomial, _)| monomial.power(variable) > 0)
    }

    /// The coefficients of the powers of one variable, from the power 0 to the degree.
    pub fn coefficients_in(&self, variable: usize) -> Vec<Self> {
        let mut parts = vec![Vec::new(); self.degree_in(variable) as usize + 1];
        for (monomial, coefficient) in &self.terms {
            let term = (monomial.with_power(variable, 0), coefficient.clone());
            parts[monomial.power(variable) as usize].push(term);
        }
        parts
            .into_iter()
            .map(|terms| Self::from_sorted(terms, self.denominator.clone()))
            .collect()
    }

    /// The product with a number.
    #[must_use]
    pub fn scale(&self, factor: &Rational) -> Self {
        if factor.is_zero() {
            return Self::zero();
        }
        let terms = self
            .terms
            .iter()
            .map(|(monomial, own)| (*monomial, own * factor.numerator()));
        Self::from_sorted(terms.collect(), &self.denominator * factor.denominator())
    }

    /// A power.
    #[must_use]
    pub fn pow(&self, exponent: u32) -> Self {
        (0..exponent).fold(Self::one(), |power, _| power * self)
    }

    /// The partial derivative.
    #[must_use]
    pub fn derivative(&self, variable: usize) -> Self {
        let terms = self.terms.iter().filter_map(|(monomial, coefficient)| {
            let power = monomial.power(variable);
            Some((
                monomial.with_power(variable, power.checked_sub(1)?),
                coefficient * power,
            ))
        });
        Self::from_sorted(terms.collect(), self.denominator.clone())
    }

    /// This polynomial with `value` in place of a variable.
    #[must_use]
    pub fn substitute(&self, variable: usize, value: &Self) -> Self {
        let coefficients = self.coefficients_in(variable);
        coefficients
            .iter()
            .rev()
            .fold(Self::zero(), |total, next| total * value + next)
    }

    /// This polynomial with each variable `i` that occurs replaced by the variable `target(i)`.
    #[must_use]
    pub fn rename(&self, target: &dyn Fn(usize) -> usize) -> Self {
        let terms = self
            .terms
            .iter()
            .map(|(monomial, own)| (monomial.rename(target), own.clone()));
        Self::collect(terms.collect(), self.denominator.clone())
    }

    /// The value at a point. Variables past its end count as 0.
    pub fn evaluate(&self, point: &[Rational]) -> Rational {
        let mut rest = self.clone();
        for (variable, value) in point.iter().enumerate().take(crate::MAX_VARIABLES) {
            rest = rest.substitute(variable, &Self::constant(value.clone()));
        }
        rest.coefficient(&Monomial::ONE)
    }

    /// The constant factor, and the rest: coprime whole coefficients, the leading one positive.
    pub fn primitive(&self) -> (Rational, Self) {
        let Some((_, leading)) = self.terms.first() else {
            return (Rational::ONE, Self::zero());
        };
        let factor = leading.sign() * IBig::from(content(leading.unsigned_abs(), &self.terms));
        let terms = self
            .terms
            .iter()
            .map(|(monomial, own)| (*monomial, own / &factor))
            .collect();
        let rest = Self {
            terms,
            denominator: UBig::ONE,
        };
        (Rational::from_parts(factor, self.denominator.clone()), rest)
    }

    /// The quotient, if `divisor` divides this polynomial and is not 0.
    pub fn divide(&self, divisor: &Self) -> Option<Self> {
        let (factor, divisor) = divisor.primitive();
        let ((leading, leading_coefficient), tail) = divisor.terms.split_first()?;
        let mut quotient = Vec::new();
        let mut rest: BTreeMap<Monomial, IBig> = self.terms.iter().cloned().collect();
        while let Some((monomial, coefficient)) = rest.pop_last() {
            if coefficient.is_zero() {
                continue;
            }
            // By Gauss's lemma, the quotient by a primitive divisor has whole coefficients.
            let (ratio, remainder) = coefficient.div_rem(leading_coefficient);
            if !(remainder.is_zero() && leading.divides(&monomial)) {
                return None;
            }
            let shift = monomial.over(leading);
            for (other, coefficient) in tail {
                *rest.entry(other.times(&shift)).or_default() -= coefficient * &ratio;
            }
            quotient.push((shift, ratio));
        }
        Some(Self::from_sorted(quotient, self.denominator.clone()).scale(&(Rational::ONE / factor)))
    }

    /// The quotient by a known factor.
    pub(crate) fn without(&self, factor: &Self) -> Self {
        match factor.as_constant() {
            Some(constant) => self.scale(&(Rational::ONE / constant)),
            None => self.divide(factor).expect("the divisor is a factor"),
        }
    }

    /// About how much memory the terms take.
    pub(crate) fn bytes(&self) -> usize {
        let each = size_of::<(Monomial, IBig)>();
        self.terms
            .iter()
            .map(|(_, coefficient)| each + coefficient.bit_len() / 8)
            .sum()
    }

    fn add_multiple(&self, sign: i8, other: &Self) -> Self {
        let common = (&self.denominator).gcd(&other.denominator);
        let own_scale = &other.denominator / &common;
        let other_scale = IBig::from(&self.denominator / &common) * sign;
        let mut terms = Vec::with_capacity(self.terms.len() + other.terms.len());
        let mut others = other.terms.iter().peekable();
        for (monomial, own) in &self.terms {
            let mut total = own * &own_scale;
            while let Some((next, coefficient)) = others.next_if(|(next, _)| next >= monomial) {
                match next.cmp(monomial) {
                    Ordering::Equal => total += coefficient * &other_scale,
                    _ => terms.push((*next, coefficient * &other_scale)),
                }
            }
            if !total.is_zero() {
                terms.push((*monomial, total));
            }
        }
        terms.extend(others.map(|(monomial, coefficient)| (*monomial, coefficient * &other_scale)));
        Self::from_sorted(terms, &self.denominator * own_scale)
    }
}

/// The greatest common divisor of `start`, which is not 0, and the coefficients.
fn content(start: UBig, terms: &[(Monomial, IBig)]) -> UBig {
    let mut common = start;
    for (_, coefficient) in terms {
        if common.is_one() {
            break;
        }
        common = common.gcd(coefficient);
    }
    common
}

impl Default for Polynomial {
    fn default() -> Self {
        Self::zero()
    }
}

impl Add for &Polynomial {
    type Output = Polynomial;
    fn add(self, other: Self) -> Polynomial {
        self.add_multiple(1, other)
    }
}

impl Sub for &Polynomial {
    type Output = Polynomial;
    fn sub(self, other: Self) -> Polynomial {
        self.add_multiple(-1, other)
    }
}

impl Neg for &Polynomial {
    type Output = Polynomial;
    fn neg(self) -> Polynomial {
        self.scale(&Rational::NEG_ONE)
    }
}

impl Mul for &Polynomial {
    type Output = Polynomial;
    fn mul(self, other: Self) -> Polynomial {
        /// Up to so many products are listed and sorted; more are merged as they come.
        const LISTED: usize = 2048;
        let products = self.terms.iter().flat_map(|(left, a)| {
            other
                .terms
                .iter()
                .map(move |(right, b)| (left.times(right), a * b))
        });
        let terms = if self.terms.len() * other.terms.len() <= LISTED {
            products.collect()
        } else {
            let mut merged = std::collections::HashMap::<Monomial, IBig>::new();
            products
                .for_each(|(monomial, product)| *merged.entry(monomial).or_default() += product);
            merged.into_iter().collect()
        };
        Polynomial::collect(terms, &self.denominator * &other.denominator)
    }
}

forward_to_references!(Polynomial: Add add, Sub sub, Mul mul);
