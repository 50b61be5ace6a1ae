use std::time::Duration;

use holonomic_filter::{Budget, Compiler, HolonomicFilter, Route};
use state_space::{ErrorKind, Filter, Row};

use crate::support::*;

const LINEAR: &str = "normal(0.9*x, 1)";

#[test]
fn a_model_outside_the_class_is_refused_with_the_entry_and_the_reason() {
    for (transition, observation, entry, reason) in [
        (
            "normal(sin(x), 1)",
            LINEAR,
            "transition entry `x`",
            "`sin(x)`: it is not a rational function",
        ),
        (
            LINEAR,
            "normal(0, exp(x/2))",
            "observation entry `y`",
            "not a rational function",
        ),
        (
            LINEAR,
            "normal(abs(x), 1)",
            "observation entry `y`",
            "a kink",
        ),
        (
            LINEAR,
            "laplace(x, 1)",
            "observation entry `y`",
            "a smooth holonomic density",
        ),
        (
            LINEAR,
            "poisson(1 + x^2)",
            "observation entry `y`",
            "a smooth holonomic density",
        ),
        (
            "normal(1/(x^2 - 2), 1)",
            LINEAR,
            "transition entry `x`",
            "a pole at a real state",
        ),
        (
            LINEAR,
            "normal(x^1.5, 1)",
            "observation entry `y`",
            "whole exponent",
        ),
        (
            LINEAR,
            "normal(x, x^2)",
            "observation entry `y`",
            "vanishes at no state",
        ),
        (
            LINEAR,
            "student_t(3 + u, x, 1)",
            "observation entry `y`",
            "degrees of freedom",
        ),
        (
            "cauchy(x, 1)",
            "cauchy(x, 1)",
            "transition entry `x`",
            "singular at ξ = 0",
        ),
    ] {
        let model = symbolic(&scalar([PAPER[0], transition, observation]));
        let message = model.check_class().unwrap_err().to_string();
        assert!(
            message.starts_with(entry) && message.contains(reason),
            "{message}"
        );
        assert_eq!(
            HolonomicFilter::new(&model).unwrap_err().to_string(),
            message
        );
    }
}

#[test]
fn several_states_must_come_down_to_one_integral() {
    let file = parse(
        "[initial]\na = '1'\nb = '1'\n[transition]\na = 'normal(a*b, 1)'\nb = 'normal(b, 1)'\n[observation]\ny = 'normal(a, 1)'",
    );
    let message = symbolic(&file).check_class().unwrap_err().to_string();
    assert!(
        message.contains("`a`") && message.contains("one fixed linear combination"),
        "{message}"
    );
}

#[test]
fn the_budget_names_the_step_that_passes_it() {
    let model = symbolic(&scalar(PAPER));
    for (route, time, bytes, expected) in [
        (
            Route::Fast,
            Duration::ZERO,
            Budget::DEFAULT_BYTES,
            "0 s in the Hermite reduction",
        ),
        (
            Route::General,
            Duration::ZERO,
            Budget::DEFAULT_BYTES,
            "0 s in the annihilator",
        ),
        (
            Route::Fast,
            Budget::DEFAULT_TIME,
            100,
            "MB in the Hermite reduction",
        ),
    ] {
        let compiler = Compiler::default()
            .with_route(route)
            .with_budget(time, bytes);
        let message = compiler.compile(&model).unwrap_err().to_string();
        assert!(message.ends_with(expected), "{message}");
    }
}

#[test]
fn a_failed_step_leaves_the_belief() {
    let file = scalar([PAPER[0], "cauchy(x/2, u)", LINEAR]);
    let mut filter = filter(&file, Route::Fast);
    let first = filter
        .step(&Row::new(0, &[Some(1.0)]).with_inputs(&[1.0]))
        .unwrap()
        .clone();
    for (y, u, reason) in [
        (Some(1.0), -1.0, "the scale must be"),
        (Some(1.0), f64::NAN, "the input `u` is needed"),
        (None, 1.0, "this law has none"),
        (Some(f64::INFINITY), 1.0, "a finite number"),
    ] {
        let message = filter
            .step(&Row::new(1, &[y]).with_inputs(&[u]))
            .unwrap_err()
            .to_string();
        assert!(
            message.starts_with("row 1") && message.contains(reason),
            "{message}"
        );
        assert_eq!(filter.belief().unwrap().estimate(), &first);
    }
    assert!(matches!(
        filter.set_belief(&[0.0], &[-1.0]).unwrap_err().kind(),
        ErrorKind::NotSemidefinite { .. }
    ));
    assert!(filter.with_tolerance(0.0).is_err());
}

/// So far out, a Cauchy reading says nothing of the state, and its density is `1/(πy²)`.
#[test]
fn a_wild_reading_is_answered_or_refused() {
    let mut filter = filter(
        &scalar([PAPER[0], "normal(x, 1)", "cauchy(x, 1)"]),
        Route::Fast,
    );
    for y in [1e11, -1e15, 1e30, 1e100, 1e300] {
        filter.set_belief(&[0.5], &[3.0]).unwrap();
        match filter.step(&Row::new(1, &[Some(y)]).with_inputs(&[0.0])) {
            Ok(found) => {
                let density = -std::f64::consts::PI.ln() - 2.0 * f64::abs(y).ln();
                assert!(
                    (found.mean()[0] - 0.5).abs() < 1e-9 && (found.sd(0) - 2.0).abs() < 1e-9,
                    "{y:e}: {found:?}"
                );
                assert!(
                    (found.log_likelihood() - density).abs() < 1e-9,
                    "{y:e}: {found:?}"
                );
            }
            Err(error) => assert!(y.abs() > 1e20, "{y:e}: {error}"),
        }
    }
}
