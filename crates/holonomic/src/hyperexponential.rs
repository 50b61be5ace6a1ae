//! Functions whose logarithmic derivatives are rational.

use std::ops::Mul;

use formula::{Expr, Function};

use crate::variables::wrong_kind;
use crate::{
    Error, Operator, PfaffianSystem, Polynomial, Rational, RationalFunction, Result, Variables,
};

/// `exp(g) · P₁^λ₁ ⋯ Pₙ^λₙ`, up to a constant factor: `g` is a rational function, each `P` a
/// polynomial and each `λ` a rational number. The default is 1.
#[derive(Clone, Debug, Default)]
pub struct Hyperexponential {
    exponent: RationalFunction,
    powers: Vec<(Polynomial, Rational)>,
}

impl Hyperexponential {
    /// The exponential of a rational function.
    pub fn exp(exponent: RationalFunction) -> Self {
        Self {
            exponent,
            powers: Vec::new(),
        }
    }

    /// A rational power of a rational function, unless that function is 0.
    pub fn power(base: &RationalFunction, exponent: &Rational) -> Option<Self> {
        let parts = [
            (base.numerator(), exponent.clone()),
            (base.denominator(), -exponent),
        ];
        let powers = parts.into_iter().filter(|(part, _)| !part.is_constant());
        let powers = powers
            .map(|(part, exponent)| (part.clone(), exponent))
            .collect();
        (!base.is_zero()).then_some(Self {
            exponent: RationalFunction::zero(),
            powers,
        })
    }

    /// Reads a product or quotient of rational functions, their exponentials and their powers.
    pub fn from_formula(variables: &Variables, formula: &Expr) -> Result<Self> {
        let of = |part: &Expr| Self::from_formula(variables, part);
        let refusal = || {
            wrong_kind(
                formula,
                "a product of exponentials and powers of non-zero rational functions",
            )
        };
        match formula {
            Expr::Pi => Ok(Self::default()),
            Expr::Neg(operand) => of(operand),
            Expr::Product(factors) => factors
                .iter()
                .try_fold(Self::default(), |all, factor| Ok(all * of(factor)?)),
            Expr::Div(top, bottom) => Ok(of(top)? * of(bottom)?.pow(&Rational::NEG_ONE)),
            Expr::Pow(base, exponent) => {
                Ok(of(base)?.pow(exponent.simplified().as_number().ok_or_else(refusal)?))
            }
            Expr::Call(function, arguments) => match (function, &arguments[..]) {
                (Function::Exp, [exponent]) => {
                    Ok(Self::exp(variables.rational_function(exponent)?))
                }
                (Function::Sqrt, [base]) => {
                    Ok(of(base)?.pow(&Rational::from_parts(1.into(), 2_u8.into())))
                }
                _ => Err(refusal()),
            },
            _ => Self::power(&variables.rational_function(formula)?, &Rational::ONE)
                .ok_or_else(refusal),
        }
    }

    /// A rational power.
    #[must_use]
    pub fn pow(&self, exponent: &Rational) -> Self {
        let powers = self
            .powers
            .iter()
            .map(|(base, own)| (base.clone(), own * exponent));
        Self {
            exponent: self.exponent.scale(exponent),
            powers: powers.collect(),
        }
    }

    /// `∂H / H`, in one variable.
    pub fn log_derivative(&self, variable: usize) -> RationalFunction {
        let powers = (self.powers.iter()).map(|(base, exponent)| {
            RationalFunction::reduced(&base.derivative(variable).scale(exponent), base)
        });
        self.exponent.derivative(variable) + powers.sum::<RationalFunction>()
    }

    /// `P(H) / H`: the rational function by which an operator `P` multiplies this function.
    pub fn multiplier(&self, operator: &Operator) -> RationalFunction {
        operator.apply_with(&RationalFunction::one(), &|factor, variable| {
            factor.derivative(variable) + factor * self.log_derivative(variable)
        })
    }

    /// The system of rank 1 that this function obeys.
    pub fn pfaffian_system(&self, variables: &Variables) -> Result<PfaffianSystem> {
        self.check_variables(variables)?;
        let matrices =
            (0..variables.names().len()).map(|variable| vec![vec![self.log_derivative(variable)]]);
        PfaffianSystem::new(variables.clone(), 1, matrices.collect())
    }

    pub(crate) fn check_variables(&self, variables: &Variables) -> Result<(), Error> {
        let bases = self.powers.iter().map(|(base, _)| base);
        let mut parts = bases.chain([self.exponent.numerator(), self.exponent.denominator()]);
        parts.try_for_each(|part| variables.check_terms(part))
    }
}

impl Mul for Hyperexponential {
    type Output = Self;
    #[expect(clippy::suspicious_arithmetic_impl, reason = "exponents add")]
    fn mul(mut self, other: Self) -> Self {
        self.powers.extend(other.powers);
        Self {
            exponent: self.exponent + other.exponent,
            powers: self.powers,
        }
    }
}
