//! The checker takes what the search writes, and nothing less.

use std::sync::LazyLock;

use estimation_algebra::{Certificate, EstimationAlgebra, Rejection, Verdict};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::properties::seeded;
use crate::support::algebra;

/// A proof by each criterion.
static PROOFS: LazyLock<Vec<(EstimationAlgebra, Value)>> = LazyLock::new(|| {
    let models = [
        ("closed", algebra(&[["y", "0"], ["-y", "1"]], &["x"])),
        ("all_quadratics", algebra(&[["0", "1"]], &["x^3"])),
        ("growing_squares", algebra(&[["0", "1"]], &["x^4"])),
        (
            "heaviest_terms",
            algebra(&[["0", "1"], ["x^3", "0"]], &["x"]),
        ),
        ("relation", algebra(&[["0", "1"], ["x^2", "0"]], &["x"])),
        (
            "heaviest_parts",
            algebra(&[["-x", "1"], ["x^2 - y", "0"]], &["x"]),
        ),
    ];
    let prove = |(criterion, algebra): (&str, Result<EstimationAlgebra, _>)| {
        let algebra = algebra.unwrap().with_budget(50_000);
        let text = algebra.decide().certificate.unwrap().to_json();
        let proof: Value = serde_json::from_str(&text).unwrap();
        assert!(proof["criterion"][criterion].is_object(), "{text}");
        (algebra, proof)
    };
    models.map(prove).into()
});

fn check(algebra: &EstimationAlgebra, proof: &Value) -> Result<Verdict, Rejection> {
    Certificate::from_json(&proof.to_string())?.check(algebra)
}

#[test]
fn a_certificate_holds_for_its_own_model_and_verdict_only() {
    for (own, (algebra, proof)) in PROOFS.iter().enumerate() {
        assert_eq!(check(algebra, proof).unwrap().to_string(), proof["verdict"]);
        let other = &PROOFS[(own + 1) % PROOFS.len()].0;
        assert_eq!(check(other, proof), Err(Rejection::OtherModel));
        for verdict in ["finite", "infinite", "weyl", "undecided"] {
            let mut claimed = proof.clone();
            claimed["verdict"] = verdict.into();
            assert_eq!(check(algebra, &claimed).is_ok(), claimed == *proof);
        }
    }
}

#[test]
fn true_steps_with_a_criterion_that_fails_are_rejected() {
    let last = |proof: &Value| proof["steps"].as_array().unwrap().len() - 1;
    let (linear, proof) = &PROOFS[0];
    let mut criteria = vec![
        ("finite", json!({"closed": {"basis": [0, 1, 2, 3, 4]}})),
        (
            "finite",
            json!({"closed": {"basis": [0, 1, 2, 3, 4, 5, 5]}}),
        ),
        ("finite", json!({"closed": {"basis": [99]}})),
        (
            "weyl",
            json!({"all_quadratics": {"quadratics": vec![1; 15], "higher": 0}}),
        ),
        (
            "infinite",
            json!({"relation": {"operator": 0, "chain": [1], "coefficients": ["0"]}}),
        ),
        (
            "infinite",
            json!({"relation": {"operator": 1, "chain": [1, 1], "coefficients": ["1", "-1"]}}),
        ),
    ];
    // A finite algebra meets no criterion for an infinite one, whatever the steps and weights.
    for (p, q) in (0..=last(proof)).flat_map(|p| (0..=last(proof)).map(move |q| (p, q))) {
        criteria.push(("infinite", json!({"growing_squares": {"function": p}})));
        for weights in [[[1, 1], [2, 1]], [[-5, 9], [7, -1]], [[9, -2], [-3, 4]]] {
            let fields = json!({"operator": p, "operand": q, "weights": weights});
            criteria.push(("infinite", json!({"heaviest_terms": fields})));
        }
    }
    for (verdict, criterion) in criteria {
        let mut forged = proof.clone();
        (forged["verdict"], forged["criterion"]) = (verdict.into(), criterion);
        let outcome = check(linear, &forged);
        assert!(
            matches!(outcome, Err(Rejection::Criterion { .. })),
            "{}",
            forged["criterion"]
        );
    }
    let (functional, proof) = &PROOFS[4];
    let mut forged = proof.clone();
    forged["criterion"]["relation"]["coefficients"][0] = "dy".into();
    assert!(check(functional, &forged).is_err());
}

#[test]
fn no_weights_make_a_finite_algebra_infinite() {
    // In the last two, heaviest parts have brackets that vanish only after several steps.
    for (states, sensor) in [
        ([["y", "0"], ["-y", "1"]], "x"),
        ([["-x", "1"], ["x*y", "0"]], "x"),
        ([["y^2", "0"], ["1", "0"]], "x"),
    ] {
        let finite = algebra(&states, &[sensor]).unwrap();
        let text = finite.decide().certificate.unwrap().to_json();
        let mut forged: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(forged["verdict"], "finite");
        forged["verdict"] = "infinite".into();
        let steps = forged["steps"].as_array().unwrap().len();
        for (operand, at) in (0..steps).flat_map(|step| (0..81).map(move |at| (step, at))) {
            let weights = [at / 9 - 4, at % 9 - 4];
            let fields = json!({"operator": 0, "operand": operand, "weights": weights});
            forged["criterion"] = json!({"heaviest_parts": fields});
            let outcome = check(&finite, &forged);
            assert!(
                matches!(outcome, Err(Rejection::Criterion { .. })),
                "{fields}"
            );
        }
    }
}

#[test]
fn other_text_and_other_formats_are_named() {
    assert_eq!(
        Certificate::from_json("{\"format\": 2}"),
        Err(Rejection::Format { found: 2 })
    );
    for text in ["", "[]", "{\"format\": 1}"] {
        assert!(matches!(
            Certificate::from_json(text),
            Err(Rejection::Unreadable { .. })
        ));
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_certificate_with_one_step_altered_is_rejected(
        proof in 0..6_usize,
        step in 0..1000_usize,
        change in 0..6,
    ) {
        let (algebra, proof) = &PROOFS[proof];
        let mut altered = proof.clone();
        let number = step % proof["steps"].as_array().unwrap().len();
        let step = &mut altered["steps"][number];
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        match change {
            0 => step["result"] = (text(&step["result"]) + " + x").into(),
            1 => step["factor"] = (text(&step["factor"]) + "7").into(),
            2 => step["factor"] = "1/0".into(),
            3 => step["plus"].as_array_mut().unwrap().push(json!([0, "1/3"])),
            4 => step["source"] = json!({"step": number}),
            _ => step["source"] = match step["source"].get("bracket") {
                Some(pair) => json!({"bracket": [pair[1], pair[0]]}),
                None => json!({"bracket": [0, 0]}),
            },
        }
        let outcome = check(algebra, &altered);
        let is_named = matches!(outcome, Err(Rejection::Step { step, .. }) if step == number);
        prop_assert!(is_named, "{outcome:?}");
    }
}
