//! Attitude from a gyroscope and an accelerometer, by an error-state filter in `f32`.
//!
//! The attitude itself is a quaternion. The filter holds only a small rotation from it, in the body's
//! frame, and the error of the gyroscope's bias. Gravity shows the tilt, and nothing shows the heading.
#![allow(clippy::print_stdout, reason = "an example")]

use kalman::core::Error;
use kalman::fixed::{Noise, Sensor, SquareRootEkf};
use kalman::nalgebra::{Matrix6, UnitQuaternion, Vector3, Vector6};
use kalman::state_space::Generator;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const DT: f32 = 0.01;
const GYROSCOPE_SD: f32 = 0.01;
const ACCELEROMETER_SD: f32 = 0.2;
const GRAVITY: Vector3<f32> = Vector3::new(0.0, 0.0, 9.81);

fn main() -> Result<(), Error> {
    let sds = |angle: f32, bias: f32| Vector6::new(angle, angle, angle, bias, bias, bias);
    let drift = Noise::from_sds(sds(GYROSCOPE_SD * DT, 1e-6))?;
    let accelerometer = Sensor::new(Noise::from_sds([ACCELEROMETER_SD; 3])?);
    let start = Noise::from_sds(sds(0.1, 0.05))?.covariance();
    let mut filter = SquareRootEkf::new(Vector6::zeros(), start)?;
    let (mut attitude, mut bias) = (UnitQuaternion::identity(), Vector3::zeros());

    let mut truth = UnitQuaternion::from_euler_angles(0.1, -0.05, 0.0);
    let true_bias = Vector3::new(0.02, -0.01, 0.03);
    let mut rng = Generator::seed_from_u64(1);
    let mut noise = |sd: f32| Vector3::from_fn(|_, _| sd * rng.sample::<f32, _>(StandardNormal));
    println!("second  tilt error (°)  bias error (rad/s)");
    for step in 1..=6000 {
        let time = step as f32 * DT;
        let rate = Vector3::new(time.sin(), (0.7 * time).cos(), 0.2) * 0.5;
        truth *= UnitQuaternion::from_scaled_axis(rate * DT);

        let turn =
            UnitQuaternion::from_scaled_axis((rate + true_bias + noise(GYROSCOPE_SD) - bias) * DT);
        attitude *= turn;
        let mut slope = Matrix6::identity();
        (slope.fixed_view_mut::<3, 3>(0, 0))
            .copy_from(turn.inverse().to_rotation_matrix().matrix());
        slope.fixed_view_mut::<3, 3>(0, 3).fill_diagonal(-DT);
        filter.predict_with_jacobian(&drift, |error| (slope * error, slope))?;

        // The accelerometer runs at a fifth of the gyroscope's rate.
        if step % 5 == 0 {
            let felt = truth.inverse() * GRAVITY + noise(ACCELEROMETER_SD);
            let expected = attitude.inverse() * GRAVITY;
            filter.update(&accelerometer, &felt, |error| {
                let expected = expected.map(Into::into);
                expected - error.xyz().cross(&expected)
            })?;
            let error = filter.reset_error(|error| {
                let mut jacobian = Matrix6::identity();
                let mut corner = jacobian.fixed_view_mut::<3, 3>(0, 0);
                corner -= (error.xyz() * 0.5).cross_matrix();
                jacobian
            })?;
            attitude *= UnitQuaternion::from_scaled_axis(error.xyz());
            attitude.renormalize();
            bias += error.fixed_rows::<3>(3);
        }
        if step % 1000 == 0 {
            let [up, true_up] = [attitude, truth].map(|it| (it.inverse() * GRAVITY).normalize());
            let tilt = (up - true_up).norm().to_degrees();
            println!(
                "{time:6.0}  {tilt:14.3}  {:18.5}",
                (bias - true_bias).norm()
            );
        }
    }
    Ok(())
}
