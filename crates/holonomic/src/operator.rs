//! The Weyl algebra: differential operators with polynomial coefficients.

use std::ops::{Add, Mul, Neg, Sub};

use dashu_int::IBig;

use crate::macros::forward_to_references;
use crate::monomial::HOMOGENISER;
use crate::{MAX_VARIABLES, Monomial, Polynomial, Rational, RationalFunction};

/// An element of the Weyl algebra, in which `∂ᵢ xᵢ = xᵢ ∂ᵢ + 1`. The product `*` is composition.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Operator(
    /// The terms with the variables on the left, as a commutative polynomial.
    pub(crate) Polynomial,
);

impl Operator {
    /// The operator 0.
    pub fn zero() -> Self {
        Self(Polynomial::zero())
    }

    /// The identity.
    pub fn one() -> Self {
        Self(Polynomial::one())
    }

    /// Multiplication by a number.
    pub fn constant(value: impl Into<Rational>) -> Self {
        Self(Polynomial::constant(value))
    }

    /// Multiplication by a variable.
    pub fn variable(variable: usize) -> Self {
        Self(Polynomial::variable(variable))
    }

    /// The partial derivative in a variable.
    pub fn derivation(variable: usize) -> Self {
        Self::term(Monomial::ONE.with_order(variable, 1), Rational::ONE)
    }

    /// One term.
    pub fn term(monomial: Monomial, coefficient: Rational) -> Self {
        Self(Polynomial::term(monomial, coefficient))
    }

    /// The sum of terms, in any order.
    pub fn from_terms(terms: impl IntoIterator<Item = (Monomial, Rational)>) -> Self {
        Self(Polynomial::from_terms(terms))
    }

    /// The terms, largest monomial first.
    pub fn terms(&self) -> impl ExactSizeIterator<Item = (Monomial, Rational)> + '_ {
        self.0.terms()
    }

    /// The coefficient of a monomial.
    pub fn coefficient(&self, monomial: &Monomial) -> Rational {
        self.0.coefficient(monomial)
    }

    /// Each product of derivations that occurs, largest first, with the polynomial on its left.
    pub fn by_derivation(&self) -> Vec<(Monomial, Polynomial)> {
        let mut groups = std::collections::BTreeMap::<Monomial, Vec<_>>::new();
        for (monomial, coefficient) in &self.0.terms {
            let (variables, derivations) = monomial.split();
            groups
                .entry(derivations)
                .or_default()
                .push((variables, coefficient.clone()));
        }
        let polynomial = |terms| Polynomial::collect(terms, self.0.denominator.clone());
        groups
            .into_iter()
            .rev()
            .map(|(derivations, terms)| (derivations, polynomial(terms)))
            .collect()
    }

    /// Whether this is 0.
    pub fn is_zero(&self) -> bool {
        self.0.is_zero()
    }

    /// The polynomial that this multiplies by, if it holds no derivation.
    pub fn as_polynomial(&self) -> Option<&Polynomial> {
        (self.order() == 0).then_some(&self.0)
    }

    /// The degree in variables and derivations together, which is 0 for the operator 0.
    pub fn degree(&self) -> u32 {
        self.0.degree()
    }

    /// The degree in the derivations.
    pub fn order(&self) -> u32 {
        self.0
            .terms
            .iter()
            .map(|(monomial, _)| monomial.total_order())
            .max()
            .unwrap_or(0)
    }

    /// The product with a number.
    #[must_use]
    pub fn scale(&self, factor: &Rational) -> Self {
        Self(self.0.scale(factor))
    }

    /// The constant factor, and the rest: coprime whole coefficients, the leading one positive.
    pub fn primitive(&self) -> (Rational, Self) {
        let (factor, rest) = self.0.primitive();
        (factor, Self(rest))
    }

    /// A power.
    #[must_use]
    pub fn pow(&self, exponent: u32) -> Self {
        (0..exponent).fold(Self::one(), |power, _| power * self)
    }

    /// The commutator `self · other − other · self`.
    #[must_use]
    pub fn bracket(&self, other: &Self) -> Self {
        // The commutative parts of the two products cancel, so they are never formed.
        self.product(other, true) - other.product(self, true)
    }

    /// The formal adjoint: each product reversed, and each derivation negated.
    #[must_use]
    pub fn adjoint(&self) -> Self {
        let reversed = self
            .by_derivation()
            .into_iter()
            .map(|(derivations, coefficient)| {
                let sign = if derivations.degree() % 2 == 0 { 1 } else { -1 };
                Self::term(derivations, sign.into()) * Self(coefficient)
            });
        reversed.sum()
    }

    /// The result of acting on a function.
    pub fn apply(&self, function: &RationalFunction) -> RationalFunction {
        self.apply_with(function, &|function, variable| {
            function.derivative(variable)
        })
    }

    /// The action in which a derivation is `differentiate`.
    pub(crate) fn apply_with(
        &self,
        function: &RationalFunction,
        differentiate: &dyn Fn(&RationalFunction, usize) -> RationalFunction,
    ) -> RationalFunction {
        let terms = self
            .by_derivation()
            .into_iter()
            .map(|(derivations, coefficient)| {
                let derivative = (0..MAX_VARIABLES)
                    .flat_map(|variable| {
                        std::iter::repeat_n(variable, derivations.order(variable) as usize)
                    })
                    .fold(function.clone(), |so_far, variable| {
                        differentiate(&so_far, variable)
                    });
                derivative * RationalFunction::from(coefficient)
            });
        terms.sum()
    }

    /// The image under the homomorphism that sends the variable `i` and its derivation to the pair
    /// `images(i)`, or keeps both if that is `None`. The images must obey the algebra's relations.
    #[must_use]
    pub fn substitute(&self, images: &dyn Fn(usize) -> Option<(Self, Self)>) -> Self {
        let changed: Vec<_> = (0..MAX_VARIABLES)
            .filter_map(|at| Some((at, images(at)?)))
            .collect();
        let terms = self.terms().map(|(monomial, coefficient)| {
            let kept = changed.iter().fold(monomial, |kept, (at, _)| {
                kept.with_power(*at, 0).with_order(*at, 0)
            });
            let (variables, derivations) = kept.split();
            let mut image = Self::term(variables, coefficient);
            for (at, (variable, _)) in &changed {
                image = (0..monomial.power(*at)).fold(image, |image, _| image * variable);
            }
            for (at, (_, derivation)) in &changed {
                image = (0..monomial.order(*at)).fold(image, |image, _| image * derivation);
            }
            image * Self::term(derivations, Rational::ONE)
        });
        Self::from_terms(terms.flat_map(|image| image.terms().collect::<Vec<_>>()))
    }

    /// The Fourier transform in one variable: `x → ∂ξ` and `∂x → −ξ`, where ξ takes the index of x.
    /// If this operator kills `f`, the transform kills `∫ exp(ξx) f dx`.
    #[must_use]
    pub fn fourier(&self, variable: usize) -> Self {
        self.substitute(&|at| (at == variable).then(|| (Self::derivation(at), -Self::variable(at))))
    }

    /// The inverse of [`fourier`](Self::fourier): `x → −∂ξ` and `∂x → ξ`.
    #[must_use]
    pub fn inverse_fourier(&self, variable: usize) -> Self {
        self.substitute(&|at| (at == variable).then(|| (-Self::derivation(at), Self::variable(at))))
    }

    /// This operator with each variable `i` that occurs replaced by the variable `target(i)`.
    /// Distinct variables must stay distinct.
    #[must_use]
    pub fn rename(&self, target: &dyn Fn(usize) -> usize) -> Self {
        Self(self.0.rename(target))
    }

    fn product(&self, other: &Self, corrections_only: bool) -> Self {
        let mut terms = Vec::new();
        let mut merge_at = 1 << 16;
        for (left, a) in &self.0.terms {
            let differentiated = differentiated_by(left);
            for (right, b) in &other.0.terms {
                let first = terms.len();
                terms.push((left.times(right), a * b));
                reorder(left, right, &differentiated, false, &mut terms);
                if corrections_only {
                    terms.swap_remove(first);
                }
            }
            if terms.len() > merge_at {
                terms = Polynomial::collect(terms, 1_u8.into()).terms;
                merge_at = merge_at.max(2 * terms.len());
            }
        }
        Self(Polynomial::collect(
            terms,
            &self.0.denominator * &other.0.denominator,
        ))
    }
}

/// The variables whose derivations occur.
pub(crate) fn differentiated_by(monomial: &Monomial) -> Vec<usize> {
    (0..MAX_VARIABLES)
        .filter(|&variable| monomial.order(variable) > 0)
        .collect()
}

/// Given the commutative product of `left` and `right` as the last of `terms`, appends the rest of
/// their product: `∂^a x^b = Σ_j C(a,j) C(b,j) j! x^(b−j) ∂^(a−j)`, times `η^(2j)` if `homogeneous`.
pub(crate) fn reorder(
    left: &Monomial,
    right: &Monomial,
    differentiated: &[usize],
    homogeneous: bool,
    terms: &mut Vec<(Monomial, IBig)>,
) {
    let first = terms.len() - 1;
    for &variable in differentiated {
        let (a, b) = (left.order(variable), right.power(variable));
        if b == 0 {
            continue;
        }
        let pair = Monomial::ONE
            .with_power(variable, 1)
            .with_order(variable, 1);
        let filler = Monomial::ONE.with_slot(HOMOGENISER, if homogeneous { 2 } else { 0 });
        for source in first..terms.len() {
            let (mut monomial, mut coefficient) = terms[source].clone();
            for j in 0..a.min(b) {
                monomial = monomial.over(&pair).times(&filler);
                coefficient = coefficient * ((a - j) * (b - j)) / IBig::from(j + 1);
                terms.push((monomial, coefficient.clone()));
            }
        }
    }
}

impl From<Polynomial> for Operator {
    fn from(polynomial: Polynomial) -> Self {
        Self(polynomial)
    }
}

impl Add for &Operator {
    type Output = Operator;
    fn add(self, other: Self) -> Operator {
        Operator(&self.0 + &other.0)
    }
}

impl Sub for &Operator {
    type Output = Operator;
    fn sub(self, other: Self) -> Operator {
        Operator(&self.0 - &other.0)
    }
}

impl Neg for &Operator {
    type Output = Operator;
    fn neg(self) -> Operator {
        Operator(-&self.0)
    }
}

impl Mul for &Operator {
    type Output = Operator;
    fn mul(self, other: Self) -> Operator {
        self.product(other, false)
    }
}

forward_to_references!(Operator: Add add, Sub sub, Mul mul);
