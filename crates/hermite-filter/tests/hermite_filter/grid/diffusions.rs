//! Diffusions whose exact answer is known, in states that hide it.

use nalgebra::{DMatrix, DVector};

use super::kalman::{Sensor, Step, solve};
use super::one_state::{brute_force, mix, normal};
use super::{Data, Moments, check, run, series};

/// Integrated Brownian motion, in the states x and w = v − BEND · sin x, from a known point.
#[test]
fn a_bent_track_from_a_known_point_at_uneven_times() {
    const BEND: f64 = 0.3;
    let text = format!(
        r#"initial = {{ x = "0.5", w = "1 - {BEND}*sin(0.5)" }}
        transition.x = {{ drift = "w + {BEND}*sin(x)", diffusion = "0" }}
        transition.w = {{ drift = "-{BEND}*cos(x)*(w + {BEND}*sin(x))", diffusion = "0.6" }}
        observation.y = "normal(x, 0.3)""#
    );
    let times = [0.0_f64, 0.4, 0.0, 0.1, 0.7];
    let data: Data = [0.4, 1.0, 0.8, 1.2, 1.4].map(|y| vec![Some(y)]).into();
    // A third state, x + v, tells the covariance.
    let with_sum = DMatrix::from_row_slice(3, 2, &[1.0, 0.0, 0.0, 1.0, 1.0, 1.0]);
    let step = |(row, &dt): (usize, &f64)| Step {
        transition: &with_sum * DMatrix::from_row_slice(2, 3, &[1.0, dt, 0.0, 0.0, 1.0, 0.0]),
        offset: DVector::from_row_slice(&[0.5, 1.0, 1.5]) * f64::from(row == 0),
        noise: &with_sum
            * DMatrix::from_row_slice(2, 2, &[dt / 2.0, dt / 12_f64.sqrt(), 1.0, 0.0])
            * 0.6
            * dt.sqrt(),
    };
    let steps: Vec<Step> = times.iter().enumerate().map(step).collect();
    let gain = DVector::from_row_slice(&[1.0, 0.0, 0.0]);
    let mut answer = solve(&steps, &[Sensor { gain, sd: 0.3 }], &data);
    for Moments { mean, sd } in answer.filtered.iter_mut().chain(&mut answer.smoothed) {
        let [xx, vv, sum] = [0, 1, 2].map(|state| sd[state] * sd[state]);
        let (x, damping, covariance) = (mean[0], (-xx / 2.0).exp(), (sum - xx - vv) / 2.0);
        let of_sine = -(-xx).exp_m1() * (1.0 + (2.0 * x).cos() * (-xx).exp()) / 2.0;
        let variance = vv - 2.0 * BEND * covariance * x.cos() * damping + BEND * BEND * of_sine;
        *mean = vec![x, mean[1] - BEND * x.sin() * damping];
        *sd = vec![sd[0], variance.sqrt()];
    }
    for tolerance in [1e-8, 1e-4] {
        check(&text, &series(&times, &data), &answer, tolerance, 1e-12);
    }
}

/// Beneš's diffusion u and an Ornstein–Uhlenbeck process z, in the states u + z and u − z.
#[test]
fn two_modes_under_shared_noises() {
    let text = r#"initial = { a = "normal(0, sqrt(2))", b = "normal(0, sqrt(2))" }
        observation = { y = "normal((a + b)/2, 1.5)", z = "normal((a - b)/2, 0.5)" }
        [transition."a, b"]
        drift = ["tanh((a + b)/2) - (a - b)/2", "tanh((a + b)/2) + (a - b)/2"]
        diffusion = [["1", "1"], ["1", "-1"]]"#;
    let (dt, ys, zs) = (
        0.3_f64,
        [0.2, -0.5, 0.9].map(Some),
        [1.0, 0.1, 0.4].map(Some),
    );
    let answer = |kernel: &dyn Fn(f64, f64) -> f64, sd: f64, data: &[Option<f64>]| {
        let (start, sensor) = (|x| normal(x, 0.0, 1.0), |y, x| normal(y, x, sd));
        brute_force(start, kernel, sensor, |_| Vec::new(), (-12.0, 12.0), data)
    };
    let benes = |to: f64, from: f64| {
        to.cosh() / from.cosh() * (-dt / 2.0).exp() * normal(to, from, dt.sqrt())
    };
    let decay =
        |to, from: f64| normal(to, from * (-dt).exp(), (-(-2.0 * dt).exp_m1() / 2.0).sqrt());
    let answers = [answer(&benes, 1.5, &ys), answer(&decay, 0.5, &zs)];
    let data: Data = ys.into_iter().zip(zs).map(|(y, z)| vec![y, z]).collect();
    let mixing = DMatrix::from_row_slice(2, 2, &[1.0, 1.0, 1.0, -1.0]);
    check(
        text,
        &series(&[dt; 3], &data),
        &mix(&answers, &mixing),
        1e-7,
        1e-12,
    );
}

#[test]
fn a_short_pulse_between_rows_is_not_stepped_over() {
    let text = r#"initial = { x = "normal(0, 1)", z = "normal(0, 1)" }
        transition.x = { drift = "max(0, 1 - abs(t - 33))", diffusion = "0.2" }
        transition.z = { drift = "0", diffusion = "0.2" }
        observation.y = "normal(x, 1)""#;
    let [filtered, _] = run(text, &series(&[0.0, 100.0], &vec![vec![None]; 2]), 1e-5);
    assert!((filtered[1].mean()[0] - 1.0).abs() <= filtered[1].error(0).unwrap());
    assert!((filtered[1].sd(0) - 5_f64.sqrt()).abs() < 1e-5);
}
