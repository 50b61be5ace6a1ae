//! `nlfilter fit`

use serde_json::Value;

use crate::support::{Answer, Folder, assert_close};

/// Independent normal observations, whose estimates have closed forms.
fn independent(parameters: &str, mean: &str, sd: &str) -> Folder {
    let model = format!(
        "[parameters]\n{parameters}\n[initial]\nx = \"0\"\n[transition]\nx = \"x\"\n\
         [observation]\ny = \"normal(x + {mean}, {sd})\"\n"
    );
    // The mean is 5 and the mean square deviation 4.
    Folder::with(&model, "y\n2\n4\n4\n4\n5\n5\n7\n9\n")
}

fn fit(folder: &Folder, options: &str) -> Answer {
    folder.run(&format!("fit model.toml data.csv --json {options}"))
}

/// A parameter's value and standard error, with NaN for none.
fn estimate(fit: &Value, name: &str) -> [f64; 2] {
    ["value", "standard_error"]
        .map(|part| fit["parameters"][name][part].as_f64().unwrap_or(f64::NAN))
}

#[test]
fn a_mean_and_an_sd_match_their_closed_forms_under_every_kind_of_bound() {
    let kinds = [
        "m = { value = 0 }\ns = { value = 1, min = 0 }",
        "m = { value = -1e4, max = 6 }\ns = { value = 50, min = 0, max = 100 }",
        "m = { value = 0, min = 0 }\ns = { value = 0.01 }",
    ];
    for parameters in kinds {
        let found = fit(&independent(parameters, "m", "s"), "")
            .succeeds()
            .json();
        assert_close(&estimate(&found, "m"), &[5.0, 0.5_f64.sqrt()], 1e-3);
        assert_close(&estimate(&found, "s"), &[2.0, 0.5], 1e-3);
        let best = -4.0 * ((8.0 * std::f64::consts::PI).ln() + 1.0);
        let totals = ["loglik", "aic"].map(|key| found[key].as_f64().unwrap());
        assert_close(&totals, &[best, 4.0 - 2.0 * best], 1e-8);
    }
}

#[test]
fn the_units_of_a_parameter_do_not_matter() {
    let found = fit(
        &independent("m = { value = 0 }\ns = { value = 1e-9 }", "m/1e9", "1e9*s"),
        "",
    )
    .succeeds()
    .json();
    assert_close(
        &estimate(&found, "m").map(|it| it / 1e9),
        &[5.0, 0.5_f64.sqrt()],
        1e-3,
    );
    assert_close(&estimate(&found, "s").map(|it| it * 1e9), &[2.0, 0.5], 1e-3);
}

#[test]
fn the_nile_has_one_optimum_from_any_start() {
    let folder = Folder::example("nile");
    for start in [
        "",
        "--set q=1 --set r=1",
        "--set q=1e-9 --set r=1e9",
        "--set q=1e6 --set r=0",
    ] {
        let found = fit(&folder, start).succeeds().json();
        assert_close(&[found["loglik"].as_f64().unwrap()], &[-641.585578], 1e-6);
        let ([q, q_error], [r, r_error]) = (estimate(&found, "q"), estimate(&found, "r"));
        assert_close(&[q, r], &[1468.5, 15099.7], 0.1);
        assert_close(&[q_error, r_error], &[1280.0, 3146.0], 1.0);
    }
}

#[test]
fn the_written_model_keeps_its_comments_and_gives_the_fitted_likelihood() {
    let folder = Folder::example("nile");
    fit(&folder, "--set q=1 -o model.toml").succeeds();
    assert!(
        folder
            .read("model.toml")
            .contains("min = 0 }  # the variance of the level's yearly change")
    );
    folder.filter("").ends(0, &["-641.585578"]);
    fit(&folder, "-o data.csv").ends(2, &["refusing to overwrite"]);
}

#[test]
fn a_parameter_on_a_bound_is_named_and_has_no_standard_error() {
    let folder = independent(
        "m = { value = 0, max = 4 }\ns = { value = 1, min = 0 }",
        "m",
        "s",
    );
    let found = fit(&folder, "")
        .ends(0, &["warning: `m` ends on its upper bound, 4"])
        .json();
    assert_close(&estimate(&found, "m"), &[4.0, f64::NAN], 0.0);
    assert_close(
        &estimate(&found, "s"),
        &[5_f64.sqrt(), 5_f64.sqrt() / 4.0],
        1e-3,
    );
}

#[test]
fn parameters_that_act_only_together_or_not_at_all_are_named() {
    let parameters = "a = { value = 1 }\nb = { value = 2, min = 0 }\ns = { value = 1, min = 0 }\nidle = { value = 3 }";
    for mean in ["a + b", "a*b"] {
        let words = ["cannot tell `a` and `b` apart", "nothing of `idle`"];
        let found = fit(&independent(parameters, mean, "s"), "")
            .ends(0, &words)
            .json();
        assert!(estimate(&found, "a")[1].is_nan() && estimate(&found, "b")[1].is_nan());
        assert_close(&estimate(&found, "s"), &[2.0, 0.5], 1e-3);
    }
}

#[test]
fn a_start_on_a_saddle_is_left() {
    let found = fit(&independent("a = { value = 0 }", "a^2", "2"), "")
        .succeeds()
        .json();
    assert_close(&[estimate(&found, "a")[0].powi(2)], &[5.0], 1e-3);
}

#[test]
fn a_likelihood_without_a_maximum_is_not_called_fitted() {
    let folder = independent("s = { value = 1, min = 0 }", "5", "s");
    folder.write("data.csv", "y\n5\n5\n5\n");
    fit(&folder, "").ends(0, &["warning: the fit did not converge"]);
}

#[test]
fn a_missing_bound_is_named() {
    // The data's variance is 4, so the likelihood rises until `v` is negative.
    let folder = independent("v = { value = 1 }", "5", "3 + sqrt(v)");
    fit(&folder, "").ends(0, &["did not converge", "just below `v`", "`min`"]);
    fit(&folder, "--set v=0").ends(1, &["cannot start", "just below `v` = 0", "`min`"]);
}

#[test]
fn a_nonlinear_model_recovers_the_parameters_that_made_its_data() {
    let found = fit(
        &Folder::example("counts"),
        "--set memory=0 --set shock=1 --set base=1",
    )
    .succeeds()
    .json();
    assert_eq!(found["method"], "hermite");
    for (name, truth) in [
        ("base", 6.0),
        ("season", 0.7),
        ("memory", 0.9),
        ("shock", 0.2),
    ] {
        let [value, error] = estimate(&found, name);
        assert!(
            (value - truth).abs() < 3.0 * error && error < 0.4 * truth,
            "{name}: {value} ± {error}"
        );
    }
}

#[test]
fn each_series_is_fitted_on_its_own() {
    let folder = independent("m = { value = 0 }", "m", "1");
    folder.write("data.csv", "id,y\na,1\nb,10\nc,?\na,3\nb,20\n");
    let found = fit(&folder, "--by id")
        .ends(1, &["series `c`", "1 of 3"])
        .json();
    assert_close(
        &[estimate(&found["a"], "m")[0], estimate(&found["b"], "m")[0]],
        &[2.0, 15.0],
        1e-6,
    );
}

#[test]
fn fitting_needs_a_free_parameter_and_a_method_without_noise() {
    fit(&independent("m = 0", "m", "1"), "").ends(1, &["0 free parameters", "value = "]);
    fit(&Folder::example("nile"), "--method particle").ends(1, &["random noise", "kalman"]);
}
