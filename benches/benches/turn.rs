//! One prediction and update of a target in a coordinated turn, seen by range and bearing: here, in two
//! other crates, and written by hand. The states are x, y, their velocities, and the turn rate.
#![allow(
    clippy::redundant_closure,
    reason = "a closure of its own lets each filter inline the model"
)]

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use kalman::fixed::{Extended, FixedFilter, Noise, Number, Sensor, Unscented};
use kalman::nalgebra::{Matrix2, Matrix2x5, Matrix5, Vector2, Vector5};
use kalman::{ExtendedFilter, Filter};
use state_space::{Form, ModelBuilder, Row, generic};

const START: [f64; 5] = [1000.0, 0.0, 0.0, 10.0, 0.1];
const START_SDS: [f64; 5] = [10.0, 10.0, 1.0, 1.0, 0.01];
const STEP_SDS: [f64; 5] = [0.1, 0.1, 0.2, 0.2, 0.001];
const SENSOR_SDS: [f64; 2] = [5.0, 0.005];
/// The target goes round its circle in this many rows, so that the readings can repeat.
const ROWS: usize = 64;

const fn variances<const N: usize>(sds: [f64; N]) -> [[f64; N]; N] {
    let (mut matrix, mut i) = ([[0.0; N]; N], 0);
    while i < N {
        matrix[i][i] = sds[i] * sds[i];
        i += 1;
    }
    matrix
}

/// No filter may specialise on the values, but where its interface has no other way to take them.
fn diagonal<const N: usize>(sds: [f64; N]) -> [[f64; N]; N] {
    black_box(variances(sds))
}

#[inline(always)]
fn turn<S: Number>(state: Vector5<S>) -> Vector5<S> {
    let [x, y, u, v, rate] = state.into();
    let (sin, cos) = rate.sin_cos();
    let (along, across) = (sin / rate, (-cos + 1.0) / rate);
    [
        x + along * u - across * v,
        y + across * u + along * v,
        cos * u - sin * v,
        sin * u + cos * v,
        rate,
    ]
    .into()
}

#[inline(always)]
fn radar<S: Number>(state: Vector5<S>) -> Vector2<S> {
    let (x, y) = (state[0], state[1]);
    Vector2::new((x * x + y * y).sqrt(), y.atan2(x))
}

#[inline(always)]
fn turn_with_jacobian(state: Vector5<f64>) -> (Vector5<f64>, Matrix5<f64>) {
    let [x, y, u, v, rate] = state.into();
    let (sin, cos) = rate.sin_cos();
    let (along, across) = (sin / rate, (1.0 - cos) / rate);
    let (d_along, d_across) = ((cos - along) / rate, (sin - across) / rate);
    let next = [
        x + along * u - across * v,
        y + across * u + along * v,
        cos * u - sin * v,
        sin * u + cos * v,
        rate,
    ];
    #[rustfmt::skip]
    let jacobian = Matrix5::new(
        1.0, 0.0, along, -across, d_along * u - d_across * v,
        0.0, 1.0, across, along, d_across * u + d_along * v,
        0.0, 0.0, cos, -sin, -next[3],
        0.0, 0.0, sin, cos, next[2],
        0.0, 0.0, 0.0, 0.0, 1.0,
    );
    (next.into(), jacobian)
}

#[inline(always)]
fn radar_with_jacobian(state: Vector5<f64>) -> (Vector2<f64>, Matrix2x5<f64>) {
    let (x, y, seen) = (state[0], state[1], radar(state));
    let (range, square) = (seen[0], x * x + y * y);
    #[rustfmt::skip]
    let jacobian = Matrix2x5::new(
        x / range, y / range, 0.0, 0.0, 0.0,
        -y / square, x / square, 0.0, 0.0, 0.0,
    );
    (seen, jacobian)
}

/// Each stepper takes a range and a bearing, and returns the mean of x.
macro_rules! fixed {
    ($rule:ty, $is_square_root:expr) => {{
        let noise = Noise::new(diagonal(STEP_SDS).into()).unwrap();
        let sensor = Sensor::new(Noise::new(diagonal(SENSOR_SDS).into()).unwrap())
            .with_angles([false, true]);
        let mut filter = FixedFilter::<f64, 5, $rule, $is_square_root>::new(
            START.into(),
            diagonal(START_SDS).into(),
        )
        .unwrap();
        move |values: [f64; 2]| {
            filter.predict(&noise, |x| turn(x)).unwrap();
            filter
                .update(&sensor, &values.into(), |x| radar(x))
                .unwrap();
            filter.mean()[0]
        }
    }};
}

fn by_hand() -> impl FnMut([f64; 2]) -> f64 {
    let (q, r) = (
        Matrix5::from(diagonal(STEP_SDS)),
        Matrix2::from(diagonal(SENSOR_SDS)),
    );
    let (mut x, mut p) = (Vector5::from(START), Matrix5::from(diagonal(START_SDS)));
    move |values| {
        let (predicted, f) = turn_with_jacobian(x);
        p = f * p * f.transpose() + q;
        let (expected, h) = radar_with_jacobian(predicted);
        let cross = p * h.transpose();
        let gain = cross * (h * cross + r).try_inverse().unwrap();
        x = predicted + gain * (Vector2::from(values) - expected);
        p = (p - gain * cross.transpose()).symmetric_part();
        x[0]
    }
}

fn over_a_model() -> impl FnMut([f64; 2]) -> f64 {
    const ALL: &str = "x, y, u, v, rate";
    let turn = generic!(|[x, y, u, v, rate]| {
        let (sin, cos) = (rate.sin(), rate.cos());
        let (along, across) = (sin / rate, (-cos + 1.0) / rate);
        [
            x + along * u - across * v,
            y + across * u + along * v,
            cos * u - sin * v,
            sin * u + cos * v,
            rate,
        ]
    });
    let radar = generic!(|[x, y, _, _, _]| [(x * x + y * y).sqrt(), y.atan2(x)]);
    let model = ModelBuilder::new(["x", "y", "u", "v", "rate"])
        .initial(ALL, Form::JointNormal, (START, diagonal(START_SDS)))
        .transition(ALL, Form::JointNormal, (turn, diagonal(STEP_SDS)))
        .observation(
            "range, bearing",
            Form::JointNormal,
            (radar, diagonal(SENSOR_SDS)),
        )
        .build_differentiable();
    let mut filter = ExtendedFilter::new(model.unwrap()).unwrap();
    filter.step(&Row::new(0, &[None; 2])).unwrap();
    move |values| filter.step(&Row::new(1, &values.map(Some))).unwrap().mean()[0]
}

// `kfilter` has its own version of nalgebra, so matrices pass as arrays.
fn kfilter_extended() -> impl FnMut([f64; 2]) -> f64 {
    use kfilter::{EKF, KalmanFilter, KalmanPredictInput, KalmanUpdate};
    use kfilter::{measurement::LinearMeasurement, system::StepReturn};
    let mut filter = EKF::<f64, 5, 0>::new_ekf_with_input(
        |state, _| {
            let (state, jacobian) = turn_with_jacobian(state.data.0.into());
            let (state, jacobian) = (state.data.0.into(), jacobian.data.0.into());
            let covariance = const { variances(STEP_SDS) }.into();
            StepReturn {
                state,
                jacobian,
                covariance,
            }
        },
        START.into(),
        diagonal(START_SDS).into(),
    );
    let r = diagonal(SENSOR_SDS);
    move |values| {
        filter.predict(Default::default()).unwrap();
        // Its nonlinear measurement has no way to set the slope, so it is given the tangent.
        let x = filter.state().data.0.into();
        let (expected, h) = radar_with_jacobian(x);
        let reading = Vector2::from(values) - expected + h * x;
        let tangent = LinearMeasurement::new(h.data.0.into(), r.into(), reading.data.0.into());
        filter.update(&tangent).unwrap()[0]
    }
}

fn kfilter_unscented() -> impl FnMut([f64; 2]) -> f64 {
    use kfilter::measurement::NonLinearMeasurement;
    use kfilter::system::{NonLinearSystem, StepReturn};
    use kfilter::ukf::{UKFParameters, UnscentedKalman};
    use kfilter::{KalmanPredictInput, KalmanUpdate};
    let mut system = NonLinearSystem::<f64, 5, 0>::new(
        |state, _| StepReturn {
            state: turn::<f64>(state.data.0.into()).data.0.into(),
            jacobian: Default::default(),
            covariance: const { variances(STEP_SDS) }.into(),
        },
        START.into(),
    );
    // The system learns its noise from a step, which is then undone.
    kfilter::system::InputSystem::step(&mut system, Default::default());
    *kfilter::system::System::state_mut(&mut system) = START.into();
    let points = UKFParameters::new(1.0, 0.0, 1.0).unwrap();
    let mut filter = UnscentedKalman::<f64, 5, 0, 11, _>::new_custom_with_params(
        system,
        diagonal(START_SDS).into(),
        points,
    );
    let mut sensor = NonLinearMeasurement::<f64, 5, 2>::new(
        |state| radar::<f64>(state.data.0.into()).data.0.into(),
        diagonal(SENSOR_SDS).into(),
        Default::default(),
    );
    move |values| {
        filter.predict(Default::default()).unwrap();
        sensor.z = values.into();
        filter.update(&sensor).unwrap()[0]
    }
}

fn bayes_estimate() -> impl FnMut([f64; 2]) -> f64 {
    use bayes_estimate::estimators::unscented::UnscentedState;
    use bayes_estimate::models::{FunctionalObserver, FunctionalPredictor, KalmanState};
    use bayes_estimate::noise::CorrelatedNoise;
    let q = CorrelatedNoise {
        Q: Matrix5::from(diagonal(STEP_SDS)),
    };
    let r = CorrelatedNoise {
        Q: Matrix2::from(diagonal(SENSOR_SDS)),
    };
    let start = KalmanState {
        x: Vector5::from(START),
        X: diagonal(START_SDS).into(),
    };
    // It has no κ. These α and β give the points and weights of α = 1, β = 0, κ = 1.
    let mut filter = UnscentedState::from_kalman_state(start, 1.2_f64.sqrt(), 0.2).unwrap();
    move |values| {
        filter.predict(|x| turn(*x), &q).unwrap();
        filter
            .observe(&Vector2::from(values), |x| radar(*x), &r)
            .unwrap();
        filter.kalman.x[0]
    }
}

fn five_states(criterion: &mut Criterion) {
    let mut state = Vector5::from(START);
    state[4] = std::f64::consts::TAU / ROWS as f64;
    let path: [[f64; 2]; ROWS] = std::array::from_fn(|row| {
        state = turn(state);
        let [range, bearing] = radar(state).into();
        [range + 5.0 * (row as f64 * 2.0).sin(), bearing]
    });
    let extended = path.map(by_hand());
    let unscented = path.map(fixed!(Unscented<f64>, true));
    let mut group = criterion.benchmark_group("turn");
    let mut time = |name: &str, expected: &[f64], step: &mut dyn FnMut([f64; 2]) -> f64| {
        for (values, expected) in path.iter().zip(expected) {
            assert!((step(*values) - expected).abs() < 1e-6, "{name} disagrees");
        }
        let mut rows = path.iter().cycle();
        group.bench_function(name, |bencher| bencher.iter(|| step(*rows.next().unwrap())));
    };
    time("ekf", &extended, &mut fixed!(Extended, false));
    time("ekf, square root", &extended, &mut fixed!(Extended, true));
    time("ekf over a model", &extended, &mut over_a_model());
    time("ekf by hand", &extended, &mut by_hand());
    time("ekf of kfilter", &extended, &mut kfilter_extended());
    time("ukf", &unscented, &mut fixed!(Unscented<f64>, false));
    time(
        "ukf, square root",
        &unscented,
        &mut fixed!(Unscented<f64>, true),
    );
    time("ukf of kfilter", &unscented, &mut kfilter_unscented());
    time("ukf of bayes_estimate", &unscented, &mut bayes_estimate());
}

criterion_group!(benches, five_states);
criterion_main!(benches);
