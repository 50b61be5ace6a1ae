//! `--forecast` and `--residuals`

use numerics::normal;

use crate::support::{Folder, WALK, assert_close, timed_walk};

const COUNTS: &str = r#"
[parameters]
level = 2
[initial]
x = "normal(0, 0.5)"
[transition]
x = "normal(0.8*x, 0.3)"
[observation]
y = "poisson(exp(level + x))"
"#;

#[test]
fn a_forecast_of_a_random_walk_matches_the_hand_calculation() {
    let options = "--forecast 2 --residuals --quantiles 0.5";
    let csv = Folder::with(WALK, "y\n2\n")
        .filter(options)
        .succeeds()
        .csv();
    assert_eq!(csv.text("k"), ["0", "1", "2"]);
    assert_close(&csv.numbers("x_sd"), &[0.5, 1.5, 2.5].map(f64::sqrt), 1e-12);
    assert_close(&csv.numbers("y_forecast_mean"), &[0.0, 1.0, 1.0], 1e-12);
    assert_close(&csv.numbers("y_forecast_q0.5"), &[0.0, 1.0, 1.0], 1e-12);
    assert_close(
        &csv.numbers("y_forecast_sd"),
        &[2.0, 2.5, 3.5].map(f64::sqrt),
        1e-12,
    );
    assert_close(
        &csv.numbers("y_residual"),
        &[2_f64.sqrt(), f64::NAN, f64::NAN],
        1e-12,
    );
}

#[test]
fn integration_agrees_with_the_closed_form_for_a_narrow_sensor() {
    let folder = Folder::simulated(&WALK.replace("(x, 1)", "(x, 0.03)"), 10);
    let with = |method| {
        folder.filter(&format!(
            "-m {method} --forecast 2 --residuals --quantiles 0.05,0.99"
        ))
    };
    let (exact, integrated) = (
        with("kalman").succeeds().csv(),
        with("hermite").succeeds().csv(),
    );
    for name in [
        "y_forecast_sd",
        "y_forecast_q0.05",
        "y_forecast_q0.99",
        "y_residual",
    ] {
        assert_close(&integrated.numbers(name), &exact.numbers(name), 1e-5);
    }
}

#[test]
fn a_count_is_predicted_by_the_mixture_over_the_state() {
    let options = "--forecast 0 --residuals --quantiles 0.05,0.5,0.95";
    let csv = Folder::with(COUNTS, "y\n4\n")
        .filter(options)
        .succeeds()
        .csv();
    let below = |count: u32| -> f64 {
        let at = |z: f64| {
            let rate = (2.0 + 0.5 * z).exp();
            let terms = (1..=count).scan(1.0, |term, n| {
                Some(*term * rate / f64::from(n)).inspect(|it| *term = *it)
            });
            normal::pdf(z) * (-rate).exp() * (1.0 + terms.sum::<f64>())
        };
        (-900..=900)
            .map(|point| 0.01 * at(0.01 * f64::from(point)))
            .sum()
    };
    let mean = 2.125_f64.exp();
    assert_close(&csv.numbers("y_forecast_mean"), &[mean], 1e-6);
    assert_close(
        &csv.numbers("y_forecast_sd"),
        &[(mean + mean * mean * 0.25_f64.exp_m1()).sqrt()],
        1e-5,
    );
    assert_close(
        &csv.numbers("y_residual"),
        &[normal::quantile(0.5 * (below(3) + below(4)))],
        1e-6,
    );
    for probability in [0.05, 0.5, 0.95] {
        let quantile = (0..).find(|&count| below(count) >= probability).unwrap();
        assert_eq!(
            csv.text(&format!("y_forecast_q{probability}")),
            [quantile.to_string()]
        );
    }
}

#[test]
fn ninety_per_cent_intervals_cover_ninety_per_cent() {
    let model = COUNTS.replace("poisson(exp(level + x))", "gamma(4, 4*exp(-x))");
    let folder = Folder::simulated(&model, 1000);
    let observed = crate::support::Csv::parse(&folder.read("data.csv")).numbers("y");
    let csv = folder
        .filter("--forecast 0 --quantiles 0.05,0.95")
        .succeeds()
        .csv();
    let (low, high) = (
        csv.numbers("y_forecast_q0.05"),
        csv.numbers("y_forecast_q0.95"),
    );
    let covered = (0..1000)
        .filter(|&row| (low[row]..high[row]).contains(&observed[row]))
        .count();
    // Three binomial sds.
    assert!((872..=928).contains(&covered), "{covered}");
}

#[test]
fn residuals_speak_only_when_the_model_is_wrong() {
    let folder = Folder::simulated(&COUNTS.replace("level = 2", "level = -0.5"), 500);
    assert!(
        !folder
            .filter("--residuals")
            .succeeds()
            .stderr
            .contains("does not fit")
    );
    folder
        .filter("--residuals --set level=1")
        .ends(0, &["does not fit `y`", "a mean of -"]);
}

#[test]
fn an_angle_is_scored_the_short_way_round() {
    let model = WALK
        .replace("normal(0, 1)", "normal(3, 0.3)")
        .replace("normal(x, 1)", "wrapped_normal(x, 0.4)");
    let csv = Folder::with(&model, "y\n-3\n")
        .filter("-m ukf --residuals")
        .succeeds()
        .csv();
    assert_close(
        &csv.numbers("y_residual"),
        &[(std::f64::consts::TAU - 6.0) / 0.5],
        1e-6,
    );
}

#[test]
fn a_prediction_without_a_mean_is_empty_but_has_quantiles() {
    let model = WALK
        .replace("normal(x, 1)", "cauchy(x, 1)")
        .replace("normal(0, 1)", "normal(5, 1)");
    let answer = Folder::with(&model, "y\n1\n").filter("--forecast 0 --quantiles 0.5");
    let csv = answer
        .ends(0, &["warning:", "`y_forecast_mean` does not exist"])
        .csv();
    assert_eq!(
        (csv.text("y_forecast_mean"), csv.text("y_forecast_sd")),
        (vec![""], vec![""])
    );
    assert_close(&csv.numbers("y_forecast_q0.5"), &[5.0], 1e-6);
}

#[test]
fn rows_are_added_at_the_median_spacing() {
    let times = |data: &str, options: &str| {
        let csv = Folder::with(&timed_walk(), data)
            .filter(options)
            .succeeds()
            .csv();
        csv.text("t")[csv.rows.len() - 2..].join(" ")
    };
    assert_eq!(
        times("t,y\n0,1\n0.1,1\n0.9,1\n1,1\n1.1,1\n", "--forecast 2"),
        "1.2 1.3"
    );
    assert_eq!(times("t,y\n0,1\n1,1\n", "--forecast 2 --dt 5"), "6 11");
    assert_eq!(
        times("t,y\n2024-02-14,1\n2024-02-21,1\n", "--forecast 2"),
        "2024-02-28 2024-03-06"
    );
    assert_eq!(
        times("t,y\n2024-02-14,1\n", "--forecast 2 --dt 0.5"),
        "2024-02-14T12:00 2024-02-15"
    );
}

#[test]
fn inputs_come_from_the_last_rows() {
    let model = format!(
        "inputs = [\"u\"]\n{}",
        WALK.replace("(x, sqrt", "(x + u, sqrt")
    );
    let folder = Folder::with(&model, "u,y\n0,2\n10,\n100,\n");
    let csv = folder.filter("--forecast 2").succeeds().csv();
    assert_close(&csv.numbers("y_forecast_mean"), &[0.0, 11.0, 111.0], 1e-12);
    folder
        .filter("--forecast 3")
        .ends(1, &["forecast (row 3)", "`u`", "rows at the end"]);
}

#[test]
fn an_observation_whose_inputs_are_unknown_is_not_forecast_in_silence() {
    let model = format!("inputs = [\"u\"]\n{}", WALK.replace("(x, 1)", "(x + u, 1)"));
    let answer = Folder::with(&model, "u,y\n10,12\n").filter("--forecast 1");
    let csv = answer
        .ends(0, &["warning:", "forecast (row 1)", "needs inputs"])
        .csv();
    assert_close(&csv.numbers("y_forecast_mean"), &[10.0, f64::NAN], 1e-12);
    assert_close(&csv.numbers("x_mean"), &[1.0, 1.0], 1e-12);
}

#[test]
fn a_path_is_predicted_from_its_last_value() {
    let model = WALK
        .replace("\"normal(x, 1)\"", "{ drift = \"x\", diffusion = \"1\" }")
        .replace("(0, 1)", "(3, 1)");
    let csv = Folder::with(&model, "y\n10\n")
        .filter("--forecast 2")
        .succeeds()
        .csv();
    assert_close(
        &csv.numbers("y_forecast_mean"),
        &[f64::NAN, 13.0, 16.0],
        1e-12,
    );
    assert_close(
        &csv.numbers("y_forecast_sd"),
        &[f64::NAN, 3_f64.sqrt(), f64::NAN],
        1e-12,
    );
}

#[test]
fn monthly_dates_go_on_by_calendar_months() {
    let cases = [
        ("2023-11 2023-12 2024-01", "2024-02 2024-03"),
        (
            "2023-10-31 2023-11-30 2024-01-31 2024-02-29",
            "2024-03-31 2024-04-30",
        ),
        ("2023-04-15 2023-07-15 2023-10-15", "2024-01-15 2024-04-15"),
        ("2022-01-01 2023-01-01 2024-01-01", "2025-01-01 2026-01-01"),
        ("2024-01-01 2024-01-31 2024-03-01", "2024-03-31 2024-04-30"),
    ];
    for (given, added) in cases {
        let rows: String = given.split(' ').map(|time| format!("{time},1\n")).collect();
        let folder = Folder::with(&timed_walk(), format!("t,y\n{rows}"));
        let csv = folder.filter("--forecast 2").succeeds().csv();
        assert_eq!(csv.text("t").join(" "), format!("{given} {added}"));
    }
}

#[test]
fn low_quantiles_beside_a_pole_keep_their_digits() {
    let model = WALK.replace("normal(x, 1)", "gamma(0.1, exp(-x))");
    let answer = Folder::with(&model, "y\n0.1\n").filter("--forecast 0 --quantiles 0.01,0.1");
    let csv = answer.succeeds().csv();
    // Near zero the distribution function is y^0.1 E[exp(-0.1 x)] / Γ(1.1).
    for p in [0.01_f64, 0.1] {
        let exact = (p * 0.951_350_769_866_873 / 0.005_f64.exp()).powi(10);
        assert_close(
            &[csv.numbers(&format!("y_forecast_q{p}"))[0] / exact],
            &[1.0],
            1e-5,
        );
    }
}

#[test]
fn a_forecast_at_a_high_level_keeps_its_digits() {
    let at_level = |level: f64| {
        let model = WALK.replace(
            "normal(x, 1)",
            &format!("normal({level} + tanh(x + 1), 0.1)"),
        );
        let answer = Folder::with(&model, "y\nNA\n").filter("--forecast 0 --quantiles 0.01");
        let csv = answer.succeeds().csv();
        ["mean", "q0.01"].map(|name| csv.numbers(&format!("y_forecast_{name}"))[0] - level)
    };
    assert_close(&at_level(1e7), &at_level(0.0), 1e-6);
}

#[test]
fn a_quantile_may_be_the_limit_of_a_censored_law() {
    let model = WALK.replace("normal(x, 1)", "censored(normal(x, 1), 0, inf)");
    let answer =
        Folder::with(&model, "y\n0\n").filter("--forecast 0 --quantiles 0.3,0.9 --residuals");
    let csv = answer.succeeds().csv();
    assert_eq!(csv.text("y_forecast_q0.3"), ["0"]);
    assert_close(
        &csv.numbers("y_forecast_q0.9"),
        &[2_f64.sqrt() * normal::quantile(0.9)],
        1e-6,
    );
    assert_close(&csv.numbers("y_residual"), &[normal::quantile(0.25)], 1e-6);
}
