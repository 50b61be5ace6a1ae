//! The criteria that end a proof, with the reason why each is enough.

use holonomic::{Monomial, Operator, Polynomial, Rational};
use serde::{Deserialize, Serialize};

use crate::algebra::Work;
use crate::{EstimationAlgebra, Verdict};

/// A property of the results of some steps, which are given by their numbers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Criterion {
    /// The basis is independent, and spans the generators and its own brackets with them. By Jacobi's
    /// identity it spans the algebra.
    Closed { basis: Vec<usize> },
    /// The quadratics span all operators of degree 2 or less, and `higher` has a higher degree.
    ///
    /// The quadratics act as sp(2n), under which the symmetrised monomials of each degree form an
    /// irreducible space, no two alike. So the algebra holds a whole such space of degree 3 or more.
    /// Brackets with x and ∂ lower the degree to 3, and [x²∂, xᵏ] = k xᵏ⁺¹ raises it to any other.
    AllQuadratics {
        quadratics: Vec<usize>,
        higher: usize,
    },
    /// [`squares_grow`] holds for the function.
    GrowingSquares { function: usize },
    /// Each state and its derivation have a weight. Every pair's sum is positive, one pair's is less
    /// than all others, and for that state [`brackets_never_vanish`] holds of the two heaviest terms.
    ///
    /// Each term of a bracket is a product of two terms less at least one pair. So the bracket has
    /// one heaviest term too, unless its coefficient is 0: that of the two heaviest, less the lightest pair.
    HeaviestTerms {
        operator: usize,
        operand: usize,
        weights: Vec<[i64; 2]>,
    },
    /// Each state has a weight, and its derivation the opposite one. The operator's heaviest part has a
    /// positive weight, and [`linear_brackets_never_vanish`] holds of the two heaviest parts.
    ///
    /// Weights add in a bracket. So each bracket with the operator is heavier than the one before.
    HeaviestParts {
        operator: usize,
        operand: usize,
        weights: Vec<i32>,
    },
    /// Each link of the chain is the bracket of the operator with the one before. The links are
    /// independent, yet Σ coefficient · link = 0, for polynomials in derivations s that commute with
    /// the algebra.
    ///
    /// In a finite algebra a real polynomial in the bracket would kill the first link. The least
    /// such polynomial over ℝ(s) divides it, so is real as well, and would make the links dependent.
    Relation {
        operator: usize,
        chain: Vec<usize>,
        coefficients: Vec<String>,
    },
}

impl Criterion {
    pub(crate) fn verdict(&self) -> Verdict {
        match self {
            Self::Closed { .. } => Verdict::Finite,
            Self::AllQuadratics { .. } => Verdict::Weyl,
            _ => Verdict::Infinite,
        }
    }

    pub(crate) fn premises(&mut self) -> Vec<&mut usize> {
        match self {
            Self::Closed { basis } => basis.iter_mut().collect(),
            Self::AllQuadratics { quadratics, higher } => {
                quadratics.iter_mut().chain([higher]).collect()
            }
            Self::GrowingSquares { function } => vec![function],
            Self::HeaviestTerms {
                operator, operand, ..
            }
            | Self::HeaviestParts {
                operator, operand, ..
            } => vec![operator, operand],
            Self::Relation {
                operator, chain, ..
            } => chain.iter_mut().chain([operator]).collect(),
        }
    }
}

/// The number of monomials of degree 2 or less.
pub(crate) fn quadratic_count(states: usize) -> usize {
    (states + 1) * (2 * states + 1)
}

/// Whether `element` is a function φ from which φ ↦ [[A, φ], φ] raises the degree for ever.
///
/// With independent noises that is Σ gᵢ² (∂ᵢφ)². If the top forms of all gᵢ² are positive at one point
/// they cannot cancel, and the degree d becomes at least 2(d − 1) plus the least degree of a gᵢ².
pub(crate) fn squares_grow(algebra: &EstimationAlgebra, element: &Operator) -> bool {
    if element.as_polynomial().is_none() || element.degree() == 0 {
        return false;
    }
    let states = algebra.states();
    let point: Vec<Rational> = (0..states).map(|at| (3 * at * at + 2).into()).collect();
    let is_positive_at_top = |square: &Polynomial| {
        let top = (square.terms()).filter(|(monomial, _)| monomial.degree() == square.degree());
        Polynomial::from_terms(top).evaluate(&point) > Rational::ZERO
    };
    let mut noises = algebra.generators()[0].by_derivation();
    noises.retain(|(derivations, _)| derivations.degree() >= 2);
    noises.len() == states
        && noises.iter().all(|(derivations, square)| {
            (0..states).any(|at| *derivations == Monomial::ONE.with_order(at, 2))
                && element.degree() + square.degree() > 2
                && is_positive_at_top(square)
        })
}

/// The monomial that is heavier than all others, if there is one.
pub(crate) fn heaviest_term(monomials: &[Monomial], weights: &[[i64; 2]]) -> Option<Monomial> {
    let (mut most, mut heaviest) = (i128::MIN, None);
    for monomial in monomials {
        let parts = weights
            .iter()
            .enumerate()
            .map(|(at, &[state, derivation])| {
                i128::from(state) * i128::from(monomial.power(at))
                    + i128::from(derivation) * i128::from(monomial.order(at))
            });
        let weight: i128 = parts.sum();
        if weight >= most {
            (most, heaviest) = (weight, (weight > most).then_some(*monomial));
        }
    }
    heaviest
}

/// Whether the terms q · (p / x∂)ᵏ, for one state's x and ∂, all differ and none has the coefficient 0.
///
/// With xᵃ∂ᵇ in p and xᶜ∂ᵈ in q, bracket number k + 1 multiplies the coefficient by bc − ad + k(a − b).
pub(crate) fn brackets_never_vanish(p: &Monomial, q: &Monomial, state: usize) -> bool {
    let [a, b, c, d] = [
        p.power(state),
        p.order(state),
        q.power(state),
        q.order(state),
    ]
    .map(i64::from);
    let (first, change) = (b * c - a * d, a - b);
    let vanishes = first == 0 || (first * change < 0 && first % change == 0);
    a > 0 && b > 0 && p.degree() > 2 && !vanishes
}

/// The greatest weight of a term, and the terms that have it. A derivation weighs minus what its state does.
pub(crate) fn heaviest_part(operator: &Operator, weights: &[i32]) -> Option<(i64, Operator)> {
    let weigh = |monomial: Monomial| -> i64 {
        let excess = |at| i64::from(monomial.power(at)) - i64::from(monomial.order(at));
        let parts = weights.iter().enumerate();
        parts
            .map(|(at, &weight)| i64::from(weight) * excess(at))
            .sum()
    };
    let most = operator.terms().map(|term| weigh(term.0)).max()?;
    let terms = operator.terms().filter(|term| weigh(term.0) == most);
    Some((most, Operator::from_terms(terms)))
}

/// Whether none of q, [p, q], [p, [p, q]], … is 0, for a reason of linear algebra.
///
/// A state that occurs without its derivation, or the reverse, acts as a number. If p is quadratic in
/// the other m states and their derivations, and q affine, the bracket with p is a linear map of a space
/// of dimension 2m + 1. What that many brackets do not kill, none do.
pub(crate) fn linear_brackets_never_vanish(
    [p, q]: [&Operator; 2],
    states: usize,
    work: &mut Work,
) -> Option<bool> {
    let monomials = || p.terms().chain(q.terms()).map(|term| term.0);
    let has_both = |&at: &usize| {
        monomials().any(|it| it.power(at) > 0) && monomials().any(|it| it.order(at) > 0)
    };
    let moving: Vec<_> = (0..states).filter(has_both).collect();
    let degree =
        |it: Monomial| -> u32 { moving.iter().map(|&at| it.power(at) + it.order(at)).sum() };
    if p.terms().any(|term| degree(term.0) > 2) || q.terms().any(|term| degree(term.0) > 1) {
        return Some(false);
    }
    let last = (0..=2 * moving.len()).try_fold(q.clone(), |link, _| work.bracket(p, &link))?;
    Some(!last.is_zero())
}
