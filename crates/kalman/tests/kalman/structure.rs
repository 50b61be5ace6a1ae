//! Many sensors, sparse transitions, diffuse starts and general laws, against closed forms.

use std::f64::consts::TAU;

use kalman::{ExtendedFilter, Filter, GaussianSmoother, KalmanFilter, Smoother, UnscentedFilter};
use numerics::normal;
use state_space::{ErrorKind, Row, Series};

use crate::support::{assert_near, model, smoothers, timed};

#[test]
fn thousands_of_sensors_take_memory_in_proportion() {
    const COUNT: usize = 2000;
    let values: Vec<_> = (0..COUNT).map(|i| Some((i as f64).sin() + 1.0)).collect();
    let total: f64 = values.iter().flatten().sum();
    // The second form hides that the sensors are linear, so that the rules must find it out.
    for mean in ["x", "sqrt((x + 100)^2) - 100"] {
        let sensors: String = (0..COUNT)
            .map(|i| format!("y{i} = 'normal({mean}, 2)';"))
            .collect();
        let model = model("x = 'normal(0, 1)'", "x = 'x'", &sensors);
        let filters: [&mut dyn Filter; 2] = [
            &mut ExtendedFilter::new(&model).unwrap(),
            &mut UnscentedFilter::new(&model).unwrap(),
        ];
        for filter in filters {
            let memory = allocation_counter::measure(|| {
                let estimate = filter.step(&Row::new(0, &values)).unwrap();
                assert_near(estimate.mean()[0], total / (COUNT as f64 + 4.0), 1e-10);
                assert_near(estimate.covariance()[0], 4.0 / (COUNT as f64 + 4.0), 1e-12);
            });
            assert!(memory.bytes_max < 1000 * COUNT as u64, "{memory:?}");
        }
    }
}

/// With no noise in the states, the smoothed line is that of least squares, in discrete time, as a
/// diffusion, and as one whose formula uses the time.
#[test]
fn a_diffuse_line_is_fitted_by_least_squares() {
    let rows = [
        (0.0, 1.0),
        (0.5, f64::NAN),
        (2.0, 2.5),
        (3.0, 2.0),
        (4.5, 5.0),
    ];
    let seen = || rows.iter().filter(|row| !row.1.is_nan());
    let [t, y] = [0, 1].map(|at| seen().map(|row| [row.0, row.1][at]).sum::<f64>() / 4.0);
    let spread: f64 = seen().map(|row| (row.0 - t).powi(2)).sum();
    let slope = seen().map(|row| (row.0 - t) * row.1).sum::<f64>() / spread;
    let misfit: f64 = seen()
        .map(|row| (row.1 - y - slope * (row.0 - t)).powi(2))
        .sum();
    let log_likelihood = -0.5 * (4.0 * TAU.ln() + (4.0 * spread).ln() + misfit);
    for step in [
        "x = 'x + v*dt'; v = 'v'",
        "x = { drift = 'v', diffusion = '0' }; v = { drift = '0', diffusion = '0' }",
        "x = { drift = 'v*(sin(t)^2 + cos(t)^2)', diffusion = '0' }; v = { drift = '0', diffusion = '0' }",
    ] {
        let model = model(
            "x = 'diffuse()'; v = 'diffuse()'",
            step,
            "y = 'normal(x, 1)'",
        );
        for mut smoother in smoothers(&model) {
            let filtered = smoother.run(&timed(&rows)).unwrap();
            let marks: Vec<_> = filtered
                .iter()
                .map(|it| [it.is_diffuse(0), it.is_diffuse(1)])
                .collect();
            assert_eq!(marks[..3], [[false, true], [true, true], [false, false]]);
            assert_near(
                filtered.iter().map(|it| it.log_likelihood()).sum(),
                log_likelihood,
                1e-10,
            );
            for (estimate, (time, _)) in smoother.smoothed().unwrap().iter().zip(rows) {
                assert!(!estimate.has_diffuse());
                assert_near(estimate.mean()[0], y + slope * (time - t), 1e-10);
                assert_near(
                    estimate.covariance()[0],
                    0.25 + (time - t).powi(2) / spread,
                    1e-10,
                );
            }
        }
    }
}

/// Only the sum of the level and of a cycle's two copies is ever seen, however long rounding gathers.
#[test]
fn a_direction_that_is_never_seen_stays_diffuse() {
    let turn = |a: &str, b: &str| {
        format!("{a} = 'cos(0.7)*{a} + sin(0.7)*{b}'; {b} = 'cos(0.7)*{b} - sin(0.7)*{a}';")
    };
    let start = |names: &str| -> String {
        names
            .split(' ')
            .map(|name| format!("{name} = 'diffuse()';"))
            .collect()
    };
    let step = format!("x = 'normal(x, 0.1)'; {}", turn("a", "b"));
    let single = model(&start("x a b"), &step, "y = 'normal(x + a, 1)'");
    let double = model(
        &start("x a b c d"),
        &(step + &turn("c", "d")),
        "y = 'normal(x + 0.6*a + 0.8*c, 1)'",
    );
    let series = Series::from_values((0..2000).map(|row| Some(f64::from(row).sin())));
    let [mut single, mut double] =
        [single, double].map(|model| GaussianSmoother::new(KalmanFilter::new(model).unwrap()));
    for (found, expected) in double
        .run(&series)
        .unwrap()
        .iter()
        .zip(single.run(&series).unwrap())
    {
        assert_near(found.log_likelihood(), expected.log_likelihood(), 1e-9);
    }
    for (found, expected) in double
        .smoothed()
        .unwrap()
        .iter()
        .zip(single.smoothed().unwrap())
    {
        assert!(!found.is_diffuse(0) && found.is_diffuse(1) && found.is_diffuse(4));
        assert_near(found.mean()[0], expected.mean()[0], 1e-9);
    }
    let rng = &mut rand::SeedableRng::seed_from_u64(0);
    assert!(matches!(
        double.draw_paths(1, rng).unwrap_err().kind(),
        ErrorKind::DoesNotExist { .. }
    ));
}

/// A season and its harmonics describe the same patterns twice, and the regressor is in huge units.
#[test]
fn as_many_readings_are_spent_as_there_are_directions_to_fix() {
    for (period, harmonics) in [(4, 1), (7, 2), (12, 3), (12, 6), (24, 4)] {
        let model = model(
            "x = 'diffuse()'; v = 'diffuse()'; b = 'diffuse()'; s = 'diffuse()'; h = 'diffuse()'",
            &format!(
                "x = 'normal(x + v, 0.1)'; v = 'v'; b = 'b'; s = 'seasonal({period}, 0.1)'; h = 'harmonics({period}, {harmonics}, 0.1)'"
            ),
            "y = 'normal(x + s + h + 1e14*sqrt(k)*b, 1)'",
        );
        let mut filter = KalmanFilter::new(&model).unwrap();
        let is_spent = |&row: &usize| {
            let value = (row % 5 != 3).then_some((row as f64).sin());
            filter.step(&Row::new(row, &[value])).unwrap();
            filter.innovations()[0].is_some_and(|it| it.sd.is_infinite())
        };
        assert_eq!(
            (0..600).filter(is_spent).count(),
            period + 2,
            "{period}, {harmonics}"
        );
        let estimate = filter.estimate().unwrap();
        assert!((0..3).all(|state| !estimate.is_diffuse(state)) && estimate.has_diffuse());
    }
}

#[test]
fn a_diffuse_start_beside_a_nonlinear_entry_is_refused() {
    let model = model("x = 'diffuse()'", "x = 'x'", "y = 'normal(exp(x), 1)'");
    let error = ExtendedFilter::new(&model).unwrap_err().to_string();
    assert!(
        error.contains("`y`") && error.contains("diffuse"),
        "{error}"
    );
}

#[test]
fn a_censored_sensor_enters_through_its_moments() {
    let model = model(
        "x = 'normal(0.3, 0.5)'",
        "x = 'x'",
        "y = 'censored(normal(x, 1), 0, 50)'",
    );
    // The moments of max(0, N(0.3, 1)), and the slope of its mean.
    let (slope, density) = (normal::cdf(0.3), normal::pdf(0.3));
    let mean = 0.3 * slope + density;
    let variance = 1.09 * slope + 0.3 * density - mean * mean;
    let gain = 0.25 * slope / (0.25 * slope * slope + variance);
    let mut filter = ExtendedFilter::new(&model).unwrap();
    assert_near(
        filter.step(&Row::new(0, &[Some(2.0)])).unwrap().mean()[0],
        0.3 + gain * (2.0 - mean),
        1e-7,
    );
}

#[test]
fn a_covariance_that_rounding_spoils_names_the_cause_and_the_remedy() {
    let (e, tau) = ("(1 - exp(-dt/3e5))", "3e5");
    let step = format!(
        "'x, v' = 'mvnormal([x, v], [[2*{tau}*(dt - 2*{tau}*{e} + {tau}/2*(1 - exp(-2*dt/{tau}))), {tau}*{e}^2], [{tau}*{e}^2, 1 - exp(-2*dt/{tau})]])'"
    );
    let mut filter =
        KalmanFilter::new(model("x = '0'; v = '0'", &step, "y = 'normal(x, 1)'")).unwrap();
    let rows: Vec<_> = (0..20)
        .map(|row| (f64::from(row * row) * 1e-3, 0.0))
        .collect();
    let error = filter.run(&timed(&rows)).unwrap_err().to_string();
    assert!(
        error.contains("rounding") && error.contains("diffusion"),
        "{error}"
    );
}

/// The smoother's forward pass keeps a triangular factor, and so takes none of the shortcuts: the wide
/// factor, the followed covariance, the covariance form and its steady state. Every level of SIMD runs them.
#[test]
fn the_shortcuts_change_only_rounding() {
    let ou =
        "x = { drift = 'v - x', diffusion = '0.3' }; v = { drift = '-0.5*v', diffusion = '1' }";
    for (start, step, sensors) in [
        (
            "x = 'normal(0, 1e6)'; s = 'normal(0, 1e6)'",
            "x = 'normal(x, 0.1)'; s = 'seasonal(24, 0.1)'",
            "y = 'normal(x + s, 1)'; z = 'x'",
        ),
        (
            "x = 'diffuse()'; s = 'diffuse()'",
            "x = 'normal(x + sin(k), 1)'; s = 'harmonics(12, 2, 0.1)'",
            "y = 'normal(x + s, 1)'; z = 'normal(s, 1e-4)'",
        ),
        (
            "x = 'normal(1e9, 1)'; v = '0'",
            "x = 'normal(x + v, 1)'; v = 'normal(0.5*v, 1)'",
            "'y, z' = 'mvnormal([x - 1e9, v], [[2, 1], [1, 2]])'",
        ),
        (
            "x = '0'; v = '0'",
            ou,
            "y = 'normal(x, 1)'; z = 'normal(v, 2)'",
        ),
    ] {
        let (model, mut series) = (model(start, step, sensors), Series::new());
        for index in 0..200 {
            let values = [1.0, 1.7].map(|rate| (rate * index as f64).sin());
            series.push(&Row::new(
                index,
                &[
                    (index != 100).then_some(values[0]),
                    (index < 150).then_some(values[1]),
                ],
            ));
        }
        let mut filter = KalmanFilter::new(&model).unwrap();
        let plain = GaussianSmoother::new(filter.clone()).run(&series).unwrap();
        for level in numerics::simd::Level::available() {
            let (terms, run) = level.run(|| {
                (
                    filter.log_likelihoods(&series).unwrap(),
                    filter.run(&series).unwrap(),
                )
            });
            for ((term, found), expected) in terms.into_iter().zip(run).zip(&plain) {
                let (n, log_likelihood) = (found.mean().len(), expected.log_likelihood());
                assert_near(term, log_likelihood, 1e-9 * (1.0 + log_likelihood.abs()));
                assert_near(
                    found.log_likelihood(),
                    log_likelihood,
                    1e-9 * (1.0 + log_likelihood.abs()),
                );
                for at in (0..n * n).filter(|_| !found.has_diffuse()) {
                    let scale = expected.sd(at / n) * expected.sd(at % n);
                    assert_near(
                        found.covariance()[at],
                        expected.covariance()[at],
                        1e-8 * scale,
                    );
                }
            }
        }
    }
}
