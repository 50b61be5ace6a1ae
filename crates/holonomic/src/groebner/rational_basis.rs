//! Gröbner bases over the rational functions, and the Pfaffian systems that they give.

use std::collections::BTreeSet;

use super::{Buchberger, Element, IDEAL, Order, SCALE};
use crate::{
    Budget, Error, Monomial, Operator, PfaffianSystem, Polynomial, RationalFunction, Result,
    Variables,
};

const STEP: &str = "the Gröbner basis over the rational functions";

/// The reduced Gröbner basis of a left ideal of the ring of differential operators with rational
/// coefficients. Derivations are ordered as in [`Monomial`].
#[derive(Clone, Debug)]
pub struct RationalBasis {
    variables: Variables,
    elements: Vec<Element<Polynomial>>,
    standard: Option<Vec<Monomial>>,
}

impl RationalBasis {
    pub(crate) fn new(
        variables: &Variables,
        generators: &[Operator],
        budget: &Budget,
    ) -> Result<Self> {
        let elements =
            Buchberger::new(STEP, budget).basis(generators.iter().map(element).collect())?;
        let leading: Vec<_> = elements
            .iter()
            .map(|element| element.leading().monomial)
            .collect();
        let standard = standard_monomials(&leading, variables.names().len(), budget)?;
        Ok(Self {
            variables: variables.clone(),
            elements,
            standard,
        })
    }

    /// The members with their denominators cleared, smallest leading derivation first.
    pub fn operators(&self) -> Vec<Operator> {
        let operator = |element: &Element<Polynomial>| {
            let terms = element.0.iter().flat_map(|(position, coefficient)| {
                coefficient
                    .terms()
                    .map(|(monomial, number)| (monomial.times(&position.monomial), number))
            });
            Operator::from_terms(terms).primitive().1
        };
        self.elements.iter().map(operator).collect()
    }

    /// The products of derivations that no leading one divides, ascending from 1. `None` if there
    /// are infinitely many.
    pub fn standard_monomials(&self) -> Option<&[Monomial]> {
        self.standard.as_deref()
    }

    /// The holonomic rank: the dimension of the space of solutions at a general point. `None` if
    /// it is infinite.
    pub fn rank(&self) -> Option<usize> {
        self.standard.as_ref().map(Vec::len)
    }

    /// The normal form of an operator: products of derivations, each with its coefficient.
    pub fn reduce(
        &self,
        operator: &Operator,
        budget: &Budget,
    ) -> Result<Vec<(Monomial, RationalFunction)>> {
        let mut dividend = element(operator);
        dividend.0.push((
            Order::Degree.position(SCALE, Monomial::ONE),
            Polynomial::one(),
        ));
        let divisors: Vec<_> = self.elements.iter().collect();
        let mut rest = Buchberger::new("the Pfaffian matrices", budget)
            .divide(dividend, &divisors, 0)?
            .0;
        let (_, scale) = rest.pop().expect("the scale is never cancelled");
        Ok(rest
            .iter()
            .map(|(position, own)| (position.monomial, RationalFunction::reduced(own, &scale)))
            .collect())
    }

    /// The system that the [standard monomials](Self::standard_monomials) of a solution obey.
    pub fn pfaffian_system(&self, budget: &Budget) -> Result<PfaffianSystem> {
        let standard = match self.standard_monomials() {
            None => return Err(Error::NoPfaffianSystem { rank: "infinite" }),
            Some([]) => return Err(Error::NoPfaffianSystem { rank: "0" }),
            Some(standard) => standard,
        };
        let row = |variable: usize, monomial: &Monomial| -> Result<Vec<RationalFunction>> {
            let raised = monomial.with_order(variable, monomial.order(variable) + 1);
            let form = self.reduce(&Operator::term(raised, 1.into()), budget)?;
            let entry = |column: &Monomial| {
                form.iter()
                    .find(|(own, _)| own == column)
                    .map(|(_, entry)| entry.clone())
            };
            Ok(standard
                .iter()
                .map(|column| entry(column).unwrap_or_default())
                .collect())
        };
        let matrices = (0..self.variables.names().len())
            .map(|variable| {
                standard
                    .iter()
                    .map(|monomial| row(variable, monomial))
                    .collect()
            })
            .collect::<Result<_>>()?;
        PfaffianSystem::new(self.variables.clone(), standard.len(), matrices)
    }
}

fn element(operator: &Operator) -> Element<Polynomial> {
    let terms = operator.by_derivation().into_iter();
    Element(
        terms
            .map(|(derivations, own)| (Order::Degree.position(IDEAL, derivations), own))
            .collect(),
    )
}

fn standard_monomials(
    leading: &[Monomial],
    variables: usize,
    budget: &Budget,
) -> Result<Option<Vec<Monomial>>> {
    let bounded = |variable| {
        leading
            .iter()
            .any(|monomial| monomial.order(variable) == monomial.degree())
    };
    if !(0..variables).all(bounded) {
        return Ok(None);
    }
    let (mut found, mut pending) = (BTreeSet::new(), vec![Monomial::ONE]);
    while let Some(next) = pending.pop() {
        budget.check(STEP, (found.len() + pending.len()) * size_of::<Monomial>())?;
        if !leading.iter().any(|monomial| monomial.divides(&next)) && found.insert(next) {
            pending.extend(
                (0..variables).map(|variable| next.with_order(variable, next.order(variable) + 1)),
            );
        }
    }
    Ok(Some(found.into_iter().collect()))
}
