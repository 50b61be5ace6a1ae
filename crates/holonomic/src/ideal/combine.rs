//! The equations of sums and of products, and the Weyl closure.

use super::Ideal;
use crate::groebner::{Buchberger, Element, IDEAL};
use crate::{Budget, Operator, Polynomial, Result, Variables};

impl Ideal {
    /// The intersection, which annihilates `f + g` if the two ideals annihilate `f` and `g`.
    pub fn of_sum(&self, other: &Self, budget: &Budget) -> Result<Self> {
        self.check_same_variables(other)?;
        let own = self
            .generators
            .iter()
            .map(|own| Element::from_operators(&[(IDEAL + 1, own), (IDEAL, own)]));
        let others = other
            .generators
            .iter()
            .map(|other| Element::from_operators(&[(IDEAL + 1, other)]));
        let module = Buchberger::new("the intersection of two ideals", budget)
            .basis(own.chain(others).collect())?;
        let common = module
            .iter()
            .filter(|element| element.leading().component == IDEAL);
        Ok(self.with_generators(common.map(|element| element.component(IDEAL)).collect()))
    }

    /// An ideal that annihilates `f · g` if these holonomic ideals annihilate the smooth functions
    /// `f` and `g`. It restricts `f(x) g(x + z)` to `z = 0`, so it needs twice the variables.
    pub fn of_product(&self, other: &Self, budget: &Budget) -> Result<Self> {
        self.check_same_variables(other)?;
        let count = self.count();
        let variables = anonymous(2 * count)?;
        let (x, d) = (Operator::variable, Operator::derivation);
        let own = (self.generators.iter())
            .map(|own| own.substitute(&|at| (at < count).then(|| (x(at), d(at) - d(count + at)))));
        let others = (other.generators.iter()).map(|other| {
            other.substitute(&|at| (at < count).then(|| (x(at) + x(count + at), d(count + at))))
        });
        let mut product = Self {
            variables,
            generators: own.chain(others).collect(),
        };
        for shift in (count..2 * count).rev() {
            product = product.restrict(shift, budget)?;
        }
        Ok(self.with_generators(product.generators))
    }

    /// The Weyl closure with respect to `f`: the operators that some power of `f` multiplies into
    /// this ideal, which must be holonomic away from `f = 0`. The result is holonomic.
    pub fn closure(&self, f: &Polynomial, budget: &Budget) -> Result<Self> {
        self.variables.check_terms(f)?;
        // A solution g is the integral of g · δ(v − 1/f) over a new variable v.
        let v = self.count();
        let variables = anonymous(v + 1)?;
        let flow = Operator::derivation(v) * Operator::variable(v).pow(2);
        let along = |at: usize| Operator::derivation(at) - Operator::from(f.derivative(at)) * &flow;
        let mut generators: Vec<_> = (self.generators.iter())
            .map(|generator| {
                generator.substitute(&|at| (at < v).then(|| (Operator::variable(at), along(at))))
            })
            .collect();
        generators.push(Operator::one() - Operator::variable(v) * Operator::from(f.clone()));
        Ok(self.with_generators(
            Self {
                variables,
                generators,
            }
            .integrate(v, budget)?
            .generators,
        ))
    }
}

fn anonymous(count: usize) -> Result<Variables> {
    Variables::new((0..count).map(|at| format!("x{at}")))
}
