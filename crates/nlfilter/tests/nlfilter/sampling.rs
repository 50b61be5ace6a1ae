//! `nlfilter sample`

use std::f64::consts::PI;

use serde_json::Value;

use crate::fitting::{independent, normal_series};
use crate::support::{Answer, Csv, Folder, assert_close};

fn sample(folder: &Folder, options: &str) -> Answer {
    folder.run(&format!("sample model.toml data.csv --json {options}"))
}

fn numbers<const N: usize>(value: &Value, keys: [&str; N]) -> [f64; N] {
    keys.map(|key| value[key].as_f64().unwrap())
}

/// The log-likelihood of the eight readings at their mean, for an sd of 2.
fn peak() -> f64 {
    -4.0 * ((8.0 * PI).ln() + 1.0)
}

#[test]
fn a_conjugate_posterior_and_its_evidence_match_their_closed_forms() {
    let parameters = "m = { value = 0, prior = 'normal(2, 1)' }\n[definitions]\ntwice = '2*m'";
    let folder = independent(parameters, "m", "2");
    let found = sample(&folder, "--seed 1 -o draws.csv --plot plot.svg")
        .succeeds()
        .json();
    // The readings have precision 2 about 5, and the prior has 1 about 2.
    let (sd, m) = (3_f64.sqrt().recip(), &found["parameters"]["m"]);
    assert_close(&numbers(m, ["mean", "sd", "q0.5"]), &[4.0, sd, 4.0], 0.07);
    assert_close(
        &numbers(m, ["q0.05", "q0.95"]),
        &[4.0 - 1.645 * sd, 4.0 + 1.645 * sd],
        0.12,
    );
    assert_close(&numbers(&found["derived"]["twice"], ["mean"]), &[8.0], 0.14);
    assert_close(
        &numbers(&found, ["log_evidence"]),
        &[peak() + sd.ln() - 3.0],
        0.03,
    );
    assert!(numbers(m, ["ess"])[0] >= 1000.0);
    let draws = Csv::parse(&folder.read("draws.csv")).numbers("m");
    assert_eq!(draws.len(), 1000);
    assert_close(&[draws.iter().sum::<f64>() / 1e3], &[4.0], 0.08);
    assert!(folder.read("plot.svg").contains("prior"));
    assert_eq!(found, sample(&folder, "--seed 1 --method kalman").json());
    assert_ne!(found, sample(&folder, "--seed 2").json());
}

#[test]
fn a_prior_is_cut_to_the_bounds_and_is_flat_if_there_is_none() {
    // Half of a normal likelihood of sd 1/√2 lies above 5, and its mean is 5 + 1/√π.
    for (prior, density) in [
        ("max = 25", 0.05),
        ("prior = 'normal(5, 100)'", 0.02 / (2.0 * PI).sqrt()),
    ] {
        let folder = independent(&format!("m = {{ value = 6, min = 5, {prior} }}"), "m", "2");
        let found = sample(&folder, "").succeeds().json();
        assert_close(
            &numbers(&found["parameters"]["m"], ["mean"]),
            &[5.0 + PI.sqrt().recip()],
            0.05,
        );
        let evidence = peak() + (density * PI.sqrt() / 2.0).ln();
        assert_close(&numbers(&found, ["log_evidence"]), &[evidence], 0.05);
    }
}

#[test]
fn mirror_images_are_both_sampled() {
    let folder = independent("a = { value = 1, min = -10, max = 10 }", "abs(a)", "2");
    let found = sample(&folder, "").succeeds().json();
    assert_close(
        &numbers(&found["parameters"]["a"], ["mean", "sd"]),
        &[0.0, 25.5_f64.sqrt()],
        0.5,
    );
    assert_close(
        &numbers(&found, ["log_evidence"]),
        &[peak() + (0.1 * PI.sqrt()).ln()],
        0.06,
    );
}

#[test]
fn a_thin_ring_is_sampled_rightly_or_warned_of() {
    let parameters =
        "a = { value = 3, prior = 'normal(0, 5)' }\nb = { value = 4, prior = 'normal(0, 5)' }";
    let folder = independent(parameters, "5 + 300*(hypot(a, b) - 5)", "2");
    let found = sample(&folder, "--draws 10").json();
    let [mean, sd] = numbers(&found["parameters"]["a"], ["mean", "sd"]);
    let is_right = mean.abs() < 0.7 && (sd - 12.5_f64.sqrt()).abs() < 0.4;
    assert!(
        is_right
            || found["warnings"][0]
                .as_str()
                .unwrap()
                .contains("not explored well"),
        "{found}"
    );
}

#[test]
fn improper_and_impossible_priors_are_refused_by_name() {
    let refusal = |parameter| sample(&independent(parameter, "m", "2"), "");
    refusal("m = { value = 1, min = 0 }").ends(1, &["`m`", "improper"]);
    refusal("m = { value = -1, max = 0, prior = 'gamma(2, 1)' }").ends(1, &["`m`", "prior"]);
    let folder = independent("m = { value = 1, min = 0, max = 9 }", "m", "2");
    sample(&folder, "--draws 0").ends(2, &["--draws"]);
}

#[test]
fn the_truth_has_uniform_ranks_when_it_is_drawn_from_the_prior() {
    let parameters =
        "m = { value = 0, prior = 'normal(0, 1)' }\ns = { value = 1, prior = 'lognormal(0, 0.7)' }";
    let (folder, mut truths) = (independent(parameters, "m", "s"), Vec::new());
    let truth = |first: f64, second: f64| {
        truths.push([first, (0.7 * second).exp()]);
        (first, (0.7 * second).exp())
    };
    folder.write("data.csv", normal_series(80, 3, truth));
    sample(&folder, "--by id --draws 100 -o draws.csv").succeeds();
    for (index, name) in ["m", "s"].into_iter().enumerate() {
        let draws = Csv::parse(&folder.read("draws.csv")).numbers(name);
        let rank = |(draws, truth): (&[f64], &[f64; 2])| {
            draws.iter().filter(|&&it| it < truth[index]).count()
        };
        let mut counts = [0.0; 5];
        (draws.chunks(100).zip(&truths).map(rank)).for_each(|rank| counts[rank * 5 / 101] += 1.0);
        let chi_squared: f64 = counts
            .iter()
            .map(|count| (count - 16.0) * (count - 16.0) / 16.0)
            .sum();
        // Its 99% quantile, for 4 degrees of freedom.
        assert!(chi_squared < 13.3, "{name}: {counts:?}");
    }
}
