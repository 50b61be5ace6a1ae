//! With normal sensors, EP is the Kalman filter.

use ep_filter::{EpFilter, WarmStart};
use kalman::{GaussianSmoother, KalmanFilter};

use crate::support::{both, ep, gaps, model, simulate, total};

fn assert_is_kalman(text: &str, rows: usize, within: f64) {
    let model = model(text);
    for seed in 0..3 {
        let series = simulate(&model, rows, seed);
        let truth = both(
            &mut GaussianSmoother::new(KalmanFilter::new(&model).unwrap()),
            &series,
        );
        let found = both(&mut ep(&model), &series);
        let gaps = gaps(&found, &truth, within);
        assert!(
            gaps.warned == 0 && gaps.mean < within && gaps.sd < within,
            "{gaps:?}"
        );
        for (found, truth) in found.iter().zip(&truth) {
            assert!((found.log_likelihood() - truth.log_likelihood()).abs() < 10.0 * within);
        }
        let whole = EpFilter::new(&model)
            .unwrap()
            .log_likelihood(&series, &mut WarmStart::default())
            .unwrap();
        assert!((whole.value - total(&truth)).abs() < 10.0 * within);
        for (term, truth) in whole.terms.iter().zip(&truth) {
            assert!((term - truth.log_likelihood()).abs() < 10.0 * within);
        }
    }
}

#[test]
fn singular_noise_inputs_and_partly_missing_joint_readings() {
    let text = r#"
        inputs = ["u"]
        [initial]
        "a, b" = "mvnormal([1, 0], [[4, 1], [1, 1]])"
        c = "2"
        [transition]
        "a, b" = "mvnormal([a + dt*b, 0.9*b + u], [[1, 0.5], [0.5, 0.25]])"
        c = "0.5*c - 0.1*a"
        [observation]
        "y, z" = "mvnormal([a + u*b, c + 3], [[1, 0.3], [0.3, 0.5]])"
        w = "normal(b, 2 + u)""#;
    assert_is_kalman(text, 90, 1e-9);
}

#[test]
fn linear_diffusions_steady_or_not() {
    for drift in ["-0.3*v + 1", "-(0.3 + 0.2*sin(t))*v + cos(3*t)"] {
        let text = format!(
            r#"
            time = "t"
            [initial]
            x = "normal(0, 3)"
            v = "normal(0, 1)"
            [transition]
            x = {{ drift = "v", diffusion = "0" }}
            v = {{ drift = "{drift}", diffusion = "0.7" }}
            [observation]
            y = "normal(x, 0.5)""#
        );
        assert_is_kalman(&text, 12, 1e-6);
    }
}

#[test]
fn a_vague_start_far_from_the_origin_keeps_its_digits() {
    let text = r#"
        [initial]
        x = "normal(1e7, 300)"
        b = "normal(0, 300)"
        [transition]
        x = "normal(x + b, 0.05)"
        b = "b"
        [observation]
        y = "normal(x, 0.1)""#;
    assert_is_kalman(text, 60, 1e-5);
}
