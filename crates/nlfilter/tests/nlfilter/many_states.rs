//! Independent blocks, EP, and what `auto` and `compare` do with them.

use crate::support::{Csv, Folder, assert_close};

const PARTS: [[&str; 4]; 3] = [
    ["a", "normal(0.9*a, 0.4)", "count", "poisson(exp(a))"],
    ["b", "normal(tanh(b), 0.5)", "reading", "normal(b, scale)"],
    ["c", "normal(0.5*c, 1)", "plain", "normal(c, 1)"],
];
const DATA: &str = "count,reading,plain\n1,0.3,1\n0,,2\n4,-1.2,\n2,0.9,-1\n1,2.2,0\n";

fn joined(parts: &[[&str; 4]]) -> String {
    let lines = |line: &dyn Fn(&[&str; 4]) -> String| parts.iter().map(line).collect::<String>();
    format!(
        "[parameters]\nscale = {{ value = 0.7, min = 0 }}\n[initial]\n{}[transition]\n{}[observation]\n{}",
        lines(&|part| format!("{} = 'normal(0, 1)'\n", part[0])),
        lines(&|part| format!("{} = '{}'\n", part[0], part[1])),
        lines(&|part| format!("{} = '{}'\n", part[2], part[3])),
    )
}

fn pairwise(first: &[f64], second: &[f64], join: fn(f64, f64) -> f64) -> Vec<f64> {
    first
        .iter()
        .zip(second)
        .map(|(&a, &b)| join(a, b))
        .collect()
}

#[test]
fn blocks_give_every_output_of_their_own_filters() {
    let options = "--smooth --quantiles 0.1 --forecast 1 --residuals";
    let expect = "--expect 'product=a*b*c' --expect 'sum=a+b+c' --expect 'square=(a+c)^2' --expect 'all=(a+b+c)^2'";
    let run = Folder::with(&joined(&PARTS), DATA).filter(&format!("{options} {expect}"));
    let whole = run
        .ends(0, &["3 independent blocks", "a by hermite", "c by kalman"])
        .csv();
    let apart: Vec<Csv> = (PARTS.iter())
        .map(|part| {
            Folder::with(&joined(&[*part]), DATA)
                .filter(options)
                .succeeds()
                .csv()
        })
        .collect();
    let mut total = vec![0.0; 6];
    for (part, [state, _, sensor, _]) in apart.iter().zip(PARTS) {
        let of_state =
            ["mean", "sd", "q0.1", "smooth_mean", "smooth_q0.1"].map(|it| format!("{state}_{it}"));
        let of_sensor = ["forecast_mean", "forecast_sd"].map(|it| format!("{sensor}_{it}"));
        for name in of_state.iter().chain(&of_sensor) {
            assert_close(&whole.numbers(name), &part.numbers(name), 1e-7);
        }
        total = pairwise(&total, &part.numbers("loglik"), |a, b| a + b);
    }
    assert_close(&whole.numbers("loglik"), &total, 1e-9);
    for (kind, suffix) in [("", ""), ("smooth_", "_smooth")] {
        let column =
            |name: &str| ["a", "b", "c"].map(|it| whole.numbers(&format!("{it}_{kind}{name}")));
        let (means, sds) = (column("mean"), column("sd"));
        let square = |used: &[usize], row: usize| {
            used.iter().map(|&it| means[it][row]).sum::<f64>().powi(2)
                + used.iter().map(|&it| sds[it][row].powi(2)).sum::<f64>()
        };
        let check = |name: &str, value: &dyn Fn(usize) -> f64, within: f64| {
            let expected: Vec<f64> = (0..6).map(value).collect();
            assert_close(
                &whole.numbers(&format!("{name}{suffix}")),
                &expected,
                within,
            );
        };
        check(
            "product",
            &|row| means.iter().map(|it| it[row]).product(),
            1e-7,
        );
        check("sum", &|row| means.iter().map(|it| it[row]).sum(), 1e-7);
        check("square", &|row| square(&[0, 2], row), 1e-7);
        check("all", &|row| square(&[0, 1, 2], row), 0.03);
    }
}

#[test]
fn a_fit_of_blocks_is_that_of_the_block_with_the_parameter() {
    let fit = |parts: &[[&str; 4]]| {
        let found = Folder::with(&joined(parts), DATA)
            .run("fit model.toml data.csv --json")
            .succeeds()
            .json();
        found["parameters"]["scale"]["value"].as_f64().unwrap()
    };
    assert_close(&[fit(&PARTS)], &[fit(&PARTS[1..2])], 1e-3);
}

#[test]
fn a_blocks_failure_points_at_the_entry_of_the_whole_model() {
    let parts = [
        PARTS[2],
        [
            "a",
            "normal(0.9*a, 0.4)",
            "count",
            "binomial(3, logistic(a))",
        ],
    ];
    let answer = Folder::with(&joined(&parts), DATA).filter("");
    answer.ends(1, &["probability zero", "binomial(3"]);
}

/// Four states that pass a shock along, so that they are one block too large for a grid.
fn chain(start: &str, sensor: &str) -> String {
    format!(
        "[initial]\na = '{start}'\nb = '0'\nc = '0'\nd = '0'\n\
         [transition]\na = 'normal(0.9*a + 0.05*d, 0.2)'\nb = 'a'\nc = 'b'\nd = 'c'\n\
         [observation]\ny = '{sensor}'"
    )
}

#[test]
fn auto_takes_ep_and_says_why() {
    let folder = Folder::with(
        &chain("normal(0, 0.5)", "poisson(exp(2 + a - 0.3*c))"),
        "y\n6\n9\n12\n\n5\n",
    );
    let run = folder
        .filter("--smooth")
        .succeeds()
        .ends(0, &["method          ep"]);
    let particles = folder.filter("--method particle --particles 50000").csv();
    assert_close(
        &run.csv().numbers("a_mean"),
        &particles.numbers("a_mean"),
        0.01,
    );
    let analysis = folder.run("analyze model.toml --json").succeeds().json();
    assert_eq!(analysis["plan"], "ep; where that falls short, particle");
    assert!(analysis["reasons"][0].as_str().unwrap().contains("hermite"));
    let comparison = folder
        .run("compare model.toml data.csv --methods ukf --json")
        .succeeds()
        .json();
    assert_eq!(
        (
            &comparison["reference"],
            &comparison["reference_is_trusted"]
        ),
        (&"ep".into(), &true.into())
    );
}

#[test]
fn particles_take_over_where_ep_has_two_modes() {
    let folder = Folder::with(&chain("normal(0, 1)", "normal(a^2, 0.5)"), "y\n2\n1.5\n2\n");
    folder
        .filter("--method ep")
        .ends(0, &["warning:", "several modes"]);
    let run = folder
        .filter("--smooth")
        .succeeds()
        .ends(0, &["ep fell short", "particle"]);
    // The posterior is symmetric.
    assert_close(&run.csv().numbers("a_smooth_mean"), &[0.0; 3], 0.06);
}

#[test]
fn compare_gives_no_distance_without_a_reference_to_trust() {
    let model = chain("normal(0, 1)", "normal(a*b + d, 0.001)").replace("0.05*d", "0.05*sin(d)");
    let folder = Folder::with(&model, "y\n0\n1\n-2\n3\n1\n");
    let answer = folder.run("compare model.toml data.csv --methods ekf --particles 50 --json");
    let found = answer
        .ends(0, &["warning:", "no reference to trust"])
        .json();
    assert_eq!(found["reference_is_trusted"], false);
    assert!(found["methods"][1]["distance"].is_null() && found["reference_error"].is_null());
}

#[test]
fn ep_refuses_with_the_entry_and_a_method_that_takes_it() {
    let folder = Folder::with(&chain("normal(0, 1)", "normal(a, exp(c))"), "y\n1\n");
    folder
        .filter("--method ep")
        .ends(1, &["one weighted sum", "normal(a, exp(c))", "particle"]);
}
