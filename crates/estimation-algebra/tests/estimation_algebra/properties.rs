//! Identities of brackets, and what a change of state leaves alone.

use estimation_algebra::holonomic::{Monomial, Operator, Polynomial};
use estimation_algebra::{EstimationAlgebra, vector_field};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::{diffusion, file};

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1980),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn operator(highest_order: u32) -> impl Strategy<Value = Operator> {
    let term = (
        [0..3_u32, 0..3],
        [0..=highest_order, 0..=highest_order],
        -9..9_i32,
    );
    prop::collection::vec(term, 0..4).prop_map(|terms| {
        let term = |(powers, orders, value): ([u32; 2], [u32; 2], i32)| {
            (Monomial::new(&powers, &orders), value.into())
        };
        Operator::from_terms(terms.into_iter().map(term))
    })
}

/// A model in (x, y), rewritten for the states (x′, y′) with (x, y) = M (x′, y′) + shift.
fn changed(model: [&str; 5], [a, b, c, d]: [i32; 4], [e, f]: [i32; 2]) -> EstimationAlgebra {
    let [f1, f2, g1, g2, sensor] = model.map(|text| {
        let text = text.replace('x', &format!("({a}*p + {b}*q + {e})"));
        text.replace('y', &format!("({c}*p + {d}*q + {f})"))
    });
    let first = |u: &str, v: &str| format!("'({d}*({u}) - {b}*({v}))/({})'", a * d - b * c);
    let second = |u: &str, v: &str| format!("'({a}*({v}) - {c}*({u}))/({})'", a * d - b * c);
    let transition = format!(
        "'p, q' = {{ drift = [{}, {}], diffusion = [[{}, {}], [{}, {}]] }}",
        first(&f1, &f2),
        second(&f1, &f2),
        first(&g1, "0"),
        first("0", &g2),
        second(&g1, "0"),
        second("0", &g2),
    );
    let model = file(
        "p = 0\nq = 0",
        &transition,
        &format!("z = 'normal({sensor}, 1)'"),
    );
    EstimationAlgebra::new(&diffusion(&model).unwrap()).unwrap()
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn brackets_are_antisymmetric_and_obey_jacobi([p, q, r] in [operator(2), operator(2), operator(2)]) {
        prop_assert_eq!(p.bracket(&q), -q.bracket(&p));
        let cycle = [(&p, &q, &r), (&q, &r, &p), (&r, &p, &q)];
        let total: Operator = cycle.iter().map(|(a, b, c)| a.bracket(&b.bracket(c))).sum();
        prop_assert!(total.is_zero());
    }

    #[test]
    fn the_bracket_of_vector_fields_is_the_one_with_jacobians(
        parts in [operator(0), operator(0), operator(0), operator(0)],
    ) {
        let parts = parts.map(|part| part.as_polynomial().unwrap().clone());
        let (a, b) = parts.split_at(2);
        let component = |i: usize| -> Polynomial {
            (0..2).map(|j| b[i].derivative(j) * &a[j] - a[i].derivative(j) * &b[j]).sum()
        };
        let bracket = vector_field(a)?.bracket(&vector_field(b)?);
        prop_assert_eq!(bracket, vector_field(&[component(0), component(1)])?);
    }

    #[test]
    fn an_affine_change_of_state_keeps_the_dimension(
        model in prop::sample::select(vec![
            ["y", "-x - y", "0", "1", "x"],
            ["-x", "y - y^3", "1", "1", "x"],
            ["-x", "2*x", "1", "3", "x + 1"],
            ["0", "x^2", "1", "0", "x"],
            ["y", "0", "y", "1", "x"],
        ]),
        matrix in [-3..4_i32, -3..4, -3..4, -3..4].prop_filter("singular", |[a, b, c, d]| a * d != b * c),
        shift in [-3..4_i32, -3..4],
    ) {
        let (plain, changed) = (changed(model, [1, 0, 0, 1], [0, 0]), changed(model, matrix, shift));
        prop_assert_eq!(plain.growth(5), changed.growth(5));
        if plain.growth(5).len() < 6 {
            let dimension = |algebra: &EstimationAlgebra| algebra.decide().certificate?.dimension();
            prop_assert_eq!(dimension(&changed), plain.growth(5).pop());
        }
    }
}
