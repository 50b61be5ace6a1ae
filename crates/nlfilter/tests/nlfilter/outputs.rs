//! The columns of `run`, its messages and its files.

use std::f64::consts::{PI, TAU};

use crate::support::{Csv, Folder, WALK, assert_close};

#[test]
fn two_rows_of_a_random_walk_match_the_hand_calculation() {
    let options = "--smooth --quantiles 0.975 --expect square=x^2+k";
    let answer = Folder::with(WALK, "y\n2\n6\n").filter(options).succeeds();
    let csv = answer.csv();
    let (filtered, smoothed) = (
        [0.5_f64.sqrt(), 0.6_f64.sqrt()],
        [0.4_f64.sqrt(), 0.6_f64.sqrt()],
    );
    let terms = [
        -0.5 * ((TAU * 2.0).ln() + 2.0),
        -0.5 * ((TAU * 2.5).ln() + 10.0),
    ];
    let upper =
        |means: [f64; 2], sds: [f64; 2]| [0, 1].map(|k| means[k] + 1.959963984540054 * sds[k]);
    let expected = [
        ("k", [0.0, 1.0]),
        ("x_mean", [1.0, 4.0]),
        ("x_sd", filtered),
        ("x_error", [0.0, 0.0]),
        ("x_smooth_mean", [2.0, 4.0]),
        ("x_smooth_sd", smoothed),
        ("x_smooth_error", [0.0, 0.0]),
        ("loglik", terms),
        ("x_q0.975", upper([1.0, 4.0], filtered)),
        ("square", [1.5, 17.6]),
        ("x_smooth_q0.975", upper([2.0, 4.0], smoothed)),
        ("square_smooth", [4.4, 17.6]),
    ];
    assert_eq!(csv.names, expected.map(|(name, _)| name));
    for (name, values) in expected {
        assert_close(&csv.numbers(name), &values, 1e-9);
    }
    answer.ends(0, &["kalman", &format!("{:.6}", terms[0] + terms[1])]);
}

#[test]
fn covariances_come_for_each_pair_in_order() {
    let model = r#"
        [initial]
        "b, a" = "mvnormal([0, 0], [[1, 0.5], [0.5, 1]])"
        [transition]
        b = "b"
        a = "a"
        [observation]
        y = "normal(a, 1)"
    "#;
    let csv = Folder::with(model, "y\nNA\n1\n")
        .filter("--cov --smooth")
        .succeeds()
        .csv();
    assert_close(&csv.numbers("cov_b_a"), &[0.5, 0.25], 1e-12);
    assert_close(&csv.numbers("cov_b_a_smooth"), &[0.25, 0.25], 1e-12);
}

#[test]
fn the_density_file_holds_each_marginal() {
    let folder = Folder::with(WALK, "y\n2\n");
    folder.filter("--density density.csv").succeeds();
    let csv = Csv::parse(&folder.read("density.csv"));
    assert_eq!(csv.names, ["k", "state", "value", "density"]);
    let values = csv.numbers("value");
    let exact: Vec<f64> = values
        .iter()
        .map(|x| (-(x - 1.0).powi(2)).exp() / PI.sqrt())
        .collect();
    assert_close(&csv.numbers("density"), &exact, 1e-12);
    assert!(values[0] < -2.0 && values[values.len() - 1] > 4.0);
    folder.write("model.toml", WALK.replace("normal(0, 1)", "0"));
    folder
        .filter("--density density.csv")
        .ends(0, &["warning:", "row 0", "no density"]);
}

#[test]
fn a_density_with_two_modes_integrates_to_the_printed_mean() {
    let folder = Folder::example("growth");
    let means = folder
        .filter("--density density.csv")
        .succeeds()
        .csv()
        .numbers("x_mean");
    let csv = Csv::parse(&folder.read("density.csv"));
    let (rows, values, heights) = (
        csv.numbers("k"),
        csv.numbers("value"),
        csv.numbers("density"),
    );
    let mut sums = vec![0.0; means.len()];
    for at in (1..rows.len()).filter(|&at| rows[at] == rows[at - 1]) {
        let ends = values[at] * heights[at] + values[at - 1] * heights[at - 1];
        sums[rows[at] as usize] += 0.5 * ends * (values[at] - values[at - 1]);
    }
    assert_close(&sums, &means, 5e-3);
}

#[test]
fn a_failed_step_points_at_the_row_and_the_entry_and_keeps_the_rows_before() {
    let model = WALK.replace("y = \"normal(x, 1)\"", "y = \"poisson(exp(x))\"");
    let words = [
        "data.csv, line 4 (row 2), column `y`",
        "a count",
        "model.toml:7",
        "poisson(exp(x))",
        "help:",
    ];
    let answer = Folder::with(&model, "y\n1\n2\n2.5\n3\n")
        .filter("-m ukf")
        .ends(1, &words);
    assert_eq!(answer.csv().text("k"), ["0", "1"]);
}

#[test]
fn a_method_that_cannot_take_the_model_names_the_entry_and_those_that_can() {
    Folder::example("growth")
        .filter("--method kalman")
        .ends(1, &["kalman cannot", "25*x", "ukf"]);
}

#[test]
fn bad_usage_ends_with_status_2() {
    let folder = Folder::with(WALK, "y\n1\n");
    let faults = [
        ("--method kalmann", "kalman"),
        ("--method kalman --tolerance 1e-3", "no option --tolerance"),
        ("--tolerance -1", "positive"),
        ("--quantiles 0.5,1", "between 0 and 1"),
        ("--expect loglik=x", "`loglik`"),
        ("--expect x+1", "`=`"),
        ("--set a=b", "number"),
        ("--forecast 1 --dt 0", "positive"),
        ("--plot picture.gif", ".svg or .png"),
    ];
    for (options, word) in faults {
        assert_eq!(folder.filter(options).ends(2, &[word]).stdout, "");
    }
    folder.filter("--tolerance 1e-3").succeeds();
}

#[test]
fn set_changes_a_parameter_and_quiet_drops_the_summary() {
    let model = format!(
        "[parameters]\nsd = 5\n{}",
        WALK.replace("(x, 1)", "(x, sd)")
    );
    let folder = Folder::with(&model, "y\n2\n");
    let answer = folder.filter("--set sd=1 --quiet").succeeds();
    assert_close(&answer.csv().numbers("x_mean"), &[1.0], 1e-12);
    assert_eq!(answer.stderr, "");
    folder.filter("--set sdd=1").ends(1, &["did you mean `sd`"]);
}

#[test]
fn a_failed_run_leaves_the_old_output_and_no_litter() {
    let folder = Folder::with(WALK, "y\n1\nbad\n");
    folder.write("out.csv", "precious");
    folder
        .filter("-o out.csv --density new.csv")
        .ends(1, &["`bad`"]);
    assert_eq!(folder.read("out.csv"), "precious");
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 3);
    folder.write("data.csv", "y\n1\n");
    assert_eq!(folder.filter("-o out.csv").succeeds().stdout, "");
    assert_eq!(folder.read("out.csv"), folder.filter("").stdout);
}

#[test]
fn no_output_replaces_an_input_or_another_output() {
    let folder = Folder::with(WALK, "y\n1\n");
    std::fs::hard_link(folder.path("data.csv"), folder.path("link.csv")).unwrap();
    for options in [
        "-o ./data.csv",
        "-o link.csv",
        "--density model.toml",
        "-o a.csv --density ./a.csv",
    ] {
        folder.filter(options).ends(2, &["refusing to overwrite"]);
    }
    assert_eq!(folder.read("data.csv"), "y\n1\n");
    folder
        .filter("-o missing/out.csv")
        .ends(1, &["missing/out.csv"]);
}
