//! Printing, in the syntax that [`Variables`] reads.

use std::fmt;

use dashu_int::ops::UnsignedAbs;

use crate::{MAX_VARIABLES, Monomial, Operator, Polynomial, Rational, RationalFunction, Variables};

/// Terms with names for their variables. Those without a name are called `x0`, `x1`, ….
struct Named<'a>(&'a Polynomial, Option<&'a Variables>);

impl Named<'_> {
    fn factors(&self, monomial: &Monomial) -> Vec<String> {
        let factor = |given: Option<&String>, prefix: &str, at: usize, exponent: u32| {
            let name = given.cloned().unwrap_or_else(|| format!("{prefix}{at}"));
            if exponent == 1 {
                name
            } else {
                format!("{name}^{exponent}")
            }
        };
        let variables = (0..MAX_VARIABLES)
            .filter(|&at| monomial.power(at) > 0)
            .map(|at| {
                factor(
                    self.1.and_then(|all| all.names().get(at)),
                    "x",
                    at,
                    monomial.power(at),
                )
            });
        let derivations = (0..MAX_VARIABLES)
            .filter(|&at| monomial.order(at) > 0)
            .map(|at| {
                factor(
                    self.1.and_then(|all| all.derivations().get(at)),
                    "dx",
                    at,
                    monomial.order(at),
                )
            });
        variables.chain(derivations).collect()
    }
}

impl fmt::Display for Named<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_zero() {
            return formatter.write_str("0");
        }
        let mut terms: Vec<_> = self.0.terms().collect();
        terms.sort_by_key(|(monomial, _)| std::cmp::Reverse(monomial.split().1));
        for (position, (monomial, coefficient)) in terms.iter().enumerate() {
            formatter.write_str(match (position, *coefficient < Rational::ZERO) {
                (0, false) => "",
                (0, true) => "-",
                (_, false) => " + ",
                (_, true) => " - ",
            })?;
            let mut factors = self.factors(monomial);
            let magnitude = coefficient.numerator().unsigned_abs();
            if factors.is_empty() || !magnitude.is_one() {
                factors.insert(0, magnitude.to_string());
            }
            formatter.write_str(&factors.join("*"))?;
            if !coefficient.is_int() {
                write!(formatter, "/{}", coefficient.denominator())?;
            }
        }
        Ok(())
    }
}

fn quotient(function: &RationalFunction, variables: Option<&Variables>) -> String {
    let top = Named(function.numerator(), variables).to_string();
    if function.as_polynomial().is_some() {
        return top;
    }
    let bottom = Named(function.denominator(), variables).to_string();
    let grouped = |text: String, breaks: &[char]| {
        if text.contains(breaks) {
            format!("({text})")
        } else {
            text
        }
    };
    format!(
        "{}/{}",
        grouped(top, &[' ', '/']),
        grouped(bottom, &[' ', '*'])
    )
}

impl Polynomial {
    /// The polynomial as text, such as `x^2 - y/2`.
    pub fn display<'a>(&'a self, variables: &'a Variables) -> impl fmt::Display + 'a {
        Named(self, Some(variables))
    }
}

impl RationalFunction {
    /// The function as text, such as `4*t/(t^2 + 1)`.
    pub fn display(&self, variables: &Variables) -> impl fmt::Display + use<> {
        quotient(self, Some(variables))
    }
}

impl Operator {
    /// The operator as text, highest derivatives first, such as `dx^2/2 - x*dx - 1`.
    pub fn display<'a>(&'a self, variables: &'a Variables) -> impl fmt::Display + 'a {
        Named(&self.0, Some(variables))
    }
}

impl fmt::Debug for Polynomial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", Named(self, None))
    }
}

impl fmt::Debug for RationalFunction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&quotient(self, None))
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
