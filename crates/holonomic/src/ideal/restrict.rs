//! The b-function, and Oaku's algorithms for restriction and integration.

use dashu_int::IBig;

use super::Ideal;
use crate::groebner::{Buchberger, Element, IDEAL, Order, weight};
use crate::monomial::HOMOGENISER;
use crate::{Budget, Error, GroebnerBasis, Monomial, Operator, Polynomial, Rational, Result};

/// The largest integer root of a b-function that a restriction takes.
const MAX_ROOT: usize = 1000;

impl Ideal {
    /// The b-function along `t = 0`: the monic polynomial `b`, in the variable 0, of least degree
    /// for which `b(t ∂t)` lies in the initial ideal for the weights −1 of `t` and 1 of `∂t`.
    /// The ideal must be holonomic.
    pub fn b_function(&self, variable: usize, budget: &Budget) -> Result<Polynomial> {
        self.b_function_from(&self.weighted_basis(variable, budget)?, variable, budget)
    }

    /// The equations of `f` at `t = 0`, where this ideal annihilates `f`: the operators in the other
    /// variables that lie in `I + tD`. The ideal must be holonomic.
    pub fn restrict(&self, variable: usize, budget: &Budget) -> Result<Self> {
        let basis = self.weighted_basis(variable, budget)?;
        let roots = self
            .b_function_from(&basis, variable, budget)?
            .rational_roots()
            .unwrap_or_default();
        let variables = self.variables.without(variable)?;
        let Some(root) = roots
            .iter()
            .rfind(|root| root.is_int() && **root >= Rational::ZERO)
        else {
            return Ok(Self {
                variables,
                generators: vec![Operator::one()],
            });
        };
        let root = (usize::try_from(root.numerator())
            .ok()
            .filter(|&root| root <= MAX_ROOT))
        .ok_or(Error::TooLarge {
            quantity: "the b-function's largest integer root",
            limit: MAX_ROOT,
        })?;
        const STEP: &str = "the elimination that ends a restriction";
        let (mut relations, mut bytes) = (Vec::new(), 0);
        for member in &basis {
            let mut multiple = member.clone();
            for _ in top_weight(member, variable)..=root as i32 {
                let relation = at_zero(&multiple, variable);
                bytes += relation.bytes();
                budget.check(STEP, bytes)?;
                relations.push(relation);
                multiple = Operator::derivation(variable) * multiple;
            }
        }
        let module = Buchberger::new(STEP, budget).basis(relations)?;
        let generators = (module
            .iter()
            .filter(|element| element.leading().component == IDEAL))
        .map(|element| {
            element
                .component(IDEAL)
                .rename(&|at| at - usize::from(at > variable))
        });
        Ok(Self {
            variables,
            generators: generators.collect(),
        })
    }

    /// The equations of `∫ f dt`, where this ideal annihilates `f` and boundary terms vanish: the
    /// operators in the other variables that lie in `I + ∂t D`. The ideal must be holonomic.
    pub fn integrate(&self, variable: usize, budget: &Budget) -> Result<Self> {
        self.variables.check_index(variable)?;
        let transformed = self
            .generators
            .iter()
            .map(|generator| generator.inverse_fourier(variable));
        self.with_generators(transformed.collect())
            .restrict(variable, budget)
    }

    /// A Gröbner basis for the weight of a variable. That is no well-order, so it is computed in
    /// the homogenised algebra.
    fn weighted_basis(&self, variable: usize, budget: &Budget) -> Result<Vec<Operator>> {
        self.variables.check_index(variable)?;
        let order = Order::Weighted(variable);
        let homogenised = self.generators.iter().map(|generator| {
            let terms = generator.0.terms.iter().map(|(monomial, coefficient)| {
                let filled =
                    monomial.with_slot(HOMOGENISER, generator.degree() - monomial.degree());
                (order.position(IDEAL, filled), coefficient.clone())
            });
            Element::new(terms.collect())
        });
        let buchberger = Buchberger {
            order,
            step: "the weighted Gröbner basis of a restriction",
            budget,
        };
        let plain = |element: &Element<IBig>| {
            let homogeneous = element.component(IDEAL);
            let terms = homogeneous
                .terms()
                .map(|(monomial, own)| (monomial.with_slot(HOMOGENISER, 0), own));
            Operator::from_terms(terms)
        };
        Ok(buchberger
            .basis(homogenised.collect())?
            .iter()
            .map(plain)
            .collect())
    }

    fn b_function_from(
        &self,
        basis: &[Operator],
        variable: usize,
        budget: &Budget,
    ) -> Result<Polynomial> {
        const STEP: &str = "the b-function";
        let initial_form = |member: &Operator| {
            let top = top_weight(member, variable);
            Operator::from_terms(
                member
                    .terms()
                    .filter(|(monomial, _)| weight(monomial, variable) == top),
            )
        };
        let forms: Vec<_> = basis.iter().map(initial_form).collect();
        let initial = GroebnerBasis::new(self.count(), &forms, STEP, budget)?;
        if !initial.is_holonomic() {
            return Err(Error::NotHolonomic { step: STEP });
        }
        // The normal forms of 1, θ, θ², … in echelon form, each with the polynomial in θ that it is.
        let theta = Operator::variable(variable) * Operator::derivation(variable);
        let mut echelon: Vec<(Monomial, Operator, Polynomial)> = Vec::new();
        let (mut form, mut polynomial) = (Operator::one(), Polynomial::one());
        loop {
            budget.check(STEP, echelon.iter().map(|(_, row, _)| row.0.bytes()).sum())?;
            form = initial.reduce(&form, budget)?;
            for (pivot, row, meaning) in &echelon {
                let ratio = form.coefficient(pivot) / row.coefficient(pivot);
                form = form - row.scale(&ratio);
                polynomial = polynomial - meaning.scale(&ratio);
            }
            let Some((pivot, _)) = form.terms().next() else {
                return Ok(polynomial);
            };
            echelon.push((pivot, form.clone(), polynomial.clone()));
            (form, polynomial) = (&theta * form, Polynomial::variable(0) * polynomial);
        }
    }
}

fn top_weight(operator: &Operator, variable: usize) -> i32 {
    operator
        .0
        .terms
        .iter()
        .map(|(monomial, _)| weight(monomial, variable))
        .max()
        .unwrap_or(0)
}

/// The operator at `t = 0`, as a vector over `1, ∂t, ∂t², …`.
fn at_zero(operator: &Operator, variable: usize) -> Element<IBig> {
    let kept = operator
        .0
        .terms
        .iter()
        .filter(|(monomial, _)| monomial.power(variable) == 0);
    let terms = kept.map(|(monomial, coefficient)| {
        let component = IDEAL + monomial.order(variable) as u16;
        (
            Order::Degree.position(component, monomial.with_order(variable, 0)),
            coefficient.clone(),
        )
    });
    Element::new(terms.collect())
}
