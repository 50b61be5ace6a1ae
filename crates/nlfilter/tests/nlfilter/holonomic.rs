//! `compile`, `run --method hgm`, and that method's line in `analyze`.

use crate::support::{Folder, assert_close};

const PAPER: &str = r#"
parameters.noise = 3
initial.x = "normal(0, 1)"
transition.x = "normal(4*x/(1 + x^2) + cos(0.6*k), 1)"
observation.y = "normal(x, noise)"
"#;
const COMPILED: &str = "--method hgm --compiled model.hgm";

/// The paper's model, with three rows and its compiled file.
fn compiled() -> Folder {
    let folder = Folder::with(PAPER, "y\n2.8104386\n-1.5188396\nNA\n");
    folder.run("compile model.toml -o model.hgm").succeeds();
    folder
}

#[test]
fn either_route_reports_its_system_and_gives_the_same_filter() {
    let folder = compiled();
    let direct = folder
        .filter("--method hgm")
        .ends(0, &["2 rows carried", "made a new anchor", "0 fell back"]);
    for (route, locus) in [("fast", "b"), ("general", "m*v")] {
        let report = folder
            .run(&format!("compile model.toml -o model.hgm --route {route}"))
            .succeeds()
            .stdout;
        assert!(
            report.contains(&format!("rank 7, singular locus {locus} = 0")),
            "{report}"
        );
        assert!(report.contains("compiled in"), "{report}");
        let loaded = folder.filter(COMPILED).succeeds().csv();
        for column in ["x_mean", "x_sd", "loglik"] {
            assert_close(&loaded.numbers(column), &direct.csv().numbers(column), 1e-9);
        }
    }
    assert_eq!(direct.csv().text("x_error"), ["", "", ""]);
}

/// Moment matching is exact for as long as the previous belief is Gaussian.
#[test]
fn the_first_reading_gives_the_exact_filter() {
    for (transition, observation) in [
        ("normal(x/2 + 25*x/(1 + x^2), 3)", "normal(x, 2)"),
        ("normal(x/2 + 25*x/(1 + x^2), 3)", "normal(x^2/20, 1)"),
        ("normal(0.9*x, 1)", "student_t(3, x^3/4, 1)"),
        ("student_t(4, 0.9*x, 1)", "normal(2*x, 1)"),
    ] {
        let model = format!(
            "initial.x = 'normal(1, 2)'\ntransition.x = '{transition}'\nobservation.y = '{observation}'"
        );
        let folder = Folder::with(&model, "y\nNA\n4.2\n");
        let found = folder
            .filter("--method hgm")
            .ends(0, &["0 fell back"])
            .csv();
        let exact = folder.filter("--method hermite").succeeds().csv();
        for column in ["x_mean", "x_sd", "loglik"] {
            assert_close(&found.numbers(column), &exact.numbers(column), 1e-7);
        }
    }
}

#[test]
fn a_damaged_foreign_or_later_file_is_refused() {
    let folder = compiled();
    let text = folder.read("model.hgm");
    let refusal = folder.filter(&format!("{COMPILED} --set noise=2"));
    refusal.ends(
        1,
        &[
            "model.hgm",
            "other parameter values",
            "normal(x, 3)",
            "normal(x, 2)",
        ],
    );
    for (contents, reason) in [
        (&text[..text.len() / 2], "damaged"),
        (&text.replacen("hgm 1", "hgm 7", 1), "version 7"),
        (PAPER, "not a compiled filter"),
        ("", "not a compiled filter"),
    ] {
        folder.write("model.hgm", contents);
        let refusal = folder
            .filter(COMPILED)
            .ends(1, &["model.hgm", reason, "nlfilter compile"]);
        assert_eq!(refusal.stdout, "");
    }
}

#[test]
fn a_passed_budget_names_the_step_and_keeps_the_old_file() {
    let folder = compiled();
    let before = folder.read("model.hgm");
    for budget in ["--max-seconds 1e-9", "--max-megabytes 0.0001"] {
        let failure = folder.run(&format!("compile model.toml -o model.hgm {budget}"));
        failure.ends(1, &["budget", "in the Hermite reduction"]);
        assert_eq!(folder.read("model.hgm"), before);
    }
    folder
        .run("compile model.toml --max-seconds 0")
        .ends(2, &["positive"]);
}

#[test]
fn every_command_says_why_a_model_is_outside_the_class() {
    let line = |folder: &Folder| {
        let analysis = folder.run("analyze model.toml --json").succeeds().json();
        let mut methods = analysis["methods"].as_array().unwrap().iter();
        methods
            .find(|method| method["name"] == "hgm")
            .unwrap()
            .clone()
    };
    assert_eq!(line(&compiled())["applies"], true);
    let folder = Folder::with(&PAPER.replace("x^2", "exp(x)"), "y\n1\n");
    let words = ["`exp(x)`", "not a rational function"];
    let line = line(&folder);
    assert_eq!(line["applies"], false);
    assert!(
        words
            .iter()
            .all(|word| line["reason"].as_str().unwrap().contains(word)),
        "{line}"
    );
    folder
        .filter("--method hgm")
        .ends(1, &words)
        .ends(1, &["model.toml:4"]);
    folder
        .run("compile model.toml -o model.hgm")
        .ends(1, &words);
    assert!(!folder.path("model.hgm").exists());
}
