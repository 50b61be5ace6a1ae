//! Where the expansions must agree with a Gaussian filter.

use kalman::{ExtendedFilter, KalmanFilter};
use state_space::{Filter, Row};

use crate::support::*;

const ONE_STATE: [&str; 4] = [
    "x = 'normal(1, 2)' | x = 'normal(0.9*x + sin(k), 0.5)' | y = 'normal(2*x - 1, 0.7)'",
    "x = '3' | x = 'normal(-x, 0.1 + k/10)' | y = 'normal(cos(k)*x, 1)'",
    "x = '0' | x = { drift = '1 - x', diffusion = '0.5' } | y = { drift = 'x', diffusion = '0.3' }",
    "x = 'normal(0, 1)' | x = { drift = 'sin(t)*x', diffusion = '1 + t' } | y = 'normal(x, 1)'",
];

const SEVERAL_STATES: [&str; 3] = [
    "'a, b' = 'mvnormal([0, 1], [[1, 0.5], [0.5, 2]])' \
     | 'a, b' = 'mvnormal([a + b, 0.9*b], [[1, 2], [2, 4]])' \
     | 'y, z' = 'mvnormal([a, a - b], [[1, 0.3], [0.3, 2]])'",
    "a = 'normal(0, 1)'; b = 'normal(0, 1)'; c = '1' \
     | a = 'normal(a + b, 1)'; b = 'normal(0.5*b + c, 0.3)'; c = '0.9*c' \
     | y = 'a - b'; z = 'normal(b + c, 2)'",
    "a = '1'; b = '0' \
     | 'a, b' = { drift = ['b', '-a - b/4'], diffusion = [['0'], ['0.5']] } | y = 'normal(a, 0.2)'",
];

#[test]
fn every_order_is_exact_on_a_linear_model() {
    for text in ONE_STATE.iter().chain(&SEVERAL_STATES) {
        let model = model(text);
        let series = with_gaps(&simulate(&model, 25, 0.2, 1));
        let expected = run(KalmanFilter::new(&model).unwrap(), &series);
        for order in 0..=5 {
            let found = run(moving(&model, order), &series);
            assert_same(&found, &expected, 1e-8);
            assert_eq!(first_warning(&found), None, "{text}");
            let error = (order > 0).then_some(0.0);
            assert!(found.iter().all(|estimate| estimate.error(0) == error));
        }
    }
}

#[test]
fn every_order_of_the_papers_filter_is_exact_on_a_linear_model() {
    for text in ONE_STATE {
        let model = model(text);
        let series = with_gaps(&simulate(&model, 25, 0.2, 2));
        let expected = run(KalmanFilter::new(&model).unwrap(), &series);
        for order in [0, 1, 2, 7, 24] {
            assert_same(&run(fixed(&model, order), &series), &expected, 1e-9);
        }
    }
}

#[test]
fn order_zero_is_the_extended_kalman_filter() {
    let pendulum = "a = 'normal(1, 0.3)'; v = 'normal(0, 0.3)' \
        | a = 'a + v/10'; v = 'normal(v - sin(a), 0.1)' \
        | 'y, z' = 'mvnormal([sin(a), v*a], [[0.1, 0.02], [0.02, 0.2]])'; w = 'normal(v^3, 1)'";
    let well = "x = 'normal(1, ε)' | x = { drift = 'x - x^3 + sin(t)', diffusion = 'ε' } \
        | y = { drift = 'x + x^3', diffusion = 'ε' }";
    // Between rows, each filter solves a diffusion's equations to its own tolerance.
    for (text, tolerance) in [(SMOOTH, 1e-13), (pendulum, 1e-11), (well, 1e-7)] {
        let model = model_at(text, 0.4);
        let series = with_gaps(&simulate(&model, 60, 0.1, 3));
        let expected = run(ExtendedFilter::new(&model).unwrap(), &series);
        assert_same(&run(moving(&model, 0), &series), &expected, tolerance);
        assert!(gaps(&run(moving(&model, 1), &series), &expected)[0] > 1e-3);
    }
}

#[test]
fn a_short_pulse_between_two_rows_is_not_stepped_over() {
    let model = model(
        "x = '0' | x = { drift = 'max(0, 1 - abs(t - 33))', diffusion = '1' } | y = 'normal(x, 1)'",
    );
    let filters: [&mut dyn Filter; 2] = [&mut moving(&model, 2), &mut fixed(&model, 2)];
    for filter in filters {
        filter.step(&Row::new(0, &[None])).unwrap();
        let later = Row::new(1, &[None]).with_time(100.0, 100.0);
        assert_near(filter.step(&later).unwrap().mean()[0], 1.0, 1e-8);
    }
}
