//! `--method finite`, and the estimation algebra in `analyze`.

use serde_json::json;

use crate::support::{Folder, WALK, assert_close};

fn diffusion(drift: &str, sensor: &str) -> String {
    format!(
        "time = 't'\ninitial.x = 0.25\ntransition.x = {{ drift = '{drift}', diffusion = '1' }}\n\
         observation.z = 'normal({sensor}, 1)'\n"
    )
}

fn functional() -> String {
    diffusion("0", "x").replace("0.25", "0")
        + "initial.y = 0\ntransition.y = { drift = 'x*x', diffusion = '0' }\n"
}

#[test]
fn a_functional_has_cumulants_and_no_quantiles() {
    let folder = Folder::with(&functional(), "t,z\n0,\n1,\n");
    let answer = folder
        .filter("--cumulants 3")
        .ends(0, &["cumulants of y", "0.5333333333333"]);
    assert_close(&answer.csv().numbers("y_mean"), &[0.0, 0.5], 1e-15);
    (folder.filter("--method finite --quantiles 0.5")).ends(1, &["cannot give quantiles"]);
    folder.filter("--cumulants 99").ends(2, &["from 2 to 32"]);
}

#[test]
fn a_free_parameter_counts_as_unknown() {
    for (drift, applies) in [("a*tanh(x)", false), ("a*tanh(a*x)", true)] {
        let model = diffusion(drift, "x") + "parameters.a = { value = 1, max = 1 }";
        let found = Folder::with(&model, "")
            .run("analyze model.toml --json")
            .succeeds()
            .json();
        assert_eq!(found["auto"] == "finite", applies);
        assert_eq!(found["estimation_algebra"]["dimension"], 4);
    }
}

#[test]
fn analyze_gives_the_verdict_with_what_is_proved_and_what_is_expected() {
    for (model, verdict, growth, method) in [
        (
            diffusion("tanh(x)", "x"),
            "finite",
            json!([2, 3, 4]),
            "finite",
        ),
        (
            functional(),
            "infinite",
            json!([2, 3, 5, 6, 8, 9, 11]),
            "finite",
        ),
        (
            diffusion("0", "x^3"),
            "weyl",
            json!([2, 3, 5, 7, 11, 15, 23]),
            "hermite",
        ),
    ] {
        let folder = Folder::with(&model, "");
        let found = folder.run("analyze model.toml --json --certificate proof.json");
        let algebra = &found.succeeds().json()["estimation_algebra"];
        assert_eq!(
            (&algebra["verdict"], &algebra["growth"]),
            (&json!(verdict), &growth)
        );
        assert_eq!(algebra["dimension"].is_null(), verdict != "finite");
        let words = folder.run("analyze model.toml").succeeds().stdout;
        for part in [
            "\nproved",
            "\nexpected",
            "A = dx^2/2",
            "continuous",
            &format!("`{method}`, which"),
        ] {
            assert!(words.contains(part), "{words}");
        }
        let verified = folder.run("analyze model.toml --verify proof.json --json");
        assert_eq!(verified.succeeds().json()["verdict"], verdict);
        let altered = folder
            .read("proof.json")
            .replacen("\"result\":\"", "\"result\":\"7 + ", 1);
        folder.write("proof.json", altered);
        (folder.run("analyze model.toml --verify proof.json")).ends(1, &["proof.json: step 0"]);
    }
}

#[test]
fn a_model_outside_the_theory_is_undecided_with_the_reason() {
    for (model, reason) in [
        (WALK.into(), "continuous time"),
        (diffusion("sin(x)", "x"), "`sin(x)`"),
    ] {
        let folder = Folder::with(&model, "");
        let answer = folder.run("analyze model.toml --json --certificate data.csv");
        let found = answer.ends(0, &["no certificate"]).json();
        let algebra = &found["estimation_algebra"];
        assert_eq!(
            (&algebra["verdict"], &algebra["growth"]),
            (&json!("undecided"), &json!([]))
        );
        assert!(algebra["reason"].as_str().unwrap().contains(reason));
        assert!(found["auto"].is_string() && folder.read("data.csv").is_empty());
        (folder.run("analyze model.toml --certificate model.toml")).ends(2, &["refusing"]);
    }
}
