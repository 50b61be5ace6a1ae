//! Seeded random polynomials and operators.

use holonomic::{Monomial, Operator, Polynomial, Rational, RationalFunction};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

pub(crate) fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub(crate) fn number() -> impl Strategy<Value = Rational> + Clone {
    (-9..=9_i32, 1..=3_u8).prop_map(|(top, bottom)| Rational::from_parts(top.into(), bottom.into()))
}

/// In three variables.
pub(crate) fn polynomial() -> impl Strategy<Value = Polynomial> {
    let term = ([0..3_u32, 0..3, 0..3], number())
        .prop_map(|(powers, number)| (Monomial::new(&powers, &[]), number));
    prop::collection::vec(term, 0..5).prop_map(Polynomial::from_terms)
}

pub(crate) fn function() -> impl Strategy<Value = RationalFunction> {
    (polynomial(), polynomial()).prop_filter_map("zero denominator", |(top, bottom)| {
        RationalFunction::new(top, bottom)
    })
}

/// In two variables, with each exponent below `bound`.
pub(crate) fn operator(bound: u32) -> impl Strategy<Value = Operator> {
    let term = ([0..bound, 0..bound], [0..bound, 0..bound], number())
        .prop_map(|(powers, orders, number)| (Monomial::new(&powers, &orders), number));
    prop::collection::vec(term, 0..4).prop_map(Operator::from_terms)
}
