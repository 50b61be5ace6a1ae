//! Verdicts and structure, on models whose algebra is known by hand.

use estimation_algebra::holonomic::{Operator, Rational, Variables};
use estimation_algebra::state_space::ErrorKind;
use estimation_algebra::{Decision, EstimationAlgebra, LieAlgebra, Verdict};

use crate::support::{algebra, diffusion, file};

fn decide(states: &[[&str; 2]], sensors: &[&str]) -> Decision {
    let algebra = algebra(states, sensors).unwrap().with_budget(300_000);
    let decision = algebra.decide();
    if let Some(certificate) = &decision.certificate {
        assert_eq!(certificate.check(&algebra), Ok(decision.verdict));
    }
    decision
}

#[test]
fn linear_models_have_their_known_structure() {
    let scalar = decide(&[["-x/2", "0.8"]], &["2*x"]).structure.unwrap();
    assert_eq!(scalar.growth(), [2, 3, 4]);
    assert_eq!(scalar.derived_series(), [4, 3, 1, 0]);
    assert_eq!(scalar.lower_central_series(), [4, 3]);
    assert_eq!(scalar.centre(), [Operator::one()]);
    let tracker = decide(&[["y", "0"], ["-0.1*y", "1"]], &["2*x"]);
    assert_eq!(tracker.growth, [2, 3, 4, 5, 6]);
    assert_eq!(tracker.structure.unwrap().derived_series(), [6, 5, 1, 0]);
    let chain = decide(&[["y", "0"], ["w", "0"], ["0", "1"]], &["x"]);
    assert_eq!(chain.growth, [2, 3, 4, 5, 6, 7, 8]);
}

#[test]
fn a_state_that_is_never_felt_leaves_the_algebra_finite() {
    let decision = decide(&[["-x", "1"], ["y - y^3", "1"]], &["x"]);
    assert_eq!(
        (decision.verdict, decision.growth),
        (Verdict::Finite, vec![2, 3, 4])
    );
}

#[test]
fn a_finite_algebra_may_be_deeper_than_the_listed_growth() {
    // x⁹, x⁸, … 1, and A.
    let decision = decide(&[["1", "0"]], &["x^9"]);
    assert_eq!(decision.growth, Vec::from_iter(2..=11));
    assert!(decision.structure.unwrap().is_nilpotent());
}

#[test]
fn a_benes_drift_gives_the_oscillator_algebra() {
    for (drift, potential) in [("tanh(x + 1)", "1"), ("x + 4*x/(1 + 2*x^2)", "(x^2 + 5)")] {
        let algebra = algebra(&[[drift, "1"]], &["x"]).unwrap();
        let expected = format!("dx^2/2 - {potential}/2 - x^2/2");
        assert_eq!(
            algebra.generators()[0],
            algebra.variables().parse_operator(&expected).unwrap()
        );
        assert!(algebra.is_conjugated());
        assert_eq!(algebra.decide().growth, [2, 3, 4]);
    }
}

#[test]
fn infinite_algebras_that_are_not_weyl_are_proved_infinite() {
    let functional = decide(&[["0", "1"], ["x^2", "0"]], &["x"]);
    assert_eq!(functional.growth, [2, 3, 5, 6, 8, 9, 11]);
    let square = decide(&[["0", "1"]], &["x^2"]);
    assert_eq!(square.growth, [2, 3, 4, 5, 6, 7, 9]);
    let bilinear = decide(&[["-x/2", "x"]], &["x"]);
    assert_eq!(bilinear.growth, [2, 3, 5, 7, 11, 15, 21]);
    let cubic_functional = decide(&[["0", "1"], ["x^3", "0"]], &["x"]);
    let square_root = decide(&[["1 - x", "sqrt(2*x)"]], &["x^2"]);
    for decision in [functional, square, bilinear, cubic_functional, square_root] {
        assert_eq!(decision.verdict, Verdict::Infinite);
        assert!(decision.structure.is_none());
    }
}

#[test]
fn growth_alone_proves_nothing() {
    let cubic = algebra(&[["0", "1"]], &["x^3"]).unwrap();
    assert_eq!(cubic.growth(9), [2, 3, 5, 7, 11, 15, 23, 30, 41, 52]);
    let starved = cubic.with_budget(3).decide();
    assert_eq!(
        (starved.verdict, starved.certificate),
        (Verdict::Undecided, None)
    );
}

#[test]
fn a_discounted_functional_or_a_fading_gain_gives_an_infinite_algebra() {
    for (states, sensor) in [
        (&[["-x", "1"], ["x^2 - y", "0"]][..], "x"),
        (&[["y", "0"], ["-x", "1"], ["x^2 - w", "0"]], "x"),
        (&[["-x", "1"], ["-y", "1"], ["x^2 + x*y - w", "0"]], "x"),
        (&[["x/2", "1"], ["-y", "0"]], "x*y^2"),
    ] {
        assert_eq!(decide(states, &[sensor]).verdict, Verdict::Infinite);
    }
}

#[test]
fn correlated_sensors_give_the_inverse_covariance() {
    let model = file(
        "x = 0",
        "x = { drift = '0', diffusion = 'sqrt(2)' }",
        "'a, b' = 'mvnormal([x, x^2], [[2, 1], [1, 1]])'",
    );
    let algebra = EstimationAlgebra::new(&diffusion(&model).unwrap()).unwrap();
    let expected = "dx^2 - (x^2 - 2*x^3 + 2*x^4)/2";
    assert_eq!(
        algebra.generators()[0],
        algebra.variables().parse_operator(expected).unwrap()
    );
}

#[test]
fn structure_constants_rebuild_every_bracket() {
    let variables = Variables::new(["x"]).unwrap();
    let parse = |text| variables.parse_operator(text).unwrap();
    let algebra = LieAlgebra::generated_by(&["x^2", "dx^2", "x"].map(parse)).unwrap();
    assert_eq!(algebra.derived_series(), [6]);
    assert!(!algebra.is_solvable());
    let basis = algebra.basis();
    for (i, j) in (0..36).map(|at| (at / 6, at % 6)) {
        let constants = algebra.structure_constants(i, j).unwrap();
        let term = |(element, c): (&Operator, &Rational)| element.scale(c);
        let rebuilt: Operator = basis.iter().zip(&constants).map(term).sum();
        assert_eq!(rebuilt, basis[i].bracket(&basis[j]));
    }
    assert_eq!(algebra.structure_constants(0, 6), None);
    assert_eq!(algebra.quotient(&[parse("x")]).unwrap().dimension(), 3);
    assert!(algebra.quotient(&[parse("x^3")]).is_err());
    let infinite = LieAlgebra::generated_by(&["x^3", "dx^2"].map(parse)).unwrap_err();
    assert!(matches!(infinite.kind(), ErrorKind::OverBudget { .. }));
}
