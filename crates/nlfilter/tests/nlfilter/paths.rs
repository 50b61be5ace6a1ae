//! `nlfilter paths`

use crate::support::{Folder, assert_close};

const COUNT: usize = 4000;

/// A column of `paths`, row by row.
fn by_row(folder: &Folder, options: &str, name: &str) -> Vec<Vec<f64>> {
    let answer = folder.run(&format!(
        "paths model.toml data.csv --count {COUNT} --seed 1 {options}"
    ));
    let cells = answer.succeeds().csv().numbers(name);
    let rows = cells.len() / COUNT;
    (0..rows)
        .map(|row| cells.iter().skip(row).step_by(rows).copied().collect())
        .collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn covariance(first: &[f64], second: &[f64]) -> f64 {
    let products: Vec<f64> = first.iter().zip(second).map(|(a, b)| a * b).collect();
    mean(&products) - mean(first) * mean(second)
}

const WALK: &str = "[initial]\nx = 'normal(0, 1)'\n[transition]\nx = 'normal(x, 1)'\n[observation]\ny = 'normal(x, 1)'";

#[test]
fn a_walk_has_the_exact_covariances_between_rows() {
    // Only the third of four rows is read. Before that, x has covariance 1 + min(i, j), and y variance 4.
    let folder = Folder::with(WALK, "k,y\n0,\n1,\n2,2\n");
    for method in ["kalman", "hermite", "particle --particles 20000"] {
        let options = format!("--forecast 1 --method {method}");
        let (x, y) = (
            by_row(&folder, &options, "x"),
            by_row(&folder, &options, "y"),
        );
        let with_reading = |row: usize| 1.0 + row.min(2) as f64;
        for (i, j) in [(0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (1, 3), (3, 3)] {
            let exact = 1.0 + i as f64 - with_reading(i) * with_reading(j) / 4.0;
            assert_close(
                &[covariance(&x[i], &x[j]), mean(&x[j])],
                &[exact, with_reading(j) / 2.0],
                0.1,
            );
        }
        assert_close(
            &[covariance(&y[1], &y[1]), covariance(&y[3], &y[3])],
            &[2.0, 2.75],
            0.2,
        );
        assert!(y[2].iter().all(|&reading| reading == 2.0));
    }
}

#[test]
fn a_missing_reading_is_drawn_given_its_partner() {
    let model = "[initial]\nx = '0'\n[transition]\nx = 'x'\n[observation]\n'a, b' = 'mvnormal([x, 1], [[4, 1.6], [1.6, 1]])'";
    let b = &by_row(&Folder::with(model, "a,b\n2,\n"), "", "b")[0];
    assert_close(&[mean(b), covariance(b, b)], &[1.8, 0.36], 0.04);
}

#[test]
fn drawn_readings_feed_back_and_parameters_vary_by_path() {
    let model = "[parameters]\nm = { value = 0 }\n[initial]\nx = 'm'\n[transition]\nx = 'x'\n\
                 [observation]\ny = 'normal(x + 0.5*lag(y, 1), 1)'";
    let folder = Folder::with(model, "y\n1\n4\n");
    let y = by_row(&folder, "--forecast 2", "y");
    assert_close(
        &[
            mean(&y[3]),
            covariance(&y[2], &y[3]),
            covariance(&y[3], &y[3]),
        ],
        &[1.0, 0.5, 1.25],
        0.1,
    );
    folder.write("draws.csv", "m\n1\n5\n");
    let y = &by_row(&folder, "--forecast 1 --draws draws.csv", "y")[2];
    assert_close(&[mean(y), covariance(y, y)], &[5.0, 5.0], 0.25);
}

#[test]
fn a_censored_reading_is_drawn_beyond_its_limit() {
    // The reading is normal with variance 2, so below 0 its mean is −2/√π.
    let y = &by_row(
        &Folder::with(WALK, "y\n<0\n"),
        "--method particle --particles 20000",
        "y",
    )[0];
    assert!(y.iter().all(|&reading| reading <= 0.0));
    assert_close(&[mean(y)], &[-2.0 / std::f64::consts::PI.sqrt()], 0.06);
}

#[test]
fn bad_options_are_refused_and_a_bad_series_spares_the_others() {
    let folder = Folder::with(WALK, "id,y\na,1\nb,?\n");
    folder
        .run("paths model.toml data.csv --count 0")
        .ends(2, &["--count"]);
    let answer = folder
        .run("paths model.toml data.csv --count 2 --by id")
        .ends(1, &["series `b`"]);
    assert_eq!(answer.csv().text("id"), ["a", "a"]);
}

#[test]
fn nonlinear_paths_have_the_smoothers_marginals() {
    let growth = "[initial]\nx = 'normal(0, 2)'\n[transition]\nx = 'normal(x/2 + 25*x/(1 + x^2), 3)'\n\
                  [observation]\ny = 'normal(x^2/20, 1)'";
    let slow = "[initial]\nx = 'normal(0, 1)'\n[transition]\nx = 'normal(x + 0.3*sin(x), 0.02)'\n\
                [observation]\ny = 'poisson(exp(x))'";
    let well = "[initial]\nx = 'normal(0, 1)'\n[transition]\nx = { drift = '0.2*(x - x^3)', diffusion = '0.4' }\n\
                [observation]\ny = 'normal(3*x, 3)'";
    for model in [growth, slow, well] {
        let folder = Folder::with(model, "y\n1\n6\n3\n");
        let smoothed = folder.filter("--smooth --tolerance 1e-4").csv();
        let answer = folder.run("paths model.toml data.csv --count 500 --tolerance 1e-4");
        let x = answer.succeeds().csv().numbers("x");
        let [means, sds] = ["x_smooth_mean", "x_smooth_sd"].map(|name| smoothed.numbers(name));
        for row in 0..3 {
            let scores = x
                .iter()
                .skip(row)
                .step_by(3)
                .map(|x| (x - means[row]) / sds[row]);
            let scores: Vec<f64> = scores.collect();
            assert_close(
                &[mean(&scores), covariance(&scores, &scores).sqrt()],
                &[0.0, 1.0],
                0.15,
            );
        }
    }
}
