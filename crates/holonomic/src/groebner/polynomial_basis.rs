//! Gröbner bases in the Weyl algebra.

use dashu_int::IBig;

use super::{Buchberger, Element, IDEAL, SCALE};
use crate::{Budget, Monomial, Operator, Rational, Result};

/// The reduced Gröbner basis of a left ideal of the Weyl algebra, in the order of [`Monomial`].
#[derive(Clone, Debug)]
pub struct GroebnerBasis {
    variables: usize,
    elements: Vec<Element<IBig>>,
}

impl GroebnerBasis {
    pub(crate) fn new(
        variables: usize,
        generators: &[Operator],
        step: &'static str,
        budget: &Budget,
    ) -> Result<Self> {
        let generators = generators
            .iter()
            .map(|operator| Element::from_operators(&[(IDEAL, operator)]));
        Ok(Self {
            variables,
            elements: Buchberger::new(step, budget).basis(generators.collect())?,
        })
    }

    /// The members, smallest leading monomial first.
    pub fn operators(&self) -> Vec<Operator> {
        self.elements
            .iter()
            .map(|element| element.component(IDEAL))
            .collect()
    }

    /// The normal form: the one operator that equals this one modulo the ideal, and has no term
    /// that a leading monomial divides. It is 0 just for members of the ideal.
    pub fn reduce(&self, operator: &Operator, budget: &Budget) -> Result<Operator> {
        let dividend = Element::from_operators(&[(IDEAL, operator), (SCALE, &Operator::one())]);
        let divisors: Vec<_> = self.elements.iter().collect();
        let rest = Buchberger::new("a normal form", budget).divide(dividend, &divisors, 0)?;
        let scale = rest.component(SCALE).coefficient(&Monomial::ONE);
        Ok(rest.component(IDEAL).scale(&(Rational::ONE / scale)))
    }

    /// The dimension of the characteristic variety, or `None` for the unit ideal.
    pub fn dimension(&self) -> Option<usize> {
        let supports: Vec<u32> = (self.elements.iter())
            .map(|element| {
                let monomial = element.leading().monomial;
                (0..2 * crate::MAX_VARIABLES)
                    .filter(|&slot| monomial.slot(slot) > 0)
                    .map(|slot| 1 << slot)
                    .sum()
            })
            .collect();
        // By Bernstein's inequality a proper ideal's codimension is at most the number of variables.
        let codimension = (0..=self.variables).find(|&size| can_meet_all(&supports, 0, 0, size))?;
        Some(2 * self.variables - codimension)
    }

    /// Whether the dimension is the least possible. The unit ideal counts as holonomic.
    pub fn is_holonomic(&self) -> bool {
        self.dimension()
            .is_none_or(|dimension| dimension == self.variables)
    }
}

/// Whether `chosen` and at most `more` other slots, none of them `barred`, can meet every support.
fn can_meet_all(supports: &[u32], chosen: u32, mut barred: u32, more: usize) -> bool {
    let unmet = supports.iter().filter(|&&support| support & chosen == 0);
    let Some(support) = unmet
        .map(|support| support & !barred)
        .min_by_key(|open| open.count_ones())
    else {
        return true;
    };
    more > 0
        && (0..u32::BITS)
            .map(|slot| 1 << slot)
            .filter(|slot| support & slot != 0)
            .any(|slot| {
                barred |= slot;
                can_meet_all(supports, chosen | slot, barred, more - 1)
            })
}
