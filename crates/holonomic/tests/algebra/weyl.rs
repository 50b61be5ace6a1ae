use holonomic::{Operator, RationalFunction};
use proptest::prelude::*;

use crate::random::{config, operator, polynomial};

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn the_product_is_associative_and_distributive(a in operator(4), b in operator(4), c in operator(4)) {
        prop_assert_eq!((&a * &b) * &c, &a * (&b * &c));
        prop_assert_eq!(&a * (&b + &c), &a * &b + &a * &c);
        prop_assert_eq!((&a + &b) * &c, &a * &c + &b * &c);
    }

    #[test]
    fn a_product_acts_as_its_factors_do_in_turn(a in operator(3), b in operator(3), top in polynomial()) {
        let pole = RationalFunction::variable(0) + RationalFunction::variable(1).pow(2);
        let function = RationalFunction::from(top) / pole;
        prop_assert_eq!((&a * &b).apply(&function), a.apply(&b.apply(&function)));
    }

    #[test]
    fn the_bracket_is_the_commutator(a in operator(4), b in operator(4)) {
        prop_assert_eq!(a.bracket(&b), &a * &b - &b * &a);
    }

    #[test]
    fn the_fourier_transform_is_an_automorphism(a in operator(3), b in operator(3)) {
        prop_assert_eq!((&a * &b).fourier(0), a.fourier(0) * b.fourier(0));
        prop_assert_eq!(a.fourier(1).inverse_fourier(1), a);
    }

    #[test]
    fn the_adjoint_reverses_products(a in operator(3), b in operator(3)) {
        prop_assert_eq!((&a * &b).adjoint(), b.adjoint() * a.adjoint());
    }
}

#[test]
fn only_a_variable_and_its_own_derivation_fail_to_commute() {
    assert_eq!(
        Operator::derivation(14).bracket(&Operator::variable(14)),
        Operator::one()
    );
    assert!(
        Operator::derivation(0)
            .bracket(&Operator::variable(1))
            .is_zero()
    );
    assert_eq!(Operator::derivation(3).adjoint(), -Operator::derivation(3));
}
