//! The monomials that compiled polynomials share, and their values at a point or along a segment.

use std::collections::HashMap;
use std::ops::{Add, Mul};

use holonomic::{MAX_VARIABLES, Monomial, Polynomial, Rational};

use crate::{Error, Result};

/// A polynomial as pairs of a monomial's number and a coefficient.
pub(crate) type Terms = Vec<(usize, f64)>;

#[derive(Clone, Copy, Debug)]
struct Product {
    earlier: usize,
    variable: usize,
    degree: usize,
}

/// Number 0 is the monomial 1, and each other is an earlier one times a variable.
#[derive(Clone, Debug, Default)]
pub(crate) struct Monomials {
    products: Vec<Product>,
    numbers: HashMap<Monomial, usize>,
}

impl Monomials {
    /// Rounds `polynomial / divisor`, and adds its monomials to the table.
    pub(crate) fn compile(&mut self, polynomial: &Polynomial, divisor: &Rational) -> Result<Terms> {
        let term = |(monomial, exact): (Monomial, Rational)| {
            let rounded = (exact / divisor).to_f64().value();
            let term = rounded
                .is_normal()
                .then(|| (self.number(monomial), rounded));
            term.ok_or(Error::NotFinite {
                quantity: "a coefficient of the system, or its reciprocal,",
            })
        };
        polynomial.terms().map(term).collect()
    }

    fn number(&mut self, monomial: Monomial) -> usize {
        let Some(variable) = (0..MAX_VARIABLES).find(|&at| monomial.power(at) > 0) else {
            return 0;
        };
        if let Some(&number) = self.numbers.get(&monomial) {
            return number;
        }
        let earlier = self.number(monomial.with_power(variable, monomial.power(variable) - 1));
        self.products.push(Product {
            earlier,
            variable,
            degree: monomial.degree() as usize,
        });
        self.numbers.insert(monomial, self.products.len());
        self.products.len()
    }

    #[inline(always)]
    pub(crate) fn degree(&self, number: usize) -> usize {
        number
            .checked_sub(1)
            .map_or(0, |at| self.products[at].degree)
    }

    /// Writes each monomial's value.
    #[inline]
    pub(crate) fn at(&self, point: &[f64], values: &mut Vec<f64>) {
        values.clear();
        values.push(1.0);
        for product in &self.products {
            values.push(values[product.earlier] * point[product.variable]);
        }
    }

    /// Writes each monomial at `from + τ · direction` as `length` coefficients of powers of τ.
    #[inline(always)]
    pub(crate) fn along<T>(&self, from: &[T], direction: &[T], length: usize, series: &mut Vec<T>)
    where
        T: Copy + From<f64> + Add<Output = T> + Mul<Output = T>,
    {
        series.clear();
        series.resize((self.products.len() + 1) * length, T::from(0.0));
        series[0] = T::from(1.0);
        for (at, product) in self.products.iter().enumerate() {
            let (known, new) = series.split_at_mut((at + 1) * length);
            let (start, slope) = (from[product.variable], direction[product.variable]);
            let mut below = T::from(0.0);
            for (own, &earlier) in new[..=product.degree]
                .iter_mut()
                .zip(&known[product.earlier * length..])
            {
                *own = earlier * start + below * slope;
                below = earlier;
            }
        }
    }
}

/// The coefficient of the largest monomial, by which a quotient is scaled before it is rounded.
pub(crate) fn leading_coefficient(polynomial: &Polynomial) -> Rational {
    polynomial
        .terms()
        .next()
        .map_or(Rational::ONE, |(_, coefficient)| coefficient)
}
