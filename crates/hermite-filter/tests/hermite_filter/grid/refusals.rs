//! Models and rows that the grid cannot follow.

use hermite_filter::HermiteFilter;
use state_space::{ErrorKind, Filter, Row, Warning};

use super::{parse, series, smoother};

fn text(transition: &str, sensor: &str) -> String {
    format!(
        r#"initial = {{ x = "normal(0, 1)", v = "normal(0, 1)" }}
        transition = {{ {transition} }}
        observation.y = "{sensor}""#
    )
}

const STEP: &str = r#"x = "x + v", v = "normal(v, 0.3)""#;

#[test]
fn a_refusal_names_the_entry_and_the_need() {
    let diffusion = r#"x = { drift = "v", diffusion = "0" }, v = { drift = "0", diffusion = "x" }"#;
    for (text, words) in [
        (text(STEP, "x"), "`y`: this method needs noise"),
        (
            text(r#"x = "x + v", v = "cauchy(v, 1)""#, "normal(x, 1)"),
            "`v`: this method needs a law with a variance",
        ),
        (
            text(diffusion, "normal(x, 1)"),
            "`v`: this method needs a diffusion coefficient",
        ),
        (
            r#"initial = { a = "0", b = "0", c = "0", d = "0" }
            transition = { a = "a", b = "b", c = "c", d = "normal(d, 1)" }
            observation.y = "normal(d, 1)""#
                .into(),
            "at most three states",
        ),
    ] {
        let message = HermiteFilter::new(parse(&text)).err().unwrap().to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_failed_step_leaves_the_belief() {
    let text = text(STEP, "uniform(tanh(x) - 1, tanh(x) + 1)");
    let [mut hurt, mut spared] = [(); 2].map(|()| smoother(&text, 1e-3));
    hurt.step(&Row::new(0, &[Some(0.2)])).unwrap();
    spared.step(&Row::new(0, &[Some(0.2)])).unwrap();
    let error = hurt.step(&Row::new(1, &[Some(5.0)])).unwrap_err();
    assert_eq!(
        (error.kind(), error.row()),
        (&ErrorKind::ImpossibleObservation, Some(1))
    );
    let row = Row::new(1, &[Some(0.5)]);
    assert_eq!(hurt.step(&row).unwrap(), spared.step(&row).unwrap());
}

#[test]
fn a_formula_that_is_undefined_on_the_belief_is_an_error() {
    let rows = series(&[1.0; 2], &vec![vec![Some(1.0)]; 2]);
    for text in [
        text(STEP, "poisson(x)"),
        text(r#"x = "sqrt(v)", v = "normal(v, 1)""#, "normal(x, 1)"),
    ] {
        let error = smoother(&text, 1e-4).run(&rows).unwrap_err();
        assert!(
            matches!(error.kind(), ErrorKind::Undefined { .. }),
            "{error}"
        );
    }
}

#[test]
fn a_diffusion_that_explodes_says_so() {
    let transition =
        r#"x = { drift = "1 + x^2", diffusion = "0.3" }, v = { drift = "-v", diffusion = "1" }"#;
    let rows = series(&[0.0, 3.0], &vec![vec![None]; 2]);
    let error = smoother(&text(transition, "normal(x, 1)"), 1e-3)
        .run(&rows)
        .unwrap_err();
    assert!(error.to_string().contains("explode"), "{error}");
}

/// By symmetry the mean of a ring about the origin is zero.
#[test]
fn past_the_budget_the_error_grows_with_a_warning() {
    let mut smoother = smoother(&text(STEP, "normal(sqrt(x^2 + v^2), 0.00001)"), 1e-8);
    let estimate = smoother.step(&Row::new(0, &[Some(1.5)])).unwrap();
    let cause = "the belief needs more nodes than the budget allows";
    assert_eq!(
        estimate.warning(),
        Some(&Warning::ToleranceNotMet { cause }),
        "{estimate:?}"
    );
    assert!(
        estimate.mean()[0].abs() <= estimate.error(0).unwrap(),
        "{estimate:?}"
    );
}
