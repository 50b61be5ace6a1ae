//! The Beneš filter, against a grid, and however its drift is spelled.

use estimation_algebra::Filter;
use estimation_algebra::state_space::{Estimate, Series};
use model_file::ModelFile;

use crate::support::{assert_near, file, filter, series};

const ROWS: [(f64, &[f64]); 6] = [
    (0.0, &[0.4]),
    (0.5, &[-0.8]),
    (0.5, &[-0.2]),
    (0.75, &[f64::NAN]),
    (1.5, &[4.5]),
    (1.75, &[2.0]),
];

fn model(drift: &str, diffusion: &str) -> ModelFile {
    let transition = format!("x = {{ drift = '{drift}', diffusion = '{diffusion}' }}");
    file("x = 0.25", &transition, "z = 'normal(2*x - 1, 1.5*u)'")
}

fn run(drift: &str, diffusion: &str) -> Vec<Estimate> {
    let model = model(drift, diffusion);
    let mut filter = filter(&model).unwrap_or_else(|error| panic!("{drift}: {error}"));
    filter.run(&series(&model, &ROWS)).unwrap()
}

fn normal(distance: f64, variance: f64) -> f64 {
    (-0.5 * distance * distance / variance).exp() / (std::f64::consts::TAU * variance).sqrt()
}

const SPACING: f64 = 0.05;

/// Each row's log-likelihood, and its masses at evenly spaced points.
fn on_grid(series: &Series, kernel: impl Fn(f64, f64, f64) -> f64) -> Vec<(f64, Vec<(f64, f64)>)> {
    let mut masses = vec![(0.25, 1.0)];
    let rows = series.rows().map(|row| {
        if row.dt() > 0.0 {
            let mass = |to| {
                masses
                    .iter()
                    .map(|&(x, it)| it * kernel(x, to, row.dt()))
                    .sum::<f64>()
            };
            let points = (-300..=300).map(|at| f64::from(at) * SPACING);
            masses = points.map(|to| (to, mass(to) * SPACING)).collect();
        }
        for (x, mass) in &mut masses {
            let variance = (1.5 * row.inputs()[0]).powi(2);
            *mass *= row.observations()[0].map_or(1.0, |z| normal(z - 2.0 * *x + 1.0, variance));
        }
        let total: f64 = masses.iter().map(|it| it.1).sum();
        masses.iter_mut().for_each(|it| it.1 /= total);
        (total.ln(), masses.clone())
    });
    rows.collect()
}

fn assert_matches(model: &ModelFile, kernel: impl Fn(f64, f64, f64) -> f64) {
    let (series, mut filter) = (series(model, &ROWS), filter(model).unwrap());
    for (row, (log_likelihood, masses)) in series.rows().zip(on_grid(&series, kernel)) {
        let average = |f: &dyn Fn(f64) -> f64| masses.iter().map(|&(x, it)| it * f(x)).sum::<f64>();
        let (estimate, mean) = (filter.step(&row).unwrap(), average(&|x| x));
        assert_near(estimate.log_likelihood(), log_likelihood, 1e-11);
        assert_near(estimate.mean()[0], mean, 1e-11);
        assert_near(
            estimate.sd(0),
            average(&|x| (x - mean).powi(2)).sqrt(),
            1e-11,
        );
        let belief = filter.belief().unwrap();
        let sine = belief.expectation(&mut |states, values| {
            (values.iter_mut().zip(states.coordinate(0))).for_each(|(it, x)| *it = x.sin());
        });
        assert_near(sine.unwrap(), average(&f64::sin), 1e-9);
        if row.index() == 0 {
            assert_eq!(belief.quantile(0, 0.3), Ok(0.25));
            continue;
        }
        let mut density = [0.0];
        belief.density(0, &[masses[310].0], &mut density).unwrap();
        assert_near(density[0], masses[310].1 / SPACING, 1e-11);
        for probability in [1e-6, 0.3, 0.95] {
            // The distribution function, by the midpoint rule on the density.
            let quantile = belief.quantile(0, probability).unwrap();
            let points: Vec<_> = (0..10_000)
                .map(|at| quantile - 1e-3 * (f64::from(at) + 0.5))
                .collect();
            let mut densities = vec![0.0; points.len()];
            belief.density(0, &points, &mut densities).unwrap();
            assert_near(
                1e-3 * densities.iter().sum::<f64>() / probability,
                1.0,
                1e-5,
            );
        }
    }
}

#[test]
fn a_tanh_drift_matches_a_grid() {
    assert_matches(
        &model("0.64*1.5*tanh(1.5*x - 0.3)", "0.8"),
        |from, to, time| {
            let ratio = (1.5 * to - 0.3).cosh() / (1.5 * from - 0.3).cosh();
            ratio * (-0.5 * 0.64 * 2.25 * time).exp() * normal(to - from, 0.64 * time)
        },
    );
}

#[test]
fn a_rational_drift_matches_a_grid() {
    let drift = "(x - 1)/2 + (4*(x - 1)^3 + 12*(x - 1))/((x - 1)^4 + 6*(x - 1)^2 + 3)";
    assert_matches(&model(drift, "1"), |from, to, time| {
        let weight = |x: f64| (x - 1.0).powi(4) + 6.0 * (x - 1.0).powi(2) + 3.0;
        let distance = to - 1.0 - (from - 1.0) * (0.5 * time).exp();
        weight(to) / weight(from) * (-2.0 * time).exp() * normal(distance, time.exp_m1())
    });
}

#[test]
fn every_spelling_gives_the_same_numbers() {
    let families: [(&str, &[&str]); 5] = [
        (
            "1",
            &[
                "tanh(x + 0.5)",
                "-tanh(-0.5 - x)",
                "sinh(x + 0.5)/cosh((2*x + 1)/2)",
                "2*logistic(2*x + 1) - 1",
                "1 - 2/(1 + exp(2*x + 1))",
                "(exp(x + 1) - exp(-x))/(exp(x + 1) + exp(-x))",
                "(exp(1)*exp(x)^2 - 1)/(exp(1)*exp(2*x) + 1)",
                "2*tanh(x/2 + 0.25)/(1 + tanh(x/2 + 0.25)^2)",
                "sinh(2*x + 1)/(1 + cosh(2*x + 1))",
            ],
        ),
        (
            "sqrt(2)",
            &["sqrt(2)*tanh(x/sqrt(2))", "tanh(sqrt(0.5)*x)*2^0.5"],
        ),
        ("-1/sqrt(pi)", &["tanh(pi*x)", "-tanh(-x*pi)"]),
        (
            "1",
            &["x + 4*x/(1 + 2*x^2)", "x*(2*x^2 + 5)*(2*x^2 + 1)^-1"],
        ),
        (
            "1",
            &[
                "x + sqrt(2) + 4*(x + sqrt(2))/(1 + 2*(x + sqrt(2))^2)",
                "x + sqrt(2) + (4*x + sqrt(32))/(5 + 2*x^2 + sqrt(32)*x)",
            ],
        ),
    ];
    for (diffusion, drifts) in families {
        let expected = run(drifts[0], diffusion);
        for drift in &drifts[1..] {
            for (found, expected) in run(drift, diffusion).iter().zip(&expected) {
                assert_near(found.mean()[0], expected.mean()[0], 1e-13);
                assert_near(found.log_likelihood(), expected.log_likelihood(), 1e-13);
            }
        }
    }
}

#[test]
fn a_near_miss_is_refused() {
    for (drift, diffusion) in [
        ("tanh(x)", "1.0000000001"),
        ("tanh(2*x)", "1"),
        ("-tanh(x)", "1"),
        ("tanh(x) + 1e-30", "1"),
        ("tanh(x) + x", "1"),
        ("tanh(x)^3", "1"),
        ("tanh(abs(x))", "1"),
        ("tanh(x^2)", "1"),
        ("tanh(tanh(x))", "1"),
        ("u*tanh(x)", "1"),
        ("tanh(x + t)", "1"),
        ("tanh(x)", "0"),
        ("tanh(x)", "cosh(x)"),
        ("1.4142135623730951*tanh(sqrt(2)*x)", "1"),
        ("tan(x)", "1"),
        ("exp(x)", "1"),
        // These solve the Riccati equation, and have poles.
        ("1/tanh(x)", "1"),
        ("1/x", "1"),
        ("x + 1/x", "1"),
        ("-x + 4*x/(2*x^2 - 1)", "1"),
    ] {
        assert!(
            filter(&model(drift, diffusion)).is_err(),
            "{drift}, {diffusion}"
        );
    }
}

#[test]
fn far_states_and_long_gaps_keep_their_digits() {
    let transition = "x = { drift = 'tanh(x)', diffusion = '1' }";
    let model = file("x = 1e3", transition, "z = 'normal(x, 1)'");
    let rows: [(f64, &[f64]); 2] = [(0.0, &[f64::NAN]), (1e12, &[1e12 + 1e3])];
    let estimates = filter(&model).unwrap().run(&series(&model, &rows)).unwrap();
    assert_near(
        estimates[1].log_likelihood(),
        normal(0.0, 1e12 + 1.0).ln(),
        1e-12,
    );
    assert_near(estimates[1].mean()[0], 1e12 + 1e3, 1e-3);
    assert_near(estimates[1].sd(0), 1.0, 1e-11);
}
