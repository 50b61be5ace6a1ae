//! Vectors of operators, sorted for division, over the integers or the polynomials.

use std::cmp::Ordering;

use dashu_int::ops::{BitTest, Gcd, UnsignedAbs};
use dashu_int::{IBig, UBig};

use crate::operator::{differentiated_by, reorder};
use crate::polynomial::gcd_of_all;
use crate::{Monomial, Operator, Polynomial, Rational};

/// How monomials compare within one component.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Order {
    /// By degree, then reverse lexicographically.
    Degree,
    /// In the homogenised algebra: by degree, by this variable's [`weight`], then as above.
    Weighted(usize),
}

/// The weight that gives a variable −1 and its derivation 1.
pub(crate) fn weight(monomial: &Monomial, variable: usize) -> i32 {
    monomial.order(variable) as i32 - monomial.power(variable) as i32
}

/// A monomial in a component. Components compare first, so the higher ones are eliminated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub component: u16,
    degree: u16,
    weight: i32,
    pub monomial: Monomial,
}

impl Order {
    pub(crate) fn position(self, component: u16, monomial: Monomial) -> Position {
        let weight = match self {
            Self::Degree => 0,
            Self::Weighted(variable) => weight(&monomial, variable),
        };
        Position {
            component,
            degree: monomial.degree() as u16,
            weight,
            monomial,
        }
    }
}

impl Position {
    pub(crate) fn divides(&self, other: &Self) -> bool {
        self.component == other.component && self.monomial.divides(&other.monomial)
    }
}

/// A ring of coefficients. Division never leaves it: the dividend is scaled instead.
pub(crate) trait Coefficient: Clone + Default + PartialEq {
    /// Whether products grow so fast that size should steer a computation.
    const SWELLS: bool;
    fn one() -> Self;
    fn times(&self, other: &Self) -> Self;
    fn minus(&self, other: &Self) -> Self;
    fn plus(&self, other: &Self) -> Self;
    /// Both, less their common factor.
    fn coprime(&self, other: &Self) -> (Self, Self);
    fn remove_content(terms: &mut [(Position, Self)]);
    fn bytes(&self) -> usize;
    /// The terms of `left · element`, in any order.
    fn shifted(left: &Monomial, element: &Element<Self>, order: Order) -> Vec<(Position, Self)>;
}

/// Terms, largest first, none zero.
#[derive(Clone, Debug, Default)]
pub(crate) struct Element<C>(pub Vec<(Position, C)>);

impl<C: Coefficient> Element<C> {
    pub(crate) fn new(mut terms: Vec<(Position, C)>) -> Self {
        terms.sort_by(|(a, _), (b, _)| b.cmp(a));
        terms.dedup_by(|(position, coefficient), (kept, total)| {
            let same = position == kept;
            if same {
                *total = total.plus(coefficient);
            }
            same
        });
        let zero = C::default();
        terms.retain(|(_, coefficient)| *coefficient != zero);
        Self(terms)
    }

    pub(crate) fn leading(&self) -> Position {
        self.0[0].0
    }

    pub(crate) fn degree(&self) -> u32 {
        self.0
            .iter()
            .map(|(position, _)| position.monomial.degree())
            .max()
            .unwrap_or(0)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0
            .iter()
            .map(|(_, coefficient)| size_of::<Position>() + coefficient.bytes())
            .sum()
    }

    pub(crate) fn shifted(&self, left: &Monomial, order: Order) -> Self {
        Self::new(C::shifted(left, self, order))
    }

    /// Cancels the term at `at` against the leading term of `other`, which has the same position.
    pub(crate) fn cancel(&mut self, at: usize, other: &Self) {
        let (own_scale, other_scale) = other.0[0].1.coprime(&self.0[at].1);
        let (zero, unscaled) = (C::default(), own_scale == C::one());
        let opposite = zero.minus(&other_scale);
        let mut terms = Vec::with_capacity(self.0.len() + other.0.len());
        let mut others = other.0.iter().peekable();
        for (position, own) in self.0.drain(..) {
            let mut total = if unscaled { own } else { own.times(&own_scale) };
            while let Some((next, coefficient)) = others.next_if(|(next, _)| *next >= position) {
                let term = coefficient.times(&opposite);
                match next.cmp(&position) {
                    Ordering::Equal => total = total.plus(&term),
                    _ => terms.push((*next, term)),
                }
            }
            if total != zero {
                terms.push((position, total));
            }
        }
        terms.extend(
            others.map(|(position, coefficient)| (*position, coefficient.times(&opposite))),
        );
        self.0 = terms;
    }
}

impl Element<IBig> {
    /// The vector with these operators in these components, times a common denominator.
    pub(crate) fn from_operators(parts: &[(u16, &Operator)]) -> Self {
        let common: UBig = parts
            .iter()
            .map(|(_, operator)| &operator.0.denominator)
            .product();
        let terms = parts.iter().flat_map(|&(component, operator)| {
            let scale = &common / &operator.0.denominator;
            (operator.0.terms.iter()).map(move |(monomial, own)| {
                (Order::Degree.position(component, *monomial), own * &scale)
            })
        });
        Self::new(terms.collect())
    }

    pub(crate) fn component(&self, component: u16) -> Operator {
        let terms = self
            .0
            .iter()
            .filter(|(position, _)| position.component == component);
        let terms = terms.map(|(position, coefficient)| (position.monomial, coefficient.clone()));
        Operator(Polynomial::collect(terms.collect(), UBig::ONE))
    }
}

/// Over the integers, a monomial holds both variables and derivations.
impl Coefficient for IBig {
    const SWELLS: bool = false;

    fn one() -> Self {
        Self::ONE
    }

    fn times(&self, other: &Self) -> Self {
        self * other
    }

    fn minus(&self, other: &Self) -> Self {
        self - other
    }

    fn plus(&self, other: &Self) -> Self {
        self + other
    }

    fn coprime(&self, other: &Self) -> (Self, Self) {
        let common = self.sign() * Self::from(self.gcd(other));
        (self / &common, other / &common)
    }

    fn remove_content(terms: &mut [(Position, Self)]) {
        let Some((_, leading)) = terms.first() else {
            return;
        };
        let mut common = leading.unsigned_abs();
        for (_, coefficient) in terms.iter() {
            if common.is_one() {
                break;
            }
            common = common.gcd(coefficient);
        }
        let common = leading.sign() * Self::from(common);
        if !common.is_one() {
            terms
                .iter_mut()
                .for_each(|(_, coefficient)| *coefficient /= &common);
        }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.bit_len() / 8
    }

    fn shifted(left: &Monomial, element: &Element<Self>, order: Order) -> Vec<(Position, Self)> {
        let differentiated = differentiated_by(left);
        let (mut terms, mut product) = (Vec::with_capacity(element.0.len()), Vec::new());
        for (right, coefficient) in &element.0 {
            product.push((left.times(&right.monomial), coefficient.clone()));
            reorder(
                left,
                &right.monomial,
                &differentiated,
                order != Order::Degree,
                &mut product,
            );
            terms.extend(
                product
                    .drain(..)
                    .map(|(monomial, own)| (order.position(right.component, monomial), own)),
            );
        }
        terms
    }
}

/// Over the polynomials, which stand for the rational functions, a monomial holds derivations only.
impl Coefficient for Polynomial {
    const SWELLS: bool = true;

    fn one() -> Self {
        Self::one()
    }

    fn times(&self, other: &Self) -> Self {
        self * other
    }

    fn minus(&self, other: &Self) -> Self {
        self - other
    }

    fn plus(&self, other: &Self) -> Self {
        self + other
    }

    fn coprime(&self, other: &Self) -> (Self, Self) {
        let common = self.gcd(other);
        let (factor, own) = self.without(&common).primitive();
        (own, other.without(&common).scale(&(Rational::ONE / factor)))
    }

    fn remove_content(terms: &mut [(Position, Self)]) {
        let Some((_, leading)) = terms.first() else {
            return;
        };
        let common = gcd_of_all(
            terms
                .iter()
                .map(|(_, coefficient)| coefficient.clone())
                .collect(),
        );
        let common = common.scale(&leading.primitive().0);
        terms
            .iter_mut()
            .for_each(|(_, coefficient)| *coefficient = coefficient.without(&common));
    }

    fn bytes(&self) -> usize {
        Self::bytes(self)
    }

    fn shifted(left: &Monomial, element: &Element<Self>, order: Order) -> Vec<(Position, Self)> {
        let mut product = element.clone();
        for variable in differentiated_by(left) {
            let derivation = Monomial::ONE.with_order(variable, 1);
            for _ in 0..left.order(variable) {
                let terms = product.0.into_iter().flat_map(|(position, coefficient)| {
                    let raised =
                        order.position(position.component, position.monomial.times(&derivation));
                    [
                        (position, coefficient.derivative(variable)),
                        (raised, coefficient),
                    ]
                });
                product = Element::new(terms.collect());
            }
        }
        product.0
    }
}
