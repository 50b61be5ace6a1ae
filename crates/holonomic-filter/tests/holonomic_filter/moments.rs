use holonomic_filter::Route;
use model_file::ModelFile;
use state_space::{Estimate, Filter, Law, Row};

use crate::support::*;

const START: &str = "normal(0.3, 1)";

/// Checks each row's step from the filter's own last belief, and that an anchor gave it.
fn check(file: &ModelFile, centre: f64, rows: usize, is_missing: fn(usize, usize) -> bool) {
    let (mut filter, mut previous) = (filter(file, Route::Fast), None::<Estimate>);
    for row in simulate(file, rows, is_missing).rows() {
        let expected = brute_force(file, previous.as_ref(), &row, centre);
        let gap = gap(
            previous.insert(filter.step(&row).unwrap().clone()),
            &expected,
        );
        assert!(
            gap < 1e-9,
            "{gap:e} at row {} of\n{}",
            row.index(),
            file.to_toml()
        );
    }
    assert_eq!(filter.counts().fallbacks, 0, "{}", file.to_toml());
    assert!(filter.counts().carried >= rows / 2, "{}", file.to_toml());
}

#[test]
fn rational_drifts_with_linear_sensors() {
    for (transition, observation) in [
        (PAPER[1], PAPER[2]),
        (
            "normal(0.6*x + 3/(1 + x^2) - 1 + u, 0.7)",
            "normal(2*x - 1, 1.5)",
        ),
        ("normal(0.5*x + 2*x/(1 + x^4), 0.7)", "normal(x, 0.2)"),
        ("normal(0.7*x - 0.01*x^2, sqrt(0.3))", "normal(u - x, 0.5)"),
        (
            "normal((2 + u)*x/(1 + x^2), 1 + u/3)",
            "normal((1 + u/2)*x, 2 + sin(k))",
        ),
    ] {
        check(
            &scalar([START, transition, observation]),
            0.0,
            6,
            |row, _| row == 3,
        );
    }
}

#[test]
fn linear_drifts_with_other_sensors() {
    for observation in [
        "cauchy(x, 0.5)",
        "student_t(4.5, 2*x + u, 0.7)",
        "normal(x + x^2/4, 0.8)",
        "normal(x^3/5, 1)",
        "normal(x/(1 + x^2), 0.3)",
        "student_t(3, x + x^2/3, 0.7)",
        "normal(x, sqrt(0.2 + x^2/4))",
    ] {
        check(
            &scalar([START, "normal(0.85*x + u, 0.6)", observation]),
            0.0,
            6,
            |row, _| row % 3 == 0,
        );
    }
}

#[test]
fn heavy_tailed_states() {
    for (initial, transition) in [
        ("cauchy(1, 2)", "cauchy(0.8*x + u, 0.3)"),
        (START, "student_t(5, 0.8*x, 0.5)"),
    ] {
        check(
            &scalar([initial, transition, "normal(x, 1)"]),
            0.0,
            4,
            |_, _| false,
        );
    }
}

#[test]
fn steps_that_leave_two_integrals() {
    for (transition, observation) in [
        ("normal(2*x/(1 + x^2) + u, 1)", "normal(x^2/2, 1)"),
        ("normal(2*x/(1 + x^2) + u, 1)", "cauchy(2*x - 1, 1)"),
        (
            "student_t(3, 2*x/(1 + x^2) + u, 0.5)",
            "normal(0.8*x + 1, 1)",
        ),
        ("student_t(5, 0.8*x + u, 0.5)", "normal(x + x^2/4, 1)"),
        ("normal(0.5*x + u, sqrt(0.5 + 0.3*x^2))", "normal(x, 1)"),
    ] {
        let file = scalar([START, transition, observation]);
        assert_eq!(symbolic(&file).integrals(), Ok(2));
        check(&file, 0.0, 3, |_, _| false);
    }
}

#[test]
fn a_model_far_from_zero_needs_no_fallback() {
    for (transition, observation) in [
        (
            "normal(100 + 4*(x - 100)/(1 + (x - 100)^2), 1)",
            "normal(x, 3)",
        ),
        (
            "normal(0.9*x + 10, 0.5)",
            "normal(1/(1 + (x - 100)^2), 0.2)",
        ),
        ("normal(0.9*x + 10, 0.5)", "cauchy(x, 1)"),
    ] {
        check(
            &scalar(["normal(100, 1)", transition, observation]),
            100.0,
            5,
            |row, _| row == 2,
        );
    }
}

#[test]
fn any_subset_of_several_sensors() {
    for (transition, sensors) in [
        (
            "normal(0.9*x, 0.5)",
            "y = 'cauchy(x, 1)'\nz = 'normal(x^2/2, 1)'",
        ),
        (PAPER[1], "y = 'normal(x, 2)'\nz = 'normal(1 - x/2, 1)'"),
    ] {
        let text = format!(
            "inputs = ['u']\n[initial]\nx = '{START}'\n[transition]\nx = '{transition}'\n[observation]\n{sensors}"
        );
        check(&parse(&text), 0.0, 6, |row, column| row >> column & 1 == 1);
    }
}

#[test]
fn a_known_start_gives_the_kalman_update() {
    let mut filter = filter(
        &scalar(["2", "normal(4*x/(1 + x^2), 1)", "normal(x, 3)"]),
        Route::Fast,
    );
    filter
        .step(&Row::new(0, &[None]).with_inputs(&[0.0]))
        .unwrap();
    let found = filter
        .step(&Row::new(1, &[Some(5.0)]).with_inputs(&[0.0]))
        .unwrap();
    assert!(
        (found.mean()[0] - (1.6 + 0.34)).abs() < 1e-14
            && (found.covariance()[0] - 0.9).abs() < 1e-14
    );
    assert!(
        (found.log_likelihood() - Law::Normal.log_density(5.0, &[1.6, 10_f64.sqrt()])).abs()
            < 1e-14
    );
}

#[test]
fn unseen_heavy_tails_add_their_variance() {
    let mut filter = filter(
        &scalar([START, "student_t(5, x/2, 3)", "normal(x, 1)"]),
        Route::Fast,
    );
    filter.set_belief(&[2.0], &[4.0]).unwrap();
    let predicted = filter
        .predict(&Row::new(1, &[Some(9.0)]).with_inputs(&[0.0]))
        .unwrap();
    assert!((predicted.estimate().mean()[0] - 1.0).abs() < 1e-14);
    assert!((predicted.estimate().covariance()[0] - (1.0 + 9.0 * 5.0 / 3.0)).abs() < 1e-13);
}

#[test]
fn the_units_of_the_state_do_not_matter() {
    let series = simulate(&scalar(PAPER), 30, |row, _| row % 7 == 3);
    let plain = filter(&scalar(PAPER), Route::Fast).run(&series).unwrap();
    for unit in [1e-6, 1e6] {
        let transition = format!("normal(4*x/(1 + (x/{unit})^2) + {unit}*cos(0.6*k), {unit})");
        let file = scalar([
            &format!("normal(0, {unit})"),
            &transition,
            &format!("normal(x/{unit}, 3)"),
        ]);
        let mut filter = filter(&file, Route::Fast);
        for (scaled, plain) in filter.run(&series).unwrap().iter().zip(&plain) {
            assert!((scaled.mean()[0] / unit - plain.mean()[0]).abs() < 1e-9);
            assert!((scaled.log_likelihood() - plain.log_likelihood()).abs() < 1e-9);
        }
        assert_eq!(filter.counts().fallbacks, 0);
    }
}
