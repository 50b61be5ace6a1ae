//! The Gaussian and particle filters, from the command line.

use crate::support::{Folder, WALK, assert_close};

#[test]
fn a_guided_proposal_survives_a_sensor_that_collapses_the_bootstrap() {
    let model = "[initial]\nx = 'normal(0, 1)'\n[transition]\nx = 'normal(x, 1)'\n\
                 [observation]\ny = 'normal(x, 1e-6)'";
    let folder = Folder::with(model, "y\n0.5\n-1\n");
    folder
        .filter("--method particle --proposal bootstrap")
        .ends(0, &["collapsed"]);
    for proposal in ["guided", "auxiliary"] {
        let options = format!("--method particle --proposal {proposal}");
        let run = folder.filter(&options).succeeds();
        assert_close(&run.csv().numbers("x_mean"), &[0.5, -1.0], 5e-8);
    }
}

#[test]
fn each_resampling_scheme_makes_its_own_draws_and_agrees_with_kalman() {
    let folder = Folder::with(WALK, "y\n2\n-1\n2\n0\n");
    let exact = folder.filter("--method kalman").csv().numbers("x_mean");
    let mut seen = Vec::new();
    for scheme in ["systematic", "stratified", "residual", "multinomial"] {
        let options = format!("--method particle --resampling {scheme}");
        let means = folder.filter(&options).csv().numbers("x_mean");
        assert_close(&means, &exact, 0.08);
        assert!(!seen.contains(&means));
        seen.push(means);
    }
}

#[test]
fn compare_states_the_error_of_a_particle_reference() {
    // Four states that are linear and independent but for a formula that hides it, so that the EKF is exact.
    let lines = |law: &str| -> String {
        let line = |name| format!("{name} = '{}'\n", law.replace('#', name));
        ["a", "b", "c", "d"].map(line).concat()
    };
    let model = format!(
        "[initial]\n{}[transition]\n{}[observation]\ny = 'normal(a + 1e-12*sin(a*b*c*d), 2)'",
        lines("normal(0, 1)"),
        lines("normal(#/2, 1)")
    );
    let folder = Folder::with(&model, format!("y\n{}", "0.5\n-0.5\n".repeat(20)));
    let command = "compare model.toml data.csv --json --methods ekf --particles 1000";
    let found = folder.run(command).succeeds().json();
    assert_eq!(found["reference"], "particle");
    let [stated, actual] = [&found["reference_error"], &found["methods"][1]["distance"]];
    let ratio = stated.as_f64().unwrap() / actual.as_f64().unwrap();
    assert_close(&[ratio], &[1.0], 0.25);
}

#[test]
fn particles_give_no_expectation_that_a_heavy_tail_rules_out() {
    let model = WALK.replace("normal(x, sqrt(dt))", "student_t(2, 0, 1)");
    let options = "--method particle --forecast 1 --expect 'side=tanh(x)' --expect 'square=x^2'";
    let answer = Folder::with(&model, "y\n0\n").filter(options);
    let csv = answer.ends(0, &["warning:", "does not exist"]).csv();
    assert_close(&csv.numbers("side"), &[0.0, 0.0], 0.03);
    assert_close(&csv.numbers("square"), &[0.5, f64::NAN], 0.03);
    assert_close(&csv.numbers("y_forecast_mean"), &[0.0, 0.0], 0.2);
    assert_close(
        &csv.numbers("y_forecast_sd"),
        &[2_f64.sqrt(), f64::NAN],
        0.03,
    );
}
