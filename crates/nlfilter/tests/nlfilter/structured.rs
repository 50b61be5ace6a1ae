//! What `run` and `simulate` make of hidden states, diffuse starts, regimes, lags and censored cells.

use numerics::normal;

use crate::support::{Csv, Folder, WALK, assert_close};

#[test]
fn hidden_states_have_no_columns_and_diffuse_ones_have_empty_cells() {
    let model = r#"
        [definitions]
        signal = "level + season"
        [initial]
        level = "diffuse()"
        season = "diffuse()"
        [transition]
        level = "level"
        season = "seasonal(3, 0)"
        [observation]
        y = "normal(signal, 1)"
    "#;
    let folder = Folder::with(model, "y\n1\n2\n6\n3\n");
    let options = "--residuals --forecast 0 --quantiles 0.5 --expect signal --plot a.svg";
    let csv = folder.filter(options).succeeds().csv();
    assert_eq!(
        csv.names
            .iter()
            .filter(|name| name.ends_with("_error"))
            .count(),
        2
    );
    // Three rows fix three states: the level is their mean, and the fourth is predicted by the first.
    let nan = f64::NAN;
    assert_close(&csv.numbers("level_q0.5")[..3], &[nan, nan, 3.0], 1e-9);
    assert_close(&csv.numbers("y_forecast_mean"), &[nan, nan, nan, 1.0], 1e-9);
    assert_close(
        &csv.numbers("y_residual"),
        &[nan, nan, nan, 2_f64.sqrt()],
        1e-9,
    );
    assert_close(&csv.numbers("signal")[2..], &[6.0, 2.0], 1e-9);
}

#[test]
fn a_regime_has_a_column_for_each_probability() {
    let model = r#"
        [initial]
        s = "categorical([0.5, 0.5])"
        [transition]
        s = "markov([[1, 0], [0, 1]])"
        [observation]
        y = "bernoulli(pick(s, 0.2, 0.6))"
    "#;
    let folder = Folder::with(model, "y\n1\n1\n");
    let csv = folder.filter("--smooth --plot a.svg").succeeds().csv();
    assert_close(&csv.numbers("s_p1"), &[0.75, 0.9], 0.02);
    assert_close(&csv.numbers("s_smooth_p0"), &[0.1, 0.1], 0.02);
    assert!(folder.read("a.svg").contains(">s = 1</text>"));
}

#[test]
fn a_censored_cell_conditions_on_its_side_of_the_limit() {
    // x and y are jointly normal, so the mean of x given y > 0 is that of a skew-normal law.
    let mean = std::f64::consts::PI.sqrt().recip();
    for (cell, sign) in [(">0", 1.0), ("< 0", -1.0)] {
        let folder = Folder::with(WALK, format!("y\n{cell}\n"));
        let csv = folder.filter("--residuals").succeeds().csv();
        assert_close(&csv.numbers("x_mean"), &[sign * mean], 1e-6);
        assert_close(&csv.numbers("loglik"), &[0.5_f64.ln()], 1e-6);
        assert_close(
            &csv.numbers("y_residual"),
            &[sign * normal::quantile(0.75)],
            1e-6,
        );
    }
    Folder::with(WALK, "y\n1\n<LOD\n")
        .filter("")
        .ends(1, &["line 3", "`<LOD`"]);
    let elsewhere = Folder::with(WALK, "y,note\n1,a<b\n").filter("");
    elsewhere.succeeds().ends(0, &["kalman"]);
}

const AUTOREGRESSION: &str = r#"
    inputs = ["u"]
    [initial]
    x = "normal(0, 1)"
    [transition]
    x = "normal(0, 1)"
    [observation]
    y = "normal(0.5*lag(y, 1) + u + x, 1)"
"#;

#[test]
fn lagged_readings_feed_back_in_forecasts() {
    let in_state = (AUTOREGRESSION.replace("0.5*lag(y, 1) + ", "")).replace(
        "[transition]\n    x = \"normal(0, 1)\"",
        "[transition]\nx = 'normal(0.5*lag(y, 1, 0), 1)'",
    );
    for (model, note) in [
        (AUTOREGRESSION, "conditional on"),
        (&in_state, "simulated paths"),
    ] {
        let folder = Folder::with(model, "u,y\n0,1\n0,8\n0,\n10,\n");
        let answer = folder
            .filter("--forecast 2 --smooth --quantiles 0.9")
            .succeeds();
        let csv = answer.ends(0, &[note, "simulated paths"]).csv();
        // An autoregression whose noise has variance 2. The tolerance is four standard errors.
        let sd = 2.5_f64.sqrt();
        assert_close(&csv.numbers("y_forecast_mean")[2..3], &[4.0], 1e-9);
        assert_close(&csv.numbers("y_forecast_mean")[3..], &[12.0], 0.032);
        assert_close(&csv.numbers("y_forecast_sd")[3..], &[sd], 0.023);
        assert_close(
            &csv.numbers("y_forecast_q0.9")[3..],
            &[12.0 + sd * normal::quantile(0.9)],
            0.055,
        );
        assert_eq!(csv.numbers("x_mean")[3], csv.numbers("x_smooth_mean")[3]);
    }
}

#[test]
fn lagged_readings_feed_back_in_simulations() {
    let model = WALK.replace("\"normal(x, 1)\"", "\"normal(2*lag(y, 1) + 1, 0)\"");
    let folder = Folder::simulated(&model, 4);
    let csv = Csv::parse(&folder.read("data.csv"));
    assert_eq!(csv.names, ["k", "x", "y"]);
    assert_eq!(csv.text("y"), ["1", "3", "7", "15"]);
}
