//! What lies outside is refused, with the entry and the reason.

use estimation_algebra::{Diffusion, EstimationAlgebra, Filter, Verdict};

use crate::support::{algebra, diffusion, file, filter, series};

fn two_states(start: &str, x: [&str; 2], y: &str, sensor: &str) -> model_file::ModelFile {
    let transition = format!(
        "x = {{ drift = '{}', diffusion = '{}' }}\ny = {{ drift = '{y}', diffusion = '0' }}",
        x[0], x[1]
    );
    file(
        &format!("x = '{start}'\ny = 0"),
        &transition,
        &format!("z = '{sensor}'"),
    )
}

#[test]
fn the_filter_names_the_entry_that_stands_in_its_way() {
    let (start, x, y, z) = ("normal(0, 1)", ["-x", "1"], "x^2", "normal(x, 1)");
    assert!(
        filter(&two_states(
            start,
            x,
            "(x^3 + x)/(x^2 + 1)*x - abs(x)^2/2",
            z
        ))
        .is_ok()
    );
    for (model, words) in [
        (two_states("laplace(0, 1)", x, y, z), "initial entry `x`"),
        (
            two_states(start, ["y - x", "1"], y, z),
            "transition entry `y`",
        ),
        (
            two_states(start, ["x^2", "1"], y, z),
            "transition entry `x`",
        ),
        (
            two_states(start, ["sin(t) - x", "1"], y, z),
            "the time runs",
        ),
        (
            two_states(start, ["-x", "x"], y, z),
            "must not depend on the state",
        ),
        (two_states(start, x, "x^2 - y", z), "occur in no formula"),
        (two_states(start, x, "x^2 + 1e-40*x^3", z), "quadratic"),
        (two_states(start, x, "x*abs(x)", z), "quadratic"),
        (two_states(start, x, "sqrt(x)^4", z), "quadratic"),
        (two_states(start, x, "(x + y + pi + u)^200", z), "too large"),
        (
            two_states(start, x, y, "normal(x + y, 1)"),
            "occur in no formula",
        ),
        (
            two_states(start, x, y, "normal(x^2, 1)"),
            "observation entry `z`",
        ),
        (
            two_states(start, x, y, "normal(x, exp(x))"),
            "noise must not depend",
        ),
        (two_states(start, x, y, "laplace(x, 1)"), "normal noise"),
        (two_states(start, x, y, "normal(x, 0)"), "normal noise"),
        (
            file("x = 0", "x = 'normal(x, 1)'", "z = 'x'"),
            "continuous time",
        ),
        (
            file(
                "x = 'normal(0, 1)'",
                "x = { drift = 'tanh(x)', diffusion = '1' }",
                "z = 'normal(x, 1)'",
            ),
            "known point",
        ),
    ] {
        let message = filter(&model).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
    let filter = filter(&two_states(start, x, y, z)).unwrap();
    assert!(filter.clone().with_cumulants(1).is_err() && filter.with_cumulants(33).is_err());
}

#[test]
fn the_algebra_names_the_entry_that_stands_in_its_way() {
    let (start, x, y, z) = ("0", ["-x", "1"], "x^2", "normal(x, 1)");
    for (model, words) in [
        (
            two_states(start, ["sin(x)", "1"], y, z),
            "`sin(x)`: it is not a polynomial",
        ),
        (
            two_states(start, ["x", "exp(-x) - 1 + x"], y, z),
            "not a polynomial",
        ),
        (two_states(start, x, "u*x", z), "with an input"),
        (two_states(start, x, "pi*x", z), "rational coefficients"),
        (two_states(start, x, y, "poisson(x^2)"), "normal noise"),
        (
            two_states(start, x, y, "normal(x, 1 + x^2)"),
            "does not depend on the state",
        ),
        (
            two_states(start, x, y, "normal(x, 0)"),
            "noise in every sensor",
        ),
    ] {
        let error = EstimationAlgebra::new(&diffusion(&model).unwrap()).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_huge_model_ends_within_the_budget() {
    let states = [
        ["(x + 0.123456789*y + w + 1)^9", "y^40"],
        ["x*w", "1"],
        ["x^200", "w"],
    ];
    let decision = algebra(&states, &["x^100"])
        .unwrap()
        .with_budget(200_000)
        .decide();
    assert_eq!(decision.verdict, Verdict::Infinite);
    assert!(decision.growth.len() < 7);
}

#[test]
fn a_bad_row_is_an_error_with_its_place() {
    let model = two_states("0", ["-x", "1"], "x^2", "normal(x, u - 1)");
    let rows: [(f64, &[f64]); 3] = [(0.0, &[0.0]), (1.0, &[1.0]), (4.0, &[1.0])];
    let error = filter(&model)
        .unwrap()
        .run(&series(&model, &rows))
        .unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("row 2: observation entry `z`: the sd"),
        "{error}"
    );
    let error = filter(&model)
        .unwrap()
        .run(&series(&model, &[(0.0, &[1.0])]))
        .unwrap_err();
    assert!(error.to_string().contains("probability zero"), "{error}");
}

#[test]
fn the_builder_refuses_bad_text() {
    let with = |name, drift| {
        Diffusion::builder()
            .state("x", (0.0, 1.0), "0", "1")
            .state(name, (0.0, 0.0), drift, "0")
    };
    for (name, drift) in [("y", "x +"), ("y", "q"), ("x", "1")] {
        assert!(with(name, drift).build().is_err());
    }
    assert!(Diffusion::builder().build().is_err());
}
