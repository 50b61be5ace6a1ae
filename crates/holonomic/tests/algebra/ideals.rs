use std::time::Duration;

use holonomic::{Budget, Error, Hyperexponential, Ideal, Monomial, Operator, Rational, Variables};
use proptest::prelude::*;

use crate::random::{config, number, operator};

fn ideal(names: &[&str], generators: &[&str]) -> Ideal {
    Ideal::parse(Variables::new(names.iter().copied()).unwrap(), generators).unwrap()
}

fn annihilating(names: &[&str], formula: &str) -> Ideal {
    let variables = Variables::new(names.iter().copied()).unwrap();
    Ideal::annihilating(&variables, &formula.parse().unwrap(), &Budget::default()).unwrap()
}

fn assert_same(found: &Ideal, generators: &[&str]) {
    let (expected, budget) = (
        Ideal::parse(found.variables().clone(), generators).unwrap(),
        &Budget::default(),
    );
    assert!(
        found.contains(&expected, budget).unwrap() && expected.contains(found, budget).unwrap(),
        "{found:?}"
    );
}

/// The difference of the least left multiples of two operators that lead with the same term.
fn s_pair(first: &Operator, second: &Operator) -> Operator {
    let (a, b) = (
        first.terms().next().unwrap(),
        second.terms().next().unwrap(),
    );
    let raise =
        |operator: &Operator, (own, coefficient): &(Monomial, Rational), other: &Monomial| {
            let powers = [0, 1].map(|at| other.power(at).saturating_sub(own.power(at)));
            let orders = [0, 1].map(|at| other.order(at).saturating_sub(own.order(at)));
            Operator::term(Monomial::new(&powers, &orders), Rational::ONE / coefficient) * operator
        };
    raise(first, &a, &b.0) - raise(second, &b, &a.0)
}

/// The bases of random operators of higher degree are often huge.
fn quadratic() -> impl Strategy<Value = Operator> {
    let letter = prop::sample::select(vec!["1", "x", "y", "dx", "dy"]);
    let term =
        (number(), letter.clone(), letter).prop_map(|(number, a, b)| format!("{number}*{a}*{b}"));
    [term.clone(), term].prop_map(|terms| {
        Variables::new(["x", "y"])
            .unwrap()
            .parse_operator(&terms.join(" + "))
            .unwrap()
    })
}

proptest! {
    #![proptest_config(config(40))]

    // A common right factor keeps the ideal proper; two random operators generate the unit ideal.
    #[test]
    fn every_s_pair_reduces_to_zero(a in quadratic(), b in quadratic(), factor in quadratic(), probe in operator(3)) {
        let budget = &Budget::default();
        let generators = vec![&a * &factor, &b * &factor];
        let basis = Ideal::new(Variables::new(["x", "y"])?, generators.clone())?.groebner_basis(budget)?;
        let members = basis.operators();
        for (at, first) in members.iter().enumerate() {
            for second in &members[..at] {
                prop_assert!(basis.reduce(&s_pair(first, second), budget)?.is_zero());
            }
        }
        let shifted = &probe + &probe * &generators[0] + &generators[1];
        prop_assert_eq!(basis.reduce(&shifted, budget)?, basis.reduce(&probe, budget)?);
    }

    #[test]
    fn an_annihilator_kills_its_function([a, b, c] in [number(), number(), number()]) {
        let (variables, budget) = (Variables::new(["x", "y", "z"])?, &Budget::default());
        let formula = format!("exp({a}*x*y + {b}*z^2) * (1 + x^2)^({c})");
        let function = Hyperexponential::from_formula(&variables, &formula.parse()?)?;
        let ideal = function.annihilator(&variables, budget)?;
        prop_assert!(ideal.generators().iter().all(|generator| function.multiplier(generator).is_zero()));
        prop_assert_eq!(ideal.groebner_basis(budget)?.dimension(), Some(3));
    }
}

#[test]
fn sums_and_products_obey_the_classical_equations() {
    assert_same(
        &annihilating(&["x"], "exp(x) + sin(x)"),
        &["(dx - 1)*(dx^2 + 1)"],
    );
    assert_same(&annihilating(&["x"], "cos(x)^2"), &["dx^3 + 4*dx"]);
    assert_same(
        &annihilating(&["x"], "exp(-x)*sinh(2*x)"),
        &["(dx - 1)*(dx + 3)"],
    );
    let cosine = annihilating(&["x", "y"], "cos(x*y)");
    assert!(
        cosine
            .contains(
                &ideal(&["x", "y"], &["dx^2 + y^2", "x*dx - y*dy"]),
                &Budget::default()
            )
            .unwrap()
    );
}

#[test]
fn a_cauchy_kernel_gains_the_operator_that_clearing_denominators_misses() {
    let kernel = annihilating(&["t", "x"], "1/(1 + (x - t)^2)");
    assert_same(&kernel, &["dt + dx", "(1 + (x - t)^2)*dx + 2*(x - t)"]);
}

#[test]
fn the_closure_divides_out_a_polynomial() {
    let budget = &Budget::default();
    let x = holonomic::Polynomial::variable(0);
    // Tsai's example: x∂ − 3 kills x³, and so does ∂⁴.
    assert_same(
        &ideal(&["x"], &["x*dx - 3"]).closure(&x, budget).unwrap(),
        &["x*dx - 3", "dx^4"],
    );
    let cleared = ideal(&["t", "x"], &["(x - t)*dt - 1", "(x - t)*dx + 1"]);
    let f = cleared.variables().parse_polynomial("x - t").unwrap();
    assert_same(
        &cleared.closure(&f, budget).unwrap(),
        &["dt + dx", "(x - t)*dx + 1"],
    );
}

#[test]
fn the_gaussian_transforms_to_its_moment_generating_function() {
    let transform = annihilating(&["x"], "exp(-(x - 3)^2/2)")
        .fourier(0, "s")
        .unwrap();
    assert_same(&transform, &["ds - 3 - s"]);
}

#[test]
fn failures_name_their_cause() {
    let budget = &Budget::default();
    let loose = ideal(&["t", "x"], &["dx"]);
    assert!(matches!(
        loose.integrate(0, budget),
        Err(Error::NotHolonomic { .. })
    ));
    assert!(matches!(
        loose.integrate(2, budget),
        Err(Error::NoSuchVariable { .. })
    ));
    assert!(matches!(
        loose
            .rational_basis(budget)
            .unwrap()
            .pfaffian_system(budget),
        Err(Error::NoPfaffianSystem { .. })
    ));
    assert!(
        Ideal::annihilating(loose.variables(), &"exp(sin(t))".parse().unwrap(), budget).is_err()
    );

    let quartic = ideal(&["t", "x"], &["dt + 4*t^3 - x", "dx - t"]);
    let late = quartic
        .integrate(0, &Budget::new(Duration::ZERO, 1 << 30))
        .unwrap_err();
    assert_eq!(
        late.to_string(),
        "the algebra passed its budget of 0ns in the weighted Gröbner basis of a restriction"
    );
    let large = quartic.integrate(0, &Budget::new(Duration::MAX, 100));
    assert!(matches!(large, Err(Error::OutOfMemory { limit: 100, .. })));
}
