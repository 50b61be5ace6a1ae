//! The tracking parts, against sums over all histories and against the fixed-interval smoother.

use kalman::core::Error;
use kalman::fixed::{Ekf, Noise, Sensor, SquareRootUkf};
use kalman::matrix::{MatrixSmoother, Observation, Transition};
use kalman::nalgebra::{Matrix1, Matrix1x3, Matrix2, Matrix3, Vector1, Vector3};
use kalman::tracking::{FixedLagSmoother, Imm, Replay, ReplayError};
use kalman::{Filter, KalmanFilter};
use state_space::Row;

use crate::support::{assert_near, model};

/// Over two steps from one Gaussian, the modes' predicted moments are those of the exact mixture. So the
/// first update is exact, and so are the moments of the next prediction.
#[test]
fn the_imm_has_the_moments_of_the_exact_mixture() {
    let (slopes, variances, z) = ([0.5, 1.2], [0.1, 2.0], 1.5);
    let (switching, start) = (Matrix2::new(0.9, 0.1, 0.3, 0.7), [0.25, 0.75]);
    let filter = Ekf::new(Vector1::new(1.0), Matrix1::new(0.5)).unwrap();
    let mut imm = Imm::new([filter; 2], start, switching).unwrap();
    let predict = |mode: usize, filter: &mut Ekf<f64, 1>| {
        filter.predict(&Noise::new(Matrix1::new(variances[mode]))?, |x| {
            x.map(|x| x * slopes[mode])
        })
    };
    let sensor = Sensor::new(Noise::from_sds([1.0]).unwrap())
        .with_gate(30.0)
        .unwrap();
    imm.predict(predict).unwrap();
    let before = imm;
    assert_eq!(
        imm.update(|_, it| it.update(&sensor, &Vector1::new(99.0), |x| x)),
        Ok(None)
    );
    assert!(
        imm.predict(|mode, it| it.set_mean(Vector1::new([0.0, f64::NAN][mode])))
            .is_err()
    );
    assert_eq!(imm, before);
    let log_likelihood = imm
        .update(|_, it| it.update(&sensor, &Vector1::new(z), |x| x))
        .unwrap();
    imm.predict(predict).unwrap();

    let [mut mass, mut first, mut second, mut turning] = [0.0; 4];
    for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let (m, p) = (slopes[i], slopes[i] * slopes[i] * 0.5 + variances[i]);
        let density = (-0.5 * (z - m) * (z - m) / (p + 1.0)).exp()
            / (std::f64::consts::TAU * (p + 1.0)).sqrt();
        let weight = (start[0] * switching[(0, i)] + start[1] * switching[(1, i)])
            * density
            * switching[(i, j)];
        let mean = slopes[j] * (m + p / (p + 1.0) * (z - m));
        mass += weight;
        turning += weight * j as f64;
        first += weight * mean;
        second += weight * (mean * mean + slopes[j] * slopes[j] * p / (p + 1.0) + variances[j]);
    }
    assert_near(log_likelihood.unwrap(), mass.ln(), 1e-13);
    assert_near(imm.probabilities()[1], turning / mass, 1e-13);
    assert_near(imm.mean()[0], first / mass, 1e-13);
    assert_near(
        imm.covariance()[0],
        second / mass - (first / mass).powi(2),
        1e-13,
    );
    assert!(matches!(
        Imm::new([filter; 2], start, switching.transpose()),
        Err(Error::BadOption { .. })
    ));
}

#[test]
fn the_imm_mixes_angles_across_the_cut() {
    let at = |angle| {
        Ekf::new(Vector1::new(angle), Matrix1::new(0.0))
            .unwrap()
            .with_angles([true])
    };
    let imm = Imm::new([at(3.1), at(-3.0)], [0.5; 2], Matrix2::identity()).unwrap();
    assert_near(imm.mean()[0], 0.05 - std::f64::consts::PI, 1e-13);
    assert_near(
        imm.covariance()[0],
        (std::f64::consts::PI - 3.05).powi(2),
        1e-13,
    );
}

#[test]
fn the_fixed_lag_smoother_is_the_smoother_of_the_rows_so_far() {
    // The last state is known, so that every prediction is singular.
    let f = Matrix3::new(1.0, 0.5, 0.0, -0.1, 0.9, 0.3, 0.0, 0.0, 1.0);
    let (q, h) = (
        Matrix3::from_diagonal(&Vector3::new(0.0, 0.2, 0.0)),
        Matrix1x3::new(1.0, 0.0, 0.0),
    );
    let (mean, covariance, lag) = (
        Vector3::new(0.0, 1.0, 2.0),
        Matrix3::from_diagonal(&Vector3::new(1.0, 2.0, 0.0)),
        3,
    );
    let mut whole = MatrixSmoother::new(mean, covariance).unwrap();
    let mut lagged = FixedLagSmoother::new(SquareRootUkf::new(mean, covariance).unwrap(), lag);
    let (noise, sensor) = (
        Noise::new(q).unwrap(),
        Sensor::new(Noise::from_sds([1.0]).unwrap()),
    );
    for step in 1..10_usize {
        let z = (step as f64).sin();
        let count = allocation_counter::measure(|| {
            lagged
                .predict(|filter| filter.predict(&noise, |x| f * x))
                .unwrap();
            lagged
                .filter_mut()
                .update(&sensor, &Vector1::new(z), |x| h * x)
                .unwrap();
            assert_eq!(lagged.smoothed().is_some(), step >= lag);
        });
        assert!(step <= lag + 1 || count.count_total == 0);
        whole.predict(&Transition::new(f, q).unwrap()).unwrap();
        whole
            .update(&Observation::new(h, Matrix1::new(1.0)).unwrap(), &[Some(z)])
            .unwrap();
        assert_eq!(lagged.window().count(), step.min(lag) + 1);
        for ((mean, covariance), expected) in
            lagged.window().zip(whole.smoothed().unwrap().iter().rev())
        {
            assert!((mean - Vector3::from_row_slice(expected.mean())).norm() < 1e-11);
            assert!((covariance - Matrix3::from_row_slice(expected.covariance())).norm() < 1e-11);
        }
    }
}

#[test]
fn late_measurements_give_what_their_order_would_have() {
    let model = model(
        "x = 'normal(0, 1)'",
        "x = 'normal(exp(-dt)*x, sqrt(dt))'",
        "y = 'normal(x, 1)'",
    );
    let step = |filter: &mut KalmanFilter<'_>, dt: f64, value: &f64| {
        filter
            .step(&Row::new(1, &[Some(*value)]).with_time(0.0, dt))
            .map(drop)
    };
    let run = |times: [f64; 6]| {
        let mut replay = Replay::new(KalmanFilter::new(&model).unwrap(), 0.0, 3);
        times
            .into_iter()
            .for_each(|time| replay.insert(time, time.cos(), step).unwrap());
        replay
    };
    let (ordered, mut shuffled) = (
        run([0.0, 1.0, 1.5, 2.0, 4.0, 4.5]),
        run([1.0, 0.0, 2.0, 4.5, 4.0, 1.5]),
    );
    assert!(matches!(
        shuffled.insert(1.2, 0.0, step),
        Err(ReplayError::TooLate { oldest: 1.5, .. })
    ));
    assert!(matches!(
        shuffled.insert(f64::NAN, 0.0, step),
        Err(ReplayError::TooLate { .. })
    ));
    assert!(matches!(
        shuffled.insert(3.0, f64::NAN, step),
        Err(ReplayError::Step(_))
    ));
    assert_eq!(
        (shuffled.time(), shuffled.filter().estimate()),
        (4.5, ordered.filter().estimate())
    );
}
