use kalman_core::Error;
use kalman_core::fixed::{
    Ekf, Extended, FixedFilter, Noise, Number, Sensor, SquareRootEkf, SquareRootUkf, Ukf, Unscented,
};
use nalgebra::{Matrix1, Matrix2, Matrix3, SMatrix, SVector, Vector1, Vector2, Vector3};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

fn motion<S: Number>(x: Vector3<S>) -> Vector3<S> {
    Vector3::new(
        x[0] + x[1].sin() * 0.3,
        x[1] * 0.9 + x[2] * x[0] * 0.1,
        x[2].tanh(),
    )
}

fn measure<S: Number>(x: Vector3<S>) -> Vector2<S> {
    Vector2::new(x[0].hypot(x[1] + 3.0), x[2].exp() / (x[0] * x[0] + 1.0))
}

fn start() -> (Vector3<f64>, Matrix3<f64>) {
    (
        Vector3::new(0.5, -0.2, 0.3),
        Matrix3::new(0.4, 0.1, 0.0, 0.1, 0.3, -0.1, 0.0, -0.1, 0.2),
    )
}

/// A singular process noise, and a sensor whose noises are correlated.
fn noises() -> (Noise<f64, 3>, Sensor<f64, 2>) {
    let process = Noise::from_factor(SMatrix::<f64, 3, 2>::new(0.1, 0.0, 0.2, 0.0, 0.1, 0.3));
    (
        process.unwrap(),
        Sensor::new(Noise::new(Matrix2::new(0.2, 0.1, 0.1, 0.3)).unwrap()),
    )
}

/// The mean of a function, its covariance, and its covariance with the state.
type Moments<const M: usize> = (SVector<f64, M>, SMatrix<f64, M, M>, SMatrix<f64, 3, M>);
type Function<const M: usize> = fn(Vector3<f64>) -> SVector<f64, M>;

fn by_differences<const M: usize>(m: Vector3<f64>, p: Matrix3<f64>, f: Function<M>) -> Moments<M> {
    let step = |j| Vector3::ith(j, 1e-5);
    let slope = SMatrix::<f64, M, 3>::from_fn(|i, j| (f(m + step(j)) - f(m - step(j)))[i] / 2e-5);
    (f(m), slope * p * slope.transpose(), p * slope.transpose())
}

/// With these α, β and κ the central weight is negative.
const POINTS: [f64; 3] = [0.5, 2.0, 1.0];

fn by_sigma_points<const M: usize>(m: Vector3<f64>, p: Matrix3<f64>, f: Function<M>) -> Moments<M> {
    let [alpha, beta, kappa] = POINTS;
    let scale = alpha * alpha * (3.0 + kappa);
    let root = (p * scale).cholesky().unwrap().l();
    let mut points = vec![(1.0 - 3.0 / scale, m)];
    points.extend(
        root.column_iter()
            .flat_map(|it| [(0.5 / scale, m + it), (0.5 / scale, m - it)]),
    );
    let mean: SVector<f64, M> = points.iter().map(|&(w, x)| f(x) * w).sum();
    points[0].0 += 1.0 - alpha * alpha + beta;
    let own = points
        .iter()
        .map(|&(w, x)| (f(x) - mean) * (f(x) - mean).transpose() * w);
    let cross = points
        .iter()
        .map(|&(w, x)| (x - m) * (f(x) - mean).transpose() * w);
    (mean, own.sum(), cross.sum())
}

macro_rules! follows_the_textbook {
    ($filter:expr, $moments:ident, $tolerance:expr) => {{
        let (mut filter, (mut m, mut p), (process, sensor)) = ($filter, start(), noises());
        for step in 0..10 {
            let (mean, own, cross) = $moments(m, p, motion);
            let slope = filter.predict(&process, motion).unwrap();
            assert!((p * slope.transpose() - cross).norm() < $tolerance);
            (m, p) = (mean, own + process.covariance());
            let z = Vector2::new(3.0 + f64::from(step).sin(), 1.0);
            let (expected, own, cross) = $moments(m, p, measure);
            let (v, s) = (z - expected, own + Matrix2::new(0.2, 0.1, 0.1, 0.3));
            let inverse = s.try_inverse().unwrap();
            (m, p) = (
                m + cross * inverse * v,
                p - cross * inverse * cross.transpose(),
            );
            let preview = filter.innovation(&sensor, &z, measure).unwrap();
            let found = filter.update(&sensor, &z, measure).unwrap();
            assert_eq!(preview, found);
            let log_likelihood =
                -0.5 * (v.dot(&(inverse * v)) + (s * std::f64::consts::TAU).determinant().ln());
            let errors = [
                (filter.mean() - m).norm(),
                (filter.covariance() - p).norm(),
                (found.residual() - v).norm(),
                (found.covariance() - s).norm(),
                (found.log_likelihood() - log_likelihood).abs(),
            ];
            assert!(errors.iter().all(|&error| error < $tolerance), "{errors:?}");
        }
    }};
}

#[test]
fn all_four_filters_follow_the_textbook() {
    let ((m, p), [alpha, beta, kappa]) = (start(), POINTS);
    follows_the_textbook!(Ekf::new(m, p).unwrap(), by_differences, 1e-8);
    follows_the_textbook!(SquareRootEkf::new(m, p).unwrap(), by_differences, 1e-8);
    follows_the_textbook!(
        Ukf::new(m, p)
            .unwrap()
            .with_sigma_points(alpha, beta, kappa)
            .unwrap(),
        by_sigma_points,
        1e-12
    );
    follows_the_textbook!(
        SquareRootUkf::new(m, p)
            .unwrap()
            .with_sigma_points(alpha, beta, kappa)
            .unwrap(),
        by_sigma_points,
        1e-12
    );
}

#[test]
fn every_derivative_matches_differences() {
    fn all<S: Number>(x: Vector3<S>) -> Vector3<S> {
        let (a, b, c) = (x[0], x[1], x[2]);
        let (sin, cos) = (a * b).sin_cos();
        Vector3::new(
            b.abs() + a.recip() + a.sqrt() * c.ln() + a.cos() / 3.0 - b.tan() + sin * cos,
            a.asin() * b.acos() + c.atan() + b.atan2(-a) - 2.0,
            b.powi(3) + a.powf(1.7) + c.powi(0) + x.cross(&motion(x)).dot(&measure(x).push(a)),
        )
    }
    let m = start().0;
    let mut filter = Ekf::new(m, Matrix3::identity()).unwrap();
    let slope = filter.predict(&noises().0, all).unwrap();
    assert!((slope.transpose() - by_differences(m, Matrix3::identity(), all).2).norm() < 1e-7);
    let mut filter = Ekf::new(Vector1::new(2.0_f64), Matrix1::new(1.0)).unwrap();
    let slope = filter.predict(&Noise::from_sds([0.0]).unwrap(), |x| {
        x.map(|x| 3.0 / x + (1.0 - x) + 2.0 * (1.0 + x))
    });
    assert_eq!((filter.mean()[0], slope.unwrap()[0]), (6.5, 0.25));
}

#[test]
fn given_jacobians_agree_with_automatic_ones() {
    let ((m, p), (process, sensor), z) = (start(), noises(), Vector2::new(1.0, 2.0));
    let (f, h) = (
        Matrix3::from_fn(|i, j| 1.0 / (1 + i + 2 * j) as f64),
        SMatrix::<f64, 2, 3>::from_fn(|i, j| (i * j + 1) as f64),
    );
    let [mut given, mut automatic] = [Ekf::new(m, p).unwrap(); 2];
    given
        .predict_with_jacobian(&process, |x| (f * x, f))
        .unwrap();
    automatic
        .predict(&process, |x| f.map(Into::into) * x)
        .unwrap();
    let preview = given.innovation_with_jacobian(&sensor, &z, |x| (h * x, h));
    assert_eq!(
        preview,
        given.update_with_jacobian(&sensor, &z, |x| (h * x, h))
    );
    automatic
        .update(&sensor, &z, |x| h.map(Into::into) * x)
        .unwrap();
    assert!(
        (given.mean() - automatic.mean()).norm()
            + (given.covariance() - automatic.covariance()).norm()
            < 1e-14
    );
}

#[test]
fn angles_go_the_short_way_and_the_gate_turns_outliers_away() {
    let compass = Sensor::new(Noise::from_sds([0.1]).unwrap())
        .with_angles([true])
        .with_gate(9.0)
        .unwrap();
    let wrapped = |x: Vector1<f64>| x.map(|x| x.sin().atan2(x.cos()));
    let mut filter = Ukf::new(Vector1::new(3.1), Matrix1::new(0.01))
        .unwrap()
        .with_angles([true]);
    filter
        .predict(&Noise::from_sds([0.0]).unwrap(), wrapped)
        .unwrap();
    let before = filter;
    assert!(
        !filter
            .update(&compass, &Vector1::new(2.0), wrapped)
            .unwrap()
            .is_accepted()
    );
    assert_eq!(filter, before);
    assert!(
        filter
            .update(&compass, &Vector1::new(-3.0), wrapped)
            .unwrap()
            .is_accepted()
    );
    assert!((filter.mean()[0] - (0.05 - std::f64::consts::PI)).abs() < 1e-12);
    assert!((filter.covariance()[0] - 0.005).abs() < 1e-12);
}

#[test]
fn a_reset_hands_over_the_mean_and_turns_the_covariance() {
    let ((m, p), g) = (
        start(),
        Matrix3::new(1.0, 0.1, 0.0, -0.1, 1.0, 0.2, 0.0, -0.2, 1.0),
    );
    let mut filter = SquareRootEkf::new(m, p).unwrap();
    assert_eq!(filter.reset_error(|_| g), Ok(m));
    assert_eq!(filter.mean(), &Vector3::zeros());
    assert!((filter.covariance() - g * p * g.transpose()).norm() < 1e-14);
}

macro_rules! refuses_bad_input {
    ($type:ty) => {{
        let ((m, p), (process, sensor), z) = (start(), noises(), Vector2::new(1.0, 1.0));
        assert!(matches!(
            <$type>::new(m, -p),
            Err(Error::NotSemidefinite { .. })
        ));
        let mut filter = <$type>::new(m, p).unwrap();
        let (before, exact) = (filter, Sensor::new(Noise::from_sds([0.0; 2]).unwrap()));
        for outcome in [
            filter
                .predict(&process, |x| x.map(|x| (x - 9.0).ln()))
                .map(drop),
            filter.predict(&process, |x| x.map(|x| x * 1e200)).map(drop),
            filter
                .update(&sensor, &z, |x| measure(x).map(|y| (y - 9.0).sqrt()))
                .map(drop),
            filter.update(&sensor, &(z * f64::NAN), measure).map(drop),
            filter.set_mean(m * f64::INFINITY),
        ] {
            assert!(
                matches!(outcome, Err(Error::NotFinite { .. })),
                "{outcome:?}"
            );
        }
        let outcome = filter.update(&exact, &z, |x| Vector2::new(x[0], x[0]));
        assert_eq!(outcome, Err(Error::SingularInnovation));
        assert!(filter.set(m, p + Matrix3::repeat(-0.3)).is_err());
        assert_eq!(filter, before);
    }};
}

#[test]
fn bad_input_is_a_typed_error_and_changes_nothing() {
    refuses_bad_input!(Ekf<f64, 3>);
    refuses_bad_input!(SquareRootEkf<f64, 3>);
    refuses_bad_input!(Ukf<f64, 3>);
    refuses_bad_input!(SquareRootUkf<f64, 3>);
    assert!(Noise::new(Matrix2::new(1.0, 2.0, 2.0, 1.0)).is_err());
    assert!(Noise::from_sds([-1.0]).is_err() && Noise::from_sds([f64::NAN]).is_err());
    assert!(noises().1.with_gate(f64::NAN).is_err());
    assert!(
        Ukf::new(start().0, start().1)
            .unwrap()
            .with_sigma_points(1.0, 0.0, -1.0)
            .is_err()
    );
}

#[test]
fn the_covariance_form_refuses_what_only_the_square_root_form_can_do() {
    fn run<const SQUARE_ROOT: bool>() -> Result<f32, Error> {
        let mut filter = FixedFilter::<f32, 1, Extended, SQUARE_ROOT>::new(
            Vector1::zeros(),
            Matrix1::new(1e12),
        )?;
        filter.update(
            &Sensor::new(Noise::from_sds([0.5])?),
            &Vector1::new(3.0),
            |x| x,
        )?;
        Ok(filter.covariance()[0])
    }
    assert_eq!(run::<false>(), Err(Error::LostPrecision));
    assert!((run::<true>().unwrap() - 0.25).abs() < 1e-6);
}

#[test]
fn a_known_state_stays_known_under_sigma_points() {
    fn run<const SQUARE_ROOT: bool>() -> (Vector2<f64>, Matrix2<f64>) {
        let start = FixedFilter::<f64, 2, Unscented<f64>, SQUARE_ROOT>::new(
            Vector2::new(2.0, 0.0),
            Matrix2::new(0.0, 0.0, 0.0, 1.0),
        );
        let (mut filter, sensor) = (start.unwrap(), Sensor::new(Noise::from_sds([2.0]).unwrap()));
        filter
            .predict(&Noise::from_sds([0.0; 2]).unwrap(), |x| x)
            .unwrap();
        filter
            .update(&sensor, &Vector1::new(4.0), |x| Vector1::new(x[0] * x[1]))
            .unwrap();
        (*filter.mean(), filter.covariance())
    }
    for (mean, covariance) in [run::<false>(), run::<true>()] {
        assert!(
            (mean - Vector2::new(2.0, 1.0)).norm()
                + (covariance - Matrix2::new(0.0, 0.0, 0.0, 0.5)).norm()
                < 1e-14
        );
    }
}

/// A pendulum whose nonlinear sensor is far sharper than the start.
#[test]
fn the_square_root_form_in_f32_stays_near_f64_for_a_million_steps() {
    macro_rules! tracker {
        ($t:ty) => {{
            let start = SquareRootEkf::<$t, 2>::new(Vector2::zeros(), Matrix2::identity() * 1e4);
            let process = Noise::from_factor(Vector2::<$t>::new(0.0005, 0.01)).unwrap();
            let (mut filter, sensor) = (
                start.unwrap(),
                Sensor::new(Noise::<$t, 1>::from_sds([0.001]).unwrap()),
            );
            move |z: f64| {
                filter
                    .predict(&process, |x| {
                        Vector2::new(x[0] + x[1] * 0.1, x[1] * 0.9 - x[0].sin() * 0.1)
                    })
                    .unwrap();
                filter
                    .update(&sensor, &Vector1::new(z as $t), |x| {
                        Vector1::new(x[0] + x[0].powi(3))
                    })
                    .unwrap();
                (
                    filter.mean().cast::<f64>(),
                    filter.covariance().cast::<f64>(),
                )
            }
        }};
    }
    let (mut single, mut double) = (tracker!(f32), tracker!(f64));
    let (mut rng, mut x) = (
        Xoshiro256PlusPlus::seed_from_u64(5),
        Vector2::<f64>::zeros(),
    );
    for step in 0..1_000_000 {
        let mut noise = || rng.random_range(-1.7..1.7);
        x = Vector2::new(x[0] + 0.1 * x[1], 0.9 * x[1] - 0.1 * x[0].sin())
            + Vector2::new(0.0005, 0.01) * noise();
        let z = x[0] + x[0].powi(3) + 0.001 * noise();
        let ((mean, covariance), (exact_mean, exact)) = (single(z), double(z));
        assert!(
            covariance[0] > 0.0 && covariance.determinant() > 0.0,
            "step {step}"
        );
        for i in 0..2 {
            let variance = exact[(i, i)];
            assert!(
                (mean[i] - exact_mean[i]).abs() < 1e-3 * variance.sqrt(),
                "step {step}"
            );
            assert!(
                (covariance[(i, i)] - variance).abs() < 1e-4 * variance,
                "step {step}"
            );
        }
    }
}

#[cfg(feature = "serde")]
#[test]
fn a_stored_filter_opens_in_either_form_and_a_damaged_one_is_refused() {
    const FIRST_FORMAT: &str = r#"{"version":1,"mean":[1.0,2.0],"matrix":[2.0,1.0,0.0,3.0],"is_factor":true,"angles":[false,true],"rule":{"alpha":1.0,"beta":0.0,"kappa":null}}"#;
    let expected = SquareRootUkf::new(Vector2::new(1.0, 2.0), Matrix2::new(4.0, 2.0, 2.0, 10.0))
        .unwrap()
        .with_angles([false, true]);
    assert_eq!(serde_json::to_string(&expected).unwrap(), FIRST_FORMAT);
    assert_eq!(
        serde_json::from_str::<SquareRootUkf<f64, 2>>(FIRST_FORMAT).unwrap(),
        expected
    );
    let plain: Ukf<f64, 2> = serde_json::from_str(FIRST_FORMAT).unwrap();
    let back: SquareRootUkf<f64, 2> =
        serde_json::from_str(&serde_json::to_string(&plain).unwrap()).unwrap();
    assert_eq!(
        (plain.covariance(), back),
        (expected.covariance(), expected)
    );
    for (from, to) in [
        (r#""version":1"#, r#""version":2"#),
        (":true", ":false"),
        ("[1.0,2.0]", "[1.0]"),
    ] {
        assert!(
            serde_json::from_str::<Ukf<f64, 2>>(&FIRST_FORMAT.replace(from, to)).is_err(),
            "{to}"
        );
    }
}
