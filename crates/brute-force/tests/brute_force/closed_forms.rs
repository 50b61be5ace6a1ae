use brute_force::Family::{
    Exact, Exponential, Gamma, Laplace, LogNormal, Normal, Poisson, StudentT, Uniform,
};
use brute_force::{Entry, Family, Moments, Quantity, SolvedRow};

fn solve(laws: [(Family, &str, f64); 3], readings: &[Option<f64>]) -> Vec<SolvedRow> {
    let [initial, transition, sensor] =
        laws.map(|(family, centre, spread)| Entry::new(family, centre, spread));
    super::case(initial, transition, sensor, readings)
        .solve()
        .unwrap()
        .rows
}

#[track_caller]
fn assert_moments(found: Moments, mean: f64, variance: f64) {
    let gap = (found.mean - mean).abs() + (found.sd - variance.sqrt()).abs();
    assert!(gap < 1e-9 * found.sd, "{found:?} is {gap:e} off");
}

#[test]
fn variances_add_when_nothing_is_observed() {
    for (family, variance) in [
        (Laplace, 2.0),
        (Uniform, 1.0 / 3.0),
        (StudentT(5.0), 5.0 / 3.0),
    ] {
        let answers = solve(
            [(family, "1", 1.0), (family, "x/2", 0.5), (Normal, "x", 1.0)],
            &[None; 3],
        );
        assert_moments(
            answers[2].filtered[0],
            0.25,
            variance * (0.0625 + 0.0625 + 0.25),
        );
        assert_moments(answers[0].smoothed[0], 1.0, variance);
    }
}

#[test]
fn moments_multiply_for_positive_states() {
    // Each law with the mean and the mean square of a draw whose centre is 1.
    let laws = [
        (LogNormal, 0.4, 0.08_f64.exp(), 0.32_f64.exp()),
        (Gamma(0.7), 1.0, 1.0, 1.0 + 1.0 / 0.7),
        (Exponential, 1.0, 1.0, 2.0),
    ];
    for (family, spread, mean, square) in laws {
        let answers = solve(
            [
                (family, "1", spread),
                (family, "x", spread),
                (Normal, "x", 1.0),
            ],
            &[None; 2],
        );
        assert_moments(
            answers[1].filtered[0],
            mean.powi(2),
            square.powi(2) - mean.powi(4),
        );
    }
}

#[test]
fn folds_and_kinks_under_uniform_noise() {
    // For x uniform on [−1, 1], |x| and x² have the means 1/2 and 1/3, and the variances 1/12 and 4/45.
    for (map, mean, variance) in [("abs(x)", 0.5, 1.0 / 12.0), ("x^2", 1.0 / 3.0, 4.0 / 45.0)] {
        let answers = solve(
            [(Uniform, "0", 1.0), (Uniform, map, 0.3), (Normal, "x", 1.0)],
            &[None; 2],
        );
        assert_moments(answers[1].filtered[0], mean, variance + 0.03);
    }
}

#[test]
fn a_window_on_a_sum_of_uniforms_leaves_a_triangle() {
    // Two draws from [0, 1] whose sum is seen to pass 1.5.
    let laws = [
        (Uniform, "0.5", 0.5),
        (Uniform, "x + 0.5", 0.5),
        (Uniform, "x", 1.0),
    ];
    let answers = solve(laws, &[None, Some(2.5)]);
    assert_moments(answers[1].filtered[0], 1.5 + 1.0 / 6.0, 1.0 / 72.0);
    assert_moments(answers[0].smoothed[0], 1.0 - 1.0 / 6.0, 1.0 / 72.0);
    assert!((answers[1].log_likelihood - (1.0_f64 / 16.0).ln()).abs() < 1e-10);
}

#[test]
fn counts_of_a_constant_gamma_rate_are_conjugate() {
    let laws = [
        (Gamma(0.5), "2", 1.0),
        (Exact, "x", 0.0),
        (Poisson, "x", 1.0),
    ];
    let answers = solve(laws, &[Some(0.0), Some(7.0), Some(3.0)]);
    assert_moments(answers[0].filtered[0], 0.5 / 1.25, 0.5 / 1.25_f64.powi(2));
    assert_moments(answers[0].smoothed[0], 10.5 / 3.25, 10.5 / 3.25_f64.powi(2));
    assert!((answers[0].log_likelihood - 0.5 * 0.2_f64.ln()).abs() < 1e-10);
}

#[test]
fn narrow_modes_far_apart_keep_their_weights() {
    // On each side of zero the model is linear, and the modes are 8000 of their sds from there.
    let (y, variance) = (8.0, 1e-6);
    let answers = solve(
        [
            (Normal, "1", 3.0),
            (Normal, "x", 0.01),
            (Normal, "abs(x)", 1e-3),
        ],
        &[Some(y), None],
    );
    let gain = 9.0 / (9.0 + variance);
    let [left, right] = [-y, y].map(|side: f64| 1.0 + gain * (side - 1.0));
    let share = 1.0 / (1.0 + (-2.0 * y / (9.0 + variance)).exp());
    let between = share * (1.0 - share) * (right - left).powi(2);
    assert_moments(
        answers[1].filtered[0],
        left + share * (right - left),
        between + gain * variance + 1e-4,
    );
}

#[test]
fn quantiles_and_forecasts_of_a_normal_belief() {
    let rows = solve(
        [(Normal, "1", 3.0), (Normal, "x", 1.0), (Normal, "2*x", 8.0)],
        &[None],
    );
    assert_eq!(rows[0].figures.len(), 8);
    for figure in &rows[0].figures {
        let exact = match figure.quantity {
            Quantity::Quantile(p) => 1.0 + 3.0 * numerics::normal::quantile(p),
            Quantity::ForecastMean => 2.0,
            Quantity::ForecastSd => 10.0,
            Quantity::ForecastQuantile(p) => 2.0 + 10.0 * numerics::normal::quantile(p),
        };
        assert!(
            (figure.value - exact).abs() < 1e-9 * figure.scale,
            "{figure:?}"
        );
    }
}

#[test]
fn a_narrow_bump_and_a_wave_under_a_wide_belief() {
    // The mean of exp(−((x − 1)/w)²) is w·exp(−1/s)/√s, where s is w² plus twice the variance of x.
    let bump = 0.002 / 18.000004_f64.sqrt() * (-1.0 / 18.000004_f64).exp();
    let rows = solve(
        [
            (Normal, "0", 3.0),
            (Normal, "exp(-((x - 1)/0.002)^2)", 0.1),
            (Normal, "x", 1.0),
        ],
        &[None; 2],
    );
    assert!((rows[1].filtered[0].mean - bump).abs() < 1e-10);
    // A sine tells nothing of which turn the state is in.
    let rows = solve(
        [
            (Normal, "0", 11.0),
            (Normal, "x", 1.0),
            (Normal, "sin(x)", 0.05),
        ],
        &[Some(0.9)],
    );
    assert_moments(rows[0].filtered[0], 0.0, 121.0);
}
