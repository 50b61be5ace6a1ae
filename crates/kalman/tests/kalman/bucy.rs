use kalman::matrix::{KalmanBucyFilter, Observation, SquareRootFilter, Transition};
use kalman::nalgebra::{DMatrix, DVector};

use crate::support::assert_near;

fn scalar(value: f64) -> DMatrix<f64> {
    DMatrix::from_element(1, 1, value)
}

#[test]
fn a_brownian_state_follows_the_closed_form_for_any_step() {
    // From a known start P = s·tanh(t/s), and a path of slope 2 draws the mean to 2 − 2/cosh(t/s).
    for (s, t) in [(1.0, 0.001), (1.0, 1.5), (0.5, 1e6), (1e-6, 3.0_f64)] {
        let mut filter = KalmanBucyFilter::new(
            DVector::zeros(1),
            scalar(0.0),
            &scalar(0.0),
            &scalar(1.0),
            &scalar(1.0),
            &scalar(s * s),
        )
        .unwrap();
        for dt in [0.25 * t, 0.75 * t] {
            filter
                .step(&DVector::from_element(1, 2.0 * dt), dt)
                .unwrap();
        }
        assert_near(filter.covariance()[0] / (s * (t / s).tanh()), 1.0, 1e-12);
        assert_near(filter.mean()[0], 2.0 - 2.0 / (t / s).cosh(), 1e-12);
    }
}

#[test]
fn it_is_the_limit_of_the_discrete_filter() {
    let (slope, diffusion) = (
        DMatrix::from_row_slice(2, 2, &[0.1, 1.0, -2.0, -0.3]),
        DMatrix::from_row_slice(2, 1, &[0.0, 0.8]),
    );
    let (matrix, intercept) = (
        DMatrix::from_row_slice(1, 2, &[1.0, 0.5]),
        DVector::from_row_slice(&[0.2, -1.0]),
    );
    let (mean, covariance) = (
        DVector::from_row_slice(&[1.0, 0.0]),
        DMatrix::identity(2, 2),
    );
    let mut filter = KalmanBucyFilter::new(
        mean.clone(),
        covariance.clone(),
        &slope,
        &diffusion,
        &matrix,
        &scalar(0.09),
    )
    .unwrap();
    filter.set_intercept(&intercept).unwrap();
    filter.step(&DVector::from_element(1, 1.4), 2.0).unwrap();

    let (mut discrete, dt) = (SquareRootFilter::new(mean, covariance).unwrap(), 1e-4);
    let half_step = Transition::of_diffusion(&slope, &intercept, &diffusion, 0.5 * dt).unwrap();
    let observation = Observation::new(matrix, scalar(0.09 / dt)).unwrap();
    for _ in 0..20_000 {
        discrete.predict(&half_step).unwrap();
        discrete
            .update(&observation, &DVector::from_element(1, 0.7))
            .unwrap();
        discrete.predict(&half_step).unwrap();
    }
    assert!((filter.mean() - discrete.mean()).norm() < 1e-7);
    assert!((filter.covariance() - discrete.covariance()).norm() < 1e-7);
}
