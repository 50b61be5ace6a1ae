//! Polynomials of symbols whose terms each carry an order of smallness.

use std::collections::BTreeMap;

use numerics::Monomials;

use super::program::{Product, Recorder, Symbol};

#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    pub order: usize,
    pub monomial: usize,
    pub symbol: Symbol,
}

/// Terms by rising order. None has a degree above its order plus 2.
pub(super) type Graded = Vec<Term>;

/// A polynomial in some of the variables, by monomial, whose coefficients are [`Graded`].
pub(super) type Nested = BTreeMap<usize, Graded>;

/// Terms yet to be collected.
#[derive(Default)]
pub(super) struct Sum(Vec<([u32; 2], Product)>);

impl Sum {
    pub(crate) fn push(&mut self, order: usize, monomial: usize, product: Product) {
        self.0.push(([order as u32, monomial as u32], product));
    }

    pub(crate) fn add(&mut self, terms: &[Term], factor: Symbol) {
        for term in terms {
            self.push(term.order, term.monomial, term.symbol.times(factor));
        }
    }
}

/// Records operations on [`Graded`] polynomials, dropping every order above `order`.
pub(super) struct Algebra<'a> {
    pub recorder: Recorder,
    monomials: &'a Monomials,
    order: usize,
    /// For each monomial, each variable that divides it, in rising order, with the quotient.
    quotients: Vec<Vec<(usize, usize)>>,
}

impl<'a> Algebra<'a> {
    pub(crate) fn new(monomials: &'a Monomials, order: usize) -> Self {
        let mut quotients = vec![Vec::new(); monomials.count()];
        for variable in 0..monomials.variables() {
            for (quotient, &product) in monomials.products(1 + variable).iter().enumerate() {
                quotients[product as usize].push((variable, quotient));
            }
        }
        Self {
            recorder: Recorder::new(),
            monomials,
            order,
            quotients,
        }
    }

    pub(crate) fn collect(&mut self, Sum(mut products): Sum) -> Graded {
        products.sort_unstable_by_key(|(key, product)| (*key, product.registers));
        let groups = products.chunk_by(|a, b| a.0 == b.0);
        let terms = groups.map(|group| Term {
            order: group[0].0[0] as usize,
            monomial: group[0].0[1] as usize,
            symbol: self.recorder.sum(group.iter().map(|(_, product)| *product)),
        });
        terms.collect()
    }

    pub(crate) fn total<'t>(&mut self, parts: impl IntoIterator<Item = &'t Graded>) -> Graded {
        let mut sum = Sum::default();
        parts
            .into_iter()
            .for_each(|part| sum.add(part, Symbol::ONE));
        self.collect(sum)
    }

    pub(crate) fn add_product(&self, sum: &mut Sum, left: &[Term], right: &[Term]) {
        for a in left {
            let products = self.monomials.products(a.monomial);
            for b in right.iter().take_while(|b| a.order + b.order <= self.order) {
                let monomial = products[b.monomial] as usize;
                sum.push(a.order + b.order, monomial, a.symbol.times(b.symbol));
            }
        }
    }

    fn derivative(&self, terms: &[Term], variable: usize) -> Graded {
        let lower = |term: &Term| {
            let quotients = &self.quotients[term.monomial];
            let &(_, monomial) = quotients.iter().find(|(divisor, _)| *divisor == variable)?;
            let power = self.monomials.exponents(term.monomial)[variable];
            Some(Term {
                order: term.order,
                monomial,
                symbol: term.symbol.scaled(power.into()),
            })
        };
        terms.iter().filter_map(lower).collect()
    }

    pub(crate) fn gradient(&self, terms: &[Term]) -> Vec<Graded> {
        let variables = 0..self.monomials.variables();
        variables
            .map(|variable| self.derivative(terms, variable))
            .collect()
    }

    /// Horner's rule in many variables. `step(self, sum, monomial, variable, inner)` adds to `sum` the
    /// action of `variable` on `inner`, which gathers all terms that start with `monomial`.
    fn horner(
        &mut self,
        mut pending: BTreeMap<usize, Sum>,
        mut step: impl FnMut(&Self, &mut Sum, usize, usize, Graded),
    ) -> Graded {
        while let Some((monomial, sum)) = pending.pop_last() {
            let inner = self.collect(sum);
            let Some(&(variable, parent)) = self.quotients[monomial].last() else {
                return inner;
            };
            step(
                self,
                pending.entry(parent).or_default(),
                monomial,
                variable,
                inner,
            );
        }
        Vec::new()
    }

    /// Replaces each variable by its image, which is of order 0 and degree 1.
    pub(crate) fn substitute(&mut self, terms: &[Term], images: &[Graded]) -> Graded {
        let mut pending = BTreeMap::<usize, Sum>::new();
        for term in terms {
            let sum = pending.entry(term.monomial).or_default();
            sum.push(term.order, 0, term.symbol.times(Symbol::ONE));
        }
        self.horner(pending, |algebra, sum, _, variable, inner| {
            algebra.add_product(sum, &images[variable], &inner);
        })
    }

    /// E[V(z) exp(θ·z)] / E[exp(θ·z)], for z with the cumulant generating function C(θ).
    ///
    /// Under that weight, zᵢ acts as the operator ∂ᵢ + ∂ᵢC. C is a power series in a further parameter s,
    /// given by the `gradients` of its coefficients, and the result is the last coefficient that they
    /// determine. `earlier` carries the work on the lower ones.
    pub(crate) fn tilted_mean(
        &mut self,
        potential: &Nested,
        gradients: &[Vec<Graded>],
        earlier: &mut BTreeMap<usize, Vec<Graded>>,
    ) -> Graded {
        let mut pending = BTreeMap::<usize, Sum>::new();
        for (&monomial, coefficient) in potential {
            let sum = pending.entry(monomial).or_default();
            if gradients.len() == 1 {
                sum.add(coefficient, Symbol::ONE);
            }
        }
        self.horner(pending, |algebra, sum, monomial, variable, inner| {
            sum.add(&algebra.derivative(&inner, variable), Symbol::ONE);
            let powers = earlier.entry(monomial).or_default();
            powers.push(inner);
            for (gradient, inner) in gradients.iter().zip(powers.iter().rev()) {
                algebra.add_product(sum, inner, &gradient[variable]);
            }
        })
    }

    /// log E exp(θ·z + V(z)), where `cumulants` is the same without V, and V is of order 1 or more.
    ///
    /// With sV in place of V, the derivative in s is the tilted mean of V. So each power of s follows
    /// from the lower ones, and no degree ever passes the order plus 2.
    pub(crate) fn reweigh(&mut self, cumulants: Graded, potential: &Nested) -> Graded {
        let (mut powers, mut gradients, mut earlier) =
            (vec![cumulants], Vec::new(), BTreeMap::new());
        for power in 1..=self.order {
            gradients.push(self.gradient(&powers[power - 1]));
            let rate = self.tilted_mean(potential, &gradients, &mut earlier);
            powers.push(scaled(rate, 1.0 / power as f64));
        }
        self.total(&powers)
    }

    /// log E exp W(θ + w), for a normal w whose `covariance` may be negative, and W of order 1 or more.
    ///
    /// With s times that covariance, exp W solves the heat equation in s, whose power series ends.
    pub(crate) fn blur(
        &mut self,
        terms: Graded,
        covariance: impl Fn(usize, usize) -> Symbol,
    ) -> Graded {
        let (mut powers, mut gradients, mut fluxes) = (vec![terms], Vec::new(), Vec::new());
        for power in 1..=3 * self.order / 2 {
            let gradient = self.gradient(&powers[power - 1]);
            let mut rate = Sum::default();
            let mut flux = Vec::new();
            for i in 0..gradient.len() {
                let mut sum = Sum::default();
                for (j, slope) in gradient.iter().enumerate() {
                    sum.add(slope, covariance(i, j));
                }
                flux.push(self.collect(sum));
                rate.add(&self.derivative(&flux[i], i), Symbol::ONE);
            }
            gradients.push(gradient);
            fluxes.push(flux);
            for (gradient, flux) in gradients.iter().zip(fluxes.iter().rev()) {
                for (slope, flow) in gradient.iter().zip(flux) {
                    self.add_product(&mut rate, slope, flow);
                }
            }
            powers.push(scaled(self.collect(rate), 0.5 / power as f64));
        }
        self.total(&powers)
    }
}

fn scaled(mut terms: Graded, factor: f64) -> Graded {
    terms
        .iter_mut()
        .for_each(|term| term.symbol = term.symbol.scaled(factor));
    terms
}
