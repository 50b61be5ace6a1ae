//! Real and rational roots of a polynomial in one variable, by Sturm's theorem.

use dashu_int::IBig;
use dashu_int::ops::{Abs, UnsignedAbs};

use super::Polynomial;
use crate::{MAX_VARIABLES, Monomial, Rational};

impl Polynomial {
    /// How many distinct real roots there are. `None` if this is 0, or has several variables.
    pub fn real_root_count(&self) -> Option<usize> {
        let chain = SturmChain::new(&self.univariate()?.squarefree());
        let bound = chain.bound();
        Some(chain.sign_changes(&(-&bound).into()) - chain.sign_changes(&bound.into()))
    }

    /// The rational roots in ascending order, each as often as it is repeated. `None` if this is 0,
    /// or has several variables.
    pub fn rational_roots(&self) -> Option<Vec<Rational>> {
        let mut rest = self.univariate()?;
        let distinct = rest.squarefree();
        // A rational root is a multiple of one over the leading coefficient.
        let scale = (&distinct.terms[0].1).unsigned_abs();
        let point = |multiple: &IBig| Rational::from_parts(multiple.clone(), scale.clone());
        let chain = SturmChain::new(&distinct);
        let bound = chain.bound() * &scale;
        let mut roots = Vec::new();
        let mut pending = vec![(-&bound, bound)];
        while let Some((low, high)) = pending.pop() {
            if chain.sign_changes(&point(&low)) == chain.sign_changes(&point(&high)) {
                continue;
            }
            if &high - &low > IBig::ONE {
                let middle: IBig = (&low + &high) >> 1;
                pending.extend([(middle.clone(), high), (low, middle)]);
                continue;
            }
            let factor = Self::variable(0) - Self::constant(point(&high));
            while let Some(quotient) = rest.divide(&factor) {
                roots.push(point(&high));
                rest = quotient;
            }
        }
        Some(roots)
    }

    /// The same polynomial in the variable 0.
    fn univariate(&self) -> Option<Self> {
        let variables = (0..MAX_VARIABLES)
            .filter(|&variable| self.contains(variable))
            .count();
        (variables <= 1 && !self.is_zero()).then(|| self.rename(&|_| 0))
    }
}

struct SturmChain(Vec<Polynomial>);

impl SturmChain {
    fn new(squarefree: &Polynomial) -> Self {
        let mut chain = vec![squarefree.clone()];
        let mut next = squarefree.derivative(0);
        while !next.is_zero() {
            let (factor, rest) = remainder(&chain[chain.len() - 1], &next).primitive();
            chain.push(next);
            next = if factor > Rational::ZERO { -rest } else { rest };
        }
        Self(chain)
    }

    /// Cauchy's bound: every root is smaller than this in magnitude.
    fn bound(&self) -> IBig {
        let terms = &self.0[0].terms;
        let largest = terms
            .iter()
            .map(|(_, coefficient)| coefficient.clone().abs())
            .max();
        largest.unwrap_or_default() / terms[0].1.clone().abs() + 2
    }

    fn sign_changes(&self, point: &Rational) -> usize {
        let values = self
            .0
            .iter()
            .map(|member| member.evaluate(std::slice::from_ref(point)));
        let signs: Vec<_> = values
            .filter(|value| !value.is_zero())
            .map(|value| value.sign())
            .collect();
        signs.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }
}

fn remainder(dividend: &Polynomial, divisor: &Polynomial) -> Polynomial {
    let leading =
        |polynomial: &Polynomial| -> Option<(Monomial, Rational)> { polynomial.terms().next() };
    let mut rest = dividend.clone();
    while let (Some((top, a)), Some((bottom, b))) = (leading(&rest), leading(divisor))
        && bottom.divides(&top)
    {
        rest = rest - Polynomial::term(top.over(&bottom), a / b) * divisor;
    }
    rest
}
