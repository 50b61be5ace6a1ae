use holonomic_filter::Route;
use state_space::{Estimate, Filter, Law};

use crate::support::*;

/// Weighted points of a Gaussian law of two variables.
fn grid(mean: [f64; 2], [xx, xv, vv]: [f64; 3]) -> impl Iterator<Item = ([f64; 2], f64)> {
    let (shared, own) = (xv / xx.sqrt(), (vv - xv * xv / xx).sqrt());
    normal_nodes().flat_map(move |(a, first)| {
        normal_nodes().map(move |(b, second)| {
            (
                [mean[0] + xx.sqrt() * a, mean[1] + shared * a + own * b],
                first * second,
            )
        })
    })
}

fn check(
    transition: &str,
    observation: &str,
    step: impl Fn([f64; 2], [f64; 3], Option<f64>) -> Estimate,
) {
    let file = parse(&format!(
        "[initial]\nx = 'normal(1, 1)'\nv = 'normal(0, 0.5)'\n[transition]\n{transition}\n[observation]\ny = '{observation}'"
    ));
    let mut filter = filter(&file, Route::Fast);
    let series = simulate(&file, 7, |row, _| row == 4);
    let estimates = filter.run(&series).unwrap();
    for (row, pair) in series.rows().skip(1).zip(estimates.windows(2)) {
        let (mean, covariance) = (pair[0].mean(), pair[0].covariance());
        let expected = step(
            [mean[0], mean[1]],
            [0, 1, 3].map(|at| covariance[at]),
            row.observations()[0],
        );
        assert!(gap(&pair[1], &expected) < 1e-9, "row {}", row.index());
    }
    assert!(filter.counts().carried >= 5);
}

#[test]
fn two_states_with_a_rational_drift() {
    let transition = "x = 'normal(0.8*x + 0.3*v, 0.5)'\nv = 'normal(0.6*v + 2*x/(1 + x^2), 0.7)'";
    // Given the previous state, the step is Kalman's, with this noise and this variance of y.
    let (noise, variance) = ([0.25, 0.49], 1.74);
    check(transition, "normal(x + v, 1)", |mean, covariance, y| {
        let update = |([x, v], weight): ([f64; 2], f64)| {
            let moved = [0.8 * x + 0.3 * v, 0.6 * v + 2.0 * x / (1.0 + x * x)];
            let Some(surprise) = y.map(|y| y - moved[0] - moved[1]) else {
                return (moved, weight);
            };
            let likelihood = Law::Normal
                .log_density(surprise, &[0.0, f64::sqrt(variance)])
                .exp();
            (
                [0, 1].map(|at| moved[at] + noise[at] / variance * surprise),
                weight * likelihood,
            )
        };
        let mut estimate = summarise(&grid(mean, covariance).map(update).collect::<Vec<_>>());
        for (at, entry) in estimate.moments_mut().1.iter_mut().enumerate() {
            *entry += [noise[0], 0.0, 0.0, noise[1]][at]
                - y.map_or(0.0, |_| noise[at / 2] * noise[at % 2] / variance);
        }
        estimate
    });
}

#[test]
fn two_states_with_a_cauchy_sensor() {
    let transition = "x = 'normal(x + v, 0.5)'\nv = 'normal(0.9*v, 0.3)'";
    check(
        transition,
        "cauchy(x - v/2, 1)",
        |[x, v], [xx, xv, vv], y| {
            let predicted = grid(
                [x + v, 0.9 * v],
                [xx + 2.0 * xv + vv + 0.25, 0.9 * (xv + vv), 0.81 * vv + 0.09],
            );
            let likelihood = |[x, v]: [f64; 2]| {
                y.map_or(1.0, |y| {
                    Law::Cauchy.log_density(y, &[x - v / 2.0, 1.0]).exp()
                })
            };
            summarise(
                &predicted
                    .map(|(state, weight)| (state, weight * likelihood(state)))
                    .collect::<Vec<_>>(),
            )
        },
    );
}
