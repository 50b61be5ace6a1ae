//! `nlfilter fit`

use serde_json::Value;

use crate::support::{Answer, Folder, assert_close};

/// Independent normal observations, whose estimates have closed forms.
pub(crate) fn independent(parameters: &str, mean: &str, sd: &str) -> Folder {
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
fn fitting_needs_a_free_parameter() {
    fit(&independent("m = 0", "m", "1"), "").ends(1, &["0 free parameters", "value = "]);
}

#[test]
fn pooled_series_share_one_estimate() {
    let folder = independent("m = { value = 0 }", "m", "1");
    folder.write("data.csv", "id,y\na,1\nb,10\na,3\nb,20\n");
    let found = fit(&folder, "--by id --pool -o pooled.toml")
        .succeeds()
        .json();
    assert_close(&estimate(&found, "m"), &[8.5, 0.5], 1e-5);
    assert!(folder.read("pooled.toml").contains("value = 8."));
    fit(&folder, "--by id -o each.toml").ends(2, &["--pool"]);
    folder.write("data.csv", "id,y\na,1\nb,?\n");
    fit(&folder, "--by id --pool").ends(1, &["line 3"]);
}

fn numbers(list: &Value) -> Vec<f64> {
    let list = list.as_array().unwrap().iter();
    list.map(|it| it.as_f64().unwrap_or(f64::NAN)).collect()
}

#[test]
fn the_covariance_of_a_regression_is_that_of_least_squares() {
    let folder = independent(
        "a = { value = 0 }\nb = { value = 1, min = -5 }",
        "a + b*k",
        "2",
    );
    let found = fit(&folder, "").succeeds().json();
    // Σk = 28 and Σk² = 140 over 8 rows, so the determinant is 336.
    let expected = [[140.0, -28.0], [-28.0, 8.0]].map(|row| row.map(|it| 4.0 * it / 336.0));
    for (row, expected) in expected.iter().enumerate() {
        assert_close(&numbers(&found["covariance"][row]), expected, 1e-4);
    }
}

#[test]
fn profile_intervals_match_their_closed_forms() {
    let folder = independent("m = { value = 0 }\ns = { value = 1, min = 0 }", "m", "s");
    let found = fit(&folder, "--profile").succeeds().json();
    let interval = |found: &Value, name: &str| numbers(&found["parameters"][name]["interval"]);
    // Twice the fall is 8 ln(1 + (m − 5)²/4) for the mean, and 8 (ln(s²/4) + 4/s² − 1) for the sd.
    let reach = 2.0 * (3.841_459_f64 / 8.0).exp_m1().sqrt();
    assert_close(&interval(&found, "m"), &[5.0 - reach, 5.0 + reach], 1e-3);
    let fall = |s: &f64| 8.0 * ((s * s / 4.0).ln() + 4.0 / (s * s) - 1.0);
    let falls: Vec<f64> = interval(&found, "s").iter().map(fall).collect();
    assert_close(&falls, &[3.841_459; 2], 3e-3);

    // On its bound, a variance that adds to 9 has an interval from that bound.
    let folder = independent("v = { value = 1, min = 0 }", "5", "sqrt(9 + v)");
    let found = fit(&folder, "--profile").ends(0, &["lower bound"]).json();
    let [low, high] = interval(&found, "v")[..] else {
        panic!("{found}")
    };
    let rise = fall(&(9.0 + high).sqrt()) - fall(&3.0);
    assert_close(&[low, rise], &[0.0, 3.841_459], 3e-3);
}

#[test]
fn several_starts_find_the_higher_of_two_maxima() {
    // The mean reaches 5 only near a = −2.4, and has a local top of 2 at a = 1.
    let folder = independent("a = { value = 1.5 }", "3*a - a^3", "2");
    let near = fit(&folder, "").succeeds().json();
    assert_close(&estimate(&near, "a")[..1], &[1.0], 1e-3);
    let found = fit(&folder, "--starts 8").succeeds().json();
    let a = estimate(&found, "a")[0];
    assert_close(&[3.0 * a - a.powi(3)], &[5.0], 1e-4);
    let maxima = found["maxima"].as_array().unwrap();
    let tops: Vec<f64> = maxima
        .iter()
        .map(|it| it["loglik"].as_f64().unwrap())
        .collect();
    assert_close(&[tops.len() as f64, tops[0] - tops[1]], &[2.0, 9.0], 1e-5);
}

#[test]
fn loadings_that_start_at_zero_leave_their_saddle() {
    let found = fit(
        &independent(
            "a = { value = 0 }\nb = { value = 0 }",
            "a*b*(1 + 0.1*a^2)",
            "2",
        ),
        "",
    );
    let found = found.ends(0, &["cannot tell `a` and `b` apart"]).json();
    let best = -4.0 * ((8.0 * std::f64::consts::PI).ln() + 1.0);
    assert_close(&[found["loglik"].as_f64().unwrap()], &[best], 1e-6);
}

#[test]
fn an_estimate_of_zero_in_large_units_draws_no_warning() {
    let folder = independent("m = { value = 3e11 }", "5 + m/1e11", "2");
    let found = fit(&folder, "").succeeds().json();
    let [value, error] = estimate(&found, "m").map(|it| it / 1e11);
    assert_close(&[value, error], &[0.0, 0.5_f64.sqrt()], 1e-4);
}

/// Normal readings of mean `m` and variance 1 + s², through a state that has to be integrated out.
fn two_noises(sensor: &str) -> Folder {
    let model = format!(
        "[parameters]\nm = {{ value = 3 }}\ns = {{ value = 1, min = 0 }}\n[initial]\nx = 'normal(m, s)'\n\
         [transition]\nx = 'normal(m, s)'\n[observation]\ny = '{sensor}'\n"
    );
    Folder::with(&model, "y\n2\n4\n4\n4\n5\n5\n7\n9\n")
}

#[test]
fn a_random_likelihood_is_fitted_repeatably_within_its_error() {
    let folder = two_noises("normal(x, 1)");
    let options = "--method particle --particles 1000 --seed 3";
    let found = fit(&folder, options).succeeds().json();
    assert_eq!(found, fit(&folder, options).json());
    assert_close(&estimate(&found, "m"), &[5.0, 0.5_f64.sqrt()], 0.15);
    assert_close(
        &estimate(&found, "s"),
        &[3_f64.sqrt(), 3_f64.sqrt().recip()],
        0.15,
    );
    let best = -4.0 * ((8.0 * std::f64::consts::PI).ln() + 1.0);
    let [total, error] = ["loglik", "loglik_error"].map(|key| found[key].as_f64().unwrap());
    assert!(
        error < 0.1 && (total - best).abs() < 0.03 + 4.0 * error,
        "{found}"
    );
}

#[test]
fn a_method_that_cannot_tell_its_error_is_checked_by_one_that_can() {
    let found = fit(&two_noises("normal(x, 1)"), "--method ekf")
        .succeeds()
        .json();
    assert!(found["loglik_error"].is_null());
    assert!(found["notes"][0].as_str().unwrap().contains("agrees"));
    let words = ["ekf cannot tell the error", "try --method hermite"];
    fit(&two_noises("normal(x + 2*sin(4*x), 0.5)"), "--method ekf").ends(0, &words);
}

#[test]
fn a_derived_quantity_has_a_standard_error_where_the_data_determine_it() {
    let parameters = "a = { value = 1 }\nb = { value = 2 }\ns = { value = 1, min = 0 }\n\
                      [definitions]\nsum = 'a + b'\ngap = 'a - b'\nvariance = 's^2'";
    let found = fit(&independent(parameters, "sum", "s"), "").json();
    let derived = |name: &str| {
        ["value", "standard_error"]
            .map(|it| found["derived"][name][it].as_f64().unwrap_or(f64::NAN))
    };
    assert_close(&derived("sum"), &[5.0, 0.5_f64.sqrt()], 1e-3);
    assert_close(&derived("variance"), &[4.0, 2.0], 2e-3);
    assert!(derived("gap")[1].is_nan());
}

/// A table of so many series of `rows` normal readings, with each series' mean and sd from `truth`.
pub(crate) fn normal_series(
    series: usize,
    rows: usize,
    mut truth: impl FnMut(f64, f64) -> (f64, f64),
) -> String {
    let (mut table, mut normals) = (String::from("id,y\n"), vec![0.0; 2 + rows]);
    for id in 0..series {
        sde_sim::fill_normal(&mut normals, &mut sde_sim::stream(5, &[id as u64]));
        let (mean, sd) = truth(normals[0], normals[1]);
        table.extend(
            normals[2..]
                .iter()
                .map(|z| format!("s{id},{}\n", mean + sd * z)),
        );
    }
    table
}

#[test]
fn profile_intervals_cover_the_truth_95_times_in_100() {
    let folder = independent("m = { value = 0 }\ns = { value = 1, min = 0 }", "m", "s");
    folder.write("data.csv", normal_series(200, 25, |_, _| (1.0, 2.0)));
    let found = fit(&folder, "--by id --profile").json();
    for (name, truth) in [("m", 1.0), ("s", 2.0)] {
        let intervals = found.as_object().unwrap().values();
        let intervals = intervals.map(|fit| numbers(&fit["parameters"][name]["interval"]));
        let covered = intervals
            .filter(|ends| ends[0] < truth && truth < ends[1])
            .count();
        // The count has an sd of 3.
        assert!((180..=198).contains(&covered), "{name}: {covered} of 200");
    }
}
