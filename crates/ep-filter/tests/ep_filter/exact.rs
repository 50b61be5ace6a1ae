//! Against the exact filter of one state, and rotations of it.

use ep_filter::{EpFilter, WarmStart};
use state_space::builder::{linear, of_state};
use state_space::{Estimate, Form, Law, ModelBuilder, Series};

use crate::support::{both, ep, exact, gaps, one_state, simulate, total};

/// Each sensor, and how near the corrected means and sds come.
const SENSORS: [(&str, f64); 11] = [
    ("poisson(exp(1 + x))", 3e-4),
    ("binomial(8, logistic(x))", 1e-4),
    ("bernoulli(logistic(2*x))", 5e-4),
    ("negative_binomial(exp(2 + x), 4)", 3e-4),
    ("gamma(3, 3*exp(-x))", 1e-3),
    ("exponential(exp(x))", 1e-3),
    ("normal(0, exp(x/2))", 1e-3),
    ("student_t(5, x, 1)", 2e-3),
    ("lognormal(x, 0.5)", 1e-7),
    ("laplace(x, 1)", 1e-2),
    ("normal(x + 0.1*tanh(x), 0.3)", 1e-4),
];

#[test]
fn every_sensor_agrees_with_the_exact_filter() {
    for (seed, (sensor, within)) in (0..).zip(SENSORS) {
        let model = one_state("normal(0, 0.7)", "normal(0.85*x, 0.35)", sensor);
        let series = simulate(&model, 80, seed);
        let (found, truth) = (both(&mut ep(&model), &series), exact(&model, &series));
        let gaps = gaps(&found, &truth, 1e-7);
        let whole = EpFilter::new(&model)
            .unwrap()
            .log_likelihood(&series, &mut WarmStart::default())
            .unwrap();
        assert!(
            gaps.warned == 0 && gaps.mean < within && gaps.sd < 3.0 * within,
            "{sensor}: {gaps:?}"
        );
        let error = found[79].log_likelihood_error().unwrap();
        assert!(
            (total(&found) - total(&truth)).abs() < error + 1e-6,
            "{sensor}"
        );
        assert!(
            (whole.value - total(&truth)).abs() < whole.error.unwrap() + 1e-6,
            "{sensor}"
        );
    }
}

#[test]
fn a_sensor_with_edges_is_within_its_error_or_warns() {
    let model = one_state(
        "normal(0, 1)",
        "normal(0.9*x, 0.5)",
        "uniform(x - 0.5, x + 0.5)",
    );
    let series = simulate(&model, 20, 4);
    assert!(
        gaps(
            &both(&mut ep(&model), &series),
            &exact(&model, &series),
            1e-7
        )
        .warned
            < 20
    );
}

#[test]
fn a_rotation_of_two_exact_filters_from_closures() {
    let (sin, cos) = 0.6_f64.sin_cos();
    let (first, second) = ([cos, sin], [-sin, cos]);
    let mixed = |a: f64, b: f64| -> [[f64; 2]; 2] {
        std::array::from_fn(|i| {
            std::array::from_fn(|j| a * first[i] * first[j] + b * second[i] * second[j])
        })
    };
    let along = |w: [f64; 2], [x, y]: [f64; 2]| w[0] * x + w[1] * y;
    let rate = of_state(move |state| along(first, state).exp()).with_signal(move |_| first);
    let spread =
        of_state(move |state| (0.5 * along(second, state)).exp()).with_signal(move |_| second);
    let rotated = ModelBuilder::new(["a", "b"])
        .initial("a", Law::Normal, (0.0, 0.7))
        .initial("b", Law::Normal, (0.0, 0.7))
        .transition(
            "a, b",
            Form::JointNormal,
            (linear(mixed(0.9, 0.97)), mixed(0.09, 0.04)),
        )
        .observation("count", Law::Poisson, rate)
        .observation("return", Law::Normal, (0.0, spread))
        .build()
        .unwrap();
    // Long enough for the smoother to work in several blocks.
    let series = simulate(&rotated, 260, 3);
    let parts = [
        ("normal(0.9*x, 0.3)", "poisson(exp(x))"),
        ("normal(0.97*x, 0.2)", "normal(0, exp(x/2))"),
    ];
    let [ones, twos] = [0, 1].map(|part| {
        let column = Series::from_values(series.rows().map(|row| row.observations()[part]));
        exact(
            &one_state("normal(0, 0.7)", parts[part].0, parts[part].1),
            &column,
        )
    });
    let joined = |(one, two): (&Estimate, &Estimate)| {
        let mut estimate = Estimate::new(2);
        estimate.set_log_likelihood(one.log_likelihood() + two.log_likelihood());
        let (mean, covariance) = estimate.moments_mut();
        (0..2).for_each(|i| mean[i] = first[i] * one.mean()[0] + second[i] * two.mean()[0]);
        covariance.copy_from_slice(mixed(one.covariance()[0], two.covariance()[0]).as_flattened());
        estimate
    };
    let truth: Vec<Estimate> = ones.iter().zip(&twos).map(joined).collect();
    let found = both(&mut ep(&rotated), &series);
    let gaps = gaps(&found, &truth, 1e-7);
    assert!(
        gaps.warned == 0 && gaps.mean < 5e-4 && gaps.sd < 1e-3,
        "{gaps:?}"
    );
    for (found, truth) in found.iter().zip(&truth) {
        assert!(
            (found.covariance()[1] - truth.covariance()[1]).abs()
                < 2e-3 * truth.sd(0) * truth.sd(1)
        );
    }
    assert!((total(&found) - total(&truth)).abs() < 5e-3);
}

#[test]
fn a_warm_start_saves_work_and_changes_nothing() {
    let with_sd = |sd: f64| {
        one_state(
            "normal(0, 1)",
            &format!("normal(0.9*x, {sd})"),
            "poisson(exp(x))",
        )
    };
    let (series, mut warm) = (simulate(&with_sd(0.3), 500, 1), WarmStart::default());
    let pass = |sd: f64, warm: &mut WarmStart| {
        let mut filter = EpFilter::new(with_sd(sd)).unwrap();
        (
            filter.log_likelihood(&series, warm).unwrap().value,
            filter.work(),
        )
    };
    pass(0.3, &mut warm);
    let (warmed, cold) = (
        pass(0.3001, &mut warm),
        pass(0.3001, &mut WarmStart::default()),
    );
    assert!(
        (warmed.0 - cold.0).abs() < 1e-7 && warmed.1 < cold.1,
        "{warmed:?} {cold:?}"
    );
    // Third differences of a smooth function vanish.
    let [a, b, c, d] = [0.0, 1.0, 2.0, 3.0].map(|k| pass(0.3 + 1e-4 * k, &mut warm).0);
    assert!((a - 3.0 * b + 3.0 * c - d).abs() < 1e-6);
}
