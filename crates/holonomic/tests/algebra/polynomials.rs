use holonomic::{Polynomial, Rational, Variables};
use proptest::prelude::*;

use crate::random::{config, function, number, polynomial};

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn evaluation_respects_arithmetic(a in polynomial(), b in polynomial(), point in [number(), number(), number()]) {
        let (x, y) = (a.evaluate(&point), b.evaluate(&point));
        prop_assert_eq!((&a * &b).evaluate(&point), &x * &y);
        prop_assert_eq!((&a - &b).evaluate(&point), &x - &y);
        prop_assert_eq!(a.substitute(0, &b).evaluate(&point), a.evaluate(&[y, point[1].clone(), point[2].clone()]));
    }

    #[test]
    fn a_planted_factor_is_found(a in polynomial(), b in polynomial(), common in polynomial()) {
        prop_assume!(!(a.is_zero() || b.is_zero() || common.is_zero()));
        let (left, right) = (&a * &common, &b * &common);
        let gcd = left.gcd(&right);
        prop_assert!(left.divide(&gcd).is_some() && right.divide(&gcd).is_some());
        prop_assert_eq!(gcd, (a.gcd(&b) * &common).primitive().1);
        prop_assert_eq!((&left * &common).squarefree(), left.squarefree());
    }

    #[test]
    fn rational_functions_form_a_differential_field(a in function(), b in function(), c in function()) {
        prop_assert_eq!((&a + &b) * &c, &a * &c + &b * &c);
        prop_assert_eq!(&a + &b - &b, a.clone());
        prop_assert_eq!((&a * &b).derivative(1), a.derivative(1) * &b + &a * b.derivative(1));
        if !b.is_zero() {
            prop_assert_eq!(&a / &b * &b, a);
        }
    }

    #[test]
    fn planted_roots_are_found(mut roots in prop::collection::vec(number(), 0..6)) {
        let x = Polynomial::variable(2);
        let irrational = (x.pow(2) - Polynomial::constant(2)) * (x.pow(2) + Polynomial::one());
        let product = roots.iter().fold(irrational, |all, root| all * (&x - Polynomial::constant(root.clone())));
        roots.sort();
        prop_assert_eq!(product.rational_roots(), Some(roots.clone()));
        roots.dedup();
        prop_assert_eq!(product.real_root_count(), Some(roots.len() + 2));
    }
}

#[test]
fn division_refuses_a_remainder() {
    let variables = Variables::new(["x", "y"]).unwrap();
    let parse = |text| variables.parse_polynomial(text).unwrap();
    assert_eq!(
        parse("x^2 - y^2").divide(&parse("2*x + 2*y")),
        Some(parse("x/2 - y/2"))
    );
    assert_eq!(parse("x^2 + y^2").divide(&parse("x + y")), None);
    assert_eq!(parse("x").divide(&Polynomial::zero()), None);
    assert_eq!(parse("x*y").rational_roots(), None::<Vec<Rational>>);
}
