//! `--save-belief`, `--resume` and `--draws`

use numerics::normal;

use crate::support::{Folder, WALK, assert_close};

const LEVEL: &str = r#"
time = "t"
[parameters]
sd = { value = 1, min = 0 }
[initial]
x = "normal(0, 1)"
[transition]
x = "normal(x + 0.1*k, sqrt(dt))"
[observation]
y = "normal(x + 0.5*lag(y, 1, 0), sd)"
"#;

const EARLY: &str = "t,y\n2024-03-21,1\n2024-03-22,3\n2024-03-25,2\n";
const LATE: &str = "t,y\n2024-03-26,4\n2024-03-27,\n2024-03-28,5\n";

#[test]
fn a_resumed_run_equals_an_unbroken_one() {
    let folder = Folder::with(LEVEL, format!("{EARLY}{}", &LATE[4..]));
    folder.write("early.csv", EARLY);
    folder.write("late.csv", LATE);
    for method in ["kalman", "hermite", "ukf"] {
        let whole = folder
            .filter(&format!("-m {method} --forecast 1"))
            .succeeds()
            .csv();
        let early = format!("run model.toml early.csv -m {method} --forecast 1 --save-belief b");
        folder.run(&early).succeeds();
        let late = "run model.toml late.csv --forecast 1 --resume b --save-belief b";
        let late = folder.run(late).succeeds().ends(0, &[method]).csv();
        assert_eq!(late.text("t"), whole.text("t")[3..]);
        for name in ["x_mean", "x_sd", "loglik", "y_forecast_mean"] {
            assert_close(&late.numbers(name), &whole.numbers(name)[3..], 1e-6);
        }
    }
}

#[test]
fn a_belief_that_does_not_suit_is_refused_and_kept() {
    let folder = Folder::with(LEVEL, EARLY);
    folder.filter("--save-belief b").succeeds();
    let saved = std::fs::read(folder.path("b")).unwrap();
    folder.write("cut", &saved[..saved.len() - 5]);
    folder.write("late.csv", LATE);
    folder.write("numbers.csv", "t,y\n1e9,1\n");
    folder.write("other.toml", LEVEL.replace("0.1*k", "0.2*k"));
    folder.write("same.toml", format!("# A comment.\n{LEVEL}"));
    let faults = [
        ("model.toml data.csv", "not later"),
        ("model.toml numbers.csv", "not of the same kind"),
        ("model.toml late.csv --set sd=2", "`sd` = 1, not 2"),
        ("model.toml late.csv -m ukf", "kalman, not ukf"),
        ("other.toml late.csv", "another model"),
    ];
    for (arguments, words) in faults {
        (folder.run(&format!("run {arguments} --resume b --save-belief b"))).ends(1, &[words]);
    }
    folder
        .run("run model.toml late.csv --resume cut")
        .ends(1, &["cannot resume from cut"]);
    folder
        .run("run model.toml late.csv --resume b -o b")
        .ends(2, &["refusing"]);
    assert_eq!(std::fs::read(folder.path("b")).unwrap(), saved);
    folder.run("run same.toml late.csv --resume b").succeeds();
}

#[test]
fn draws_give_the_mixture_of_their_beliefs() {
    let model = WALK.replace("normal(0, 1)", "normal(m, 1)");
    let folder = Folder::with(
        &format!("[parameters]\nm = {{ value = 0 }}\n{model}"),
        "y\n2\n",
    );
    folder.write("draws.csv", "m\n-2\n6\n");
    let options =
        "--draws draws.csv --smooth --quantiles 0.25,0.9 --forecast 1 --residuals --expect s=x^2";
    let csv = folder.filter(options).succeeds().csv();
    // The beliefs are normal(0, 1/2) and normal(4, 1/2), and the predictions normal(-2, 2) and normal(6, 2).
    let upper = 4.0 + 0.5_f64.sqrt() * normal::quantile(0.8);
    let expected = [
        ("x_mean", 2.0),
        ("x_smooth_sd", 4.5_f64.sqrt()),
        ("x_error", 2.0),
        ("x_q0.25", 0.0),
        ("x_smooth_q0.9", upper),
        ("s", 8.5),
        ("loglik", (normal::pdf(8_f64.sqrt()) / 2_f64.sqrt()).ln()),
        ("y_forecast_sd", 18_f64.sqrt()),
        ("y_forecast_q0.25", -2.0),
        ("y_residual", 0.0),
    ];
    for (name, value) in expected {
        assert_close(&csv.numbers(name)[..1], &[value], 1e-6);
    }
    assert_close(&csv.numbers("x_sd")[1..], &[5.5_f64.sqrt()], 1e-9);
    folder.write("draws.csv", "m,other\n1,1\n,1\n");
    folder
        .filter("--draws draws.csv")
        .ends(1, &["draws.csv, line 3", "`m`", "missing"]);
}
