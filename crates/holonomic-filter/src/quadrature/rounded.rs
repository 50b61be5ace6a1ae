//! Polynomials in floating point, with their parameters still open or filled in.

use holonomic::{MAX_VARIABLES, Polynomial, RationalFunction};
use numerics::polynomial;

use crate::integrand::{INNER, OUTER};

#[derive(Clone, Debug)]
struct Term {
    /// The powers of the inner and the outer variable.
    powers: [usize; 2],
    coefficient: f64,
    /// The numbers and powers of the system's variables.
    parameters: Vec<(usize, i32)>,
}

/// A polynomial in the variables of integration and those of the system.
#[derive(Clone, Debug)]
pub(super) struct Rounded {
    lengths: [usize; 2],
    terms: Vec<Term>,
}

impl Rounded {
    pub(crate) fn new(polynomial: &Polynomial, integrals: usize) -> Self {
        let terms = polynomial.terms().map(|(monomial, coefficient)| Term {
            powers: [INNER, OUTER].map(|at| {
                if at < integrals {
                    monomial.power(at) as usize
                } else {
                    0
                }
            }),
            coefficient: coefficient.to_f64().value(),
            parameters: (integrals..MAX_VARIABLES)
                .filter(|&at| monomial.power(at) > 0)
                .map(|at| (at - integrals, monomial.power(at) as i32))
                .collect(),
        });
        let terms: Vec<Term> = terms.collect();
        Self {
            lengths: [INNER, OUTER].map(|at| {
                terms
                    .iter()
                    .map(|term| term.powers[at] + 1)
                    .max()
                    .unwrap_or(1)
            }),
            terms,
        }
    }

    /// The numerator and the denominator, scaled so that neither has needlessly large coefficients.
    pub(crate) fn quotient(function: &RationalFunction, integrals: usize) -> [Self; 2] {
        let scale = function
            .denominator()
            .terms()
            .next()
            .map_or(1.into(), |(_, leading)| holonomic::Rational::ONE / leading);
        [function.numerator(), function.denominator()]
            .map(|part| Self::new(&part.scale(&scale), integrals))
    }

    pub(crate) fn has_inner(&self) -> bool {
        self.lengths[INNER] > 1
    }

    pub(crate) fn at(&self, point: &[f64]) -> Grid {
        self.gather(|term| {
            term.parameters
                .iter()
                .fold(term.coefficient, |product, &(at, power)| {
                    product * point[at].powi(power)
                })
        })
    }

    /// The sum of the terms' magnitudes at a place, to which the rounding there is proportional.
    pub(crate) fn size(&self, point: &[f64], place: [f64; 2]) -> f64 {
        let magnitudes = self.gather(|term| {
            term.parameters
                .iter()
                .fold(term.coefficient, |product, &(at, power)| {
                    product * point[at].powi(power)
                })
                .abs()
        });
        magnitudes.value(place.map(f64::abs))
    }

    fn gather(&self, value: impl Fn(&Term) -> f64) -> Grid {
        let mut coefficients = vec![0.0; self.lengths[INNER] * self.lengths[OUTER]];
        for term in &self.terms {
            coefficients[term.powers[OUTER] * self.lengths[INNER] + term.powers[INNER]] +=
                value(term);
        }
        Grid {
            inner_length: self.lengths[INNER],
            coefficients,
        }
    }
}

/// A polynomial in the variables of integration.
#[derive(Clone, Debug)]
pub(super) struct Grid {
    inner_length: usize,
    coefficients: Vec<f64>,
}

impl Grid {
    /// The polynomial in the variable `axis`, with the other at `other`.
    pub(crate) fn along(&self, axis: usize, other: f64) -> Vec<f64> {
        let rows = self.coefficients.chunks_exact(self.inner_length);
        if axis == OUTER {
            return rows.map(|row| polynomial::value(row, other)).collect();
        }
        let mut total = vec![0.0; self.inner_length];
        rows.rev().for_each(|row| {
            total
                .iter_mut()
                .zip(row)
                .for_each(|(total, own)| *total = *total * other + own)
        });
        total
    }

    pub(crate) fn value(&self, place: [f64; 2]) -> f64 {
        let rows = self.coefficients.chunks_exact(self.inner_length).rev();
        rows.fold(0.0, |total, row| {
            total * place[OUTER] + polynomial::value(row, place[INNER])
        })
    }
}

/// A polynomial at `origin + offset`. A linear one keeps all of the offset's digits.
#[inline]
pub(super) fn value_near(coefficients: &[f64], origin: f64, offset: f64) -> f64 {
    match *coefficients {
        [constant] => constant,
        [constant, slope] => (constant + slope * origin) + slope * offset,
        _ => polynomial::value(coefficients, origin + offset),
    }
}

pub(super) fn times(a: &[f64], b: &[f64]) -> Vec<f64> {
    let mut product = vec![0.0; (a.len() + b.len()).saturating_sub(1)];
    for (shift, own) in a.iter().enumerate() {
        product
            .iter_mut()
            .skip(shift)
            .zip(b)
            .for_each(|(total, other)| *total += own * other);
    }
    product
}

/// `a + weight · b`.
pub(super) fn plus(a: &[f64], weight: f64, b: &[f64]) -> Vec<f64> {
    (0..a.len().max(b.len()))
        .map(|at| a.get(at).unwrap_or(&0.0) + weight * b.get(at).unwrap_or(&0.0))
        .collect()
}
