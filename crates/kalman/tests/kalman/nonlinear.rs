//! The rules against closed forms and against the textbook recursions, written out plainly.

use std::f64::consts::{PI, TAU};

use kalman::nalgebra::{Matrix2, Vector2};
use kalman::{
    ExtendedFilter, Filter, GaussHermiteFilter, GaussianSmoother, Smoother, UnscentedFilter,
};
use state_space::builder::of_state;
use state_space::{Estimate, Law, ModelBuilder, Row, Series, Warning};

use crate::support::{assert_near, model, smoothers};

type Moments = (Vector2<f64>, Matrix2<f64>);
/// The mean and covariance of a function of the state, and its covariance with the state.
type Transform<'a> =
    dyn Fn(&Moments, fn(Vector2<f64>) -> Vector2<f64>) -> (Moments, Matrix2<f64>) + 'a;

const VALUES: [f64; 5] = [0.42, 0.78, 0.08, -0.5, -0.1];

/// Points are a node, its weight in means and its weight in covariances.
fn by_points(points: Vec<(Vector2<f64>, f64, f64)>) -> Box<Transform<'static>> {
    Box::new(move |(mean, covariance), function| {
        let root = covariance.cholesky().unwrap().l();
        let centre: Vector2<f64> = points
            .iter()
            .map(|(z, weight, _)| function(mean + root * z) * *weight)
            .sum();
        let (mut spread, mut cross) = (Matrix2::zeros(), Matrix2::zeros());
        for (z, _, weight) in &points {
            let gap = function(mean + root * z) - centre;
            spread += gap * gap.transpose() * *weight;
            cross += root * z * gap.transpose() * *weight;
        }
        ((centre, spread), cross)
    })
}

fn unscented(alpha: f64, beta: f64, kappa: f64) -> Box<Transform<'static>> {
    let square = alpha * alpha * (2.0 + kappa);
    let axes = [Vector2::x(), -Vector2::x(), Vector2::y(), -Vector2::y()];
    let mut points = axes
        .map(|axis| (axis * square.sqrt(), 0.5 / square, 0.5 / square))
        .to_vec();
    points.push((
        Vector2::zeros(),
        1.0 - 2.0 / square,
        2.0 - 2.0 / square - alpha * alpha + beta,
    ));
    by_points(points)
}

fn by_differences(
    (mean, covariance): &Moments,
    function: fn(Vector2<f64>) -> Vector2<f64>,
) -> (Moments, Matrix2<f64>) {
    let slopes = [Vector2::x(), Vector2::y()]
        .map(|axis| (function(mean + axis * 1e-5) - function(mean - axis * 1e-5)) / 2e-5);
    let jacobian = Matrix2::from_columns(&slopes);
    (
        (
            function(*mean),
            jacobian * covariance * jacobian.transpose(),
        ),
        covariance * jacobian.transpose(),
    )
}

/// The filter of a pendulum, then Rauch, Tung and Striebel's smoother.
fn textbook(transform: &Transform<'_>) -> Vec<Moments> {
    let mut belief = (Vector2::new(0.5, 0.0), Matrix2::identity() * 0.16);
    let (mut filtered, mut predictions) = (Vec::new(), Vec::new());
    for value in VALUES {
        let ((expected, spread), cross) =
            transform(&belief, |x| Vector2::new(x[0].sin() + x[0] * x[1], 0.0));
        let variance = spread[(0, 0)] + 0.09;
        let gain = cross.column(0) / variance;
        filtered.push((
            belief.0 + gain * (value - expected[0]),
            belief.1 - gain * gain.transpose() * variance,
        ));
        let ((mean, spread), cross) = transform(filtered.last().unwrap(), |x| {
            Vector2::new(0.9 * x[0] + 0.4 * x[1], 0.7 * x[1] - 0.5 * x[0].sin())
        });
        belief = (mean, spread + Matrix2::new(0.06, 0.0, 0.0, 0.09));
        predictions.push((belief, cross));
    }
    let mut smoothed = filtered.clone();
    for row in (0..VALUES.len() - 1).rev() {
        let (((mean, covariance), cross), later) = (predictions[row], smoothed[row + 1]);
        let gain = cross * covariance.try_inverse().unwrap();
        smoothed[row].0 += gain * (later.0 - mean);
        smoothed[row].1 += gain * (later.1 - covariance) * gain.transpose();
    }
    [filtered, smoothed].concat()
}

#[test]
fn each_rule_agrees_with_its_textbook_filter_and_smoother() {
    let pendulum = model(
        "a = 'normal(0.5, 0.4)'; r = 'normal(0, 0.4)'",
        "a = 'normal(0.9*a + 0.4*r, sqrt(0.06))'; r = 'normal(0.7*r - 0.5*sin(a), 0.3)'",
        "y = 'normal(sin(a) + a*r, 0.3)'",
    );
    let rule = hermite_poly::GaussHermite::new(5).unwrap();
    let pairs = rule.for_normal(0.0, 1.0).flat_map(|(x, v)| {
        rule.for_normal(0.0, 1.0)
            .map(move |(y, w)| (Vector2::new(x, y), v * w, v * w))
    });
    let mut references: Vec<Box<Transform<'_>>> = vec![
        Box::new(by_differences),
        unscented(1.0, 0.0, 1.0),
        unscented(1.0, 0.0, 0.0),
        by_points(pairs.collect()),
    ];
    let mut all = smoothers(&pendulum);
    for (alpha, beta, kappa) in [(0.01, 2.0, 0.0), (1.0, 0.0, -0.5)] {
        let filter = UnscentedFilter::new(&pendulum)
            .and_then(|filter| filter.with_alpha(alpha)?.with_beta(beta)?.with_kappa(kappa));
        all.push(Box::new(GaussianSmoother::new(filter.unwrap())));
        references.push(unscented(alpha, beta, kappa));
    }
    assert_eq!(all.len(), references.len());
    for (mut smoother, reference) in all.into_iter().zip(references) {
        let found = [
            smoother.run(&Series::from_values(VALUES)).unwrap(),
            smoother.smoothed().unwrap(),
        ]
        .concat();
        for (found, (mean, covariance)) in found.iter().zip(textbook(&reference)) {
            assert!((Vector2::from_row_slice(found.mean()) - mean).norm() < 1e-9);
            assert!((Matrix2::from_row_slice(found.covariance()) - covariance).norm() < 1e-9);
            assert_eq!((found.error(0), found.warning()), (None, None));
        }
    }
}

fn second_row(filter: &mut dyn Filter) -> Estimate {
    filter
        .run(&Series::from_values([None, None]))
        .unwrap()
        .remove(1)
}

#[test]
fn a_negative_weight_is_overruled_with_a_warning() {
    let noises = "a = 'normal(0, 1)'; b = 'normal(0, 1)'; c = 'normal(0, 1)'; d = 'normal(0, 1)'";
    let model = model(
        &format!("{noises}; e = '0'"),
        &format!("{noises}; e = 'normal(a^2 + b^2 + c^2 + d^2, 0.5)'"),
        "y = 'a'",
    );
    let exact = second_row(&mut GaussHermiteFilter::new(&model).unwrap());
    assert_near(exact.sd(4), 8.25_f64.sqrt(), 1e-12);
    assert_eq!(
        second_row(&mut UnscentedFilter::new(&model).unwrap()).warning(),
        None
    );
    let mended = second_row(
        &mut UnscentedFilter::new(&model)
            .unwrap()
            .with_kappa(-2.0)
            .unwrap(),
    );
    assert_eq!(mended.warning(), Some(&Warning::NegativeVariance));
    assert_near(mended.mean()[4], 4.0, 1e-12);
    assert!(mended.sd(4) >= 0.5);
}

#[test]
fn laws_enter_through_their_conditional_moments() {
    // Each law, its mean and variance at x = 2, and the mean's slope there.
    let grown = 2.125_f64.exp();
    for (law, mean, variance, slope) in [
        ("student_t(4, 3*x, 1)", 6.0, 2.0, 3.0),
        ("laplace(x^2, 1)", 4.0, 2.0, 4.0),
        (
            "lognormal(x, 0.5)",
            grown,
            grown * grown * 0.25_f64.exp_m1(),
            grown,
        ),
        ("gamma(3, x)", 1.5, 0.75, -0.75),
        ("exponential(x)", 0.5, 0.25, -0.25),
        ("uniform(0, 3*x)", 3.0, 3.0, 1.5),
        ("poisson(x^2)", 4.0, 4.0, 4.0),
        ("bernoulli(x/8)", 0.25, 0.1875, 0.125),
        ("binomial(8, x/8)", 2.0, 1.5, 1.0),
        ("negative_binomial(x, 4)", 2.0, 3.0, 1.0),
    ] {
        let model = model("x = 'normal(2, 0.001)'", "x = 'x'", &format!("y = '{law}'"));
        let change = 1e-6 * slope * (1.0 - mean) / (variance + 1e-6 * slope * slope);
        for mut smoother in smoothers(&model) {
            let estimate = smoother.step(&Row::new(0, &[Some(1.0)])).unwrap();
            assert_near((estimate.mean()[0] - 2.0) / change, 1.0, 1e-4);
        }
    }
}

#[test]
fn noise_that_depends_on_the_state_is_averaged() {
    let model = model("x = 'normal(0, 1)'", "x = 'normal(x, exp(x/2))'", "y = 'x'");
    let estimate = second_row(
        &mut GaussHermiteFilter::new(&model)
            .unwrap()
            .with_points(20)
            .unwrap(),
    );
    assert_near(estimate.covariance()[0], 1.0 + 0.5_f64.exp(), 1e-12);
    assert_near(
        second_row(&mut ExtendedFilter::new(&model).unwrap()).covariance()[0],
        2.0,
        1e-15,
    );
}

#[test]
fn angles_go_the_short_way_round() {
    let turning = |observation| {
        model(
            "x = 'normal(3, 0.25)'",
            "x = 'normal(x + 0.25, 0.15)'",
            observation,
        )
    };
    let path = (0..30).map(|row| 3.0 + 0.25 * f64::from(row) + 0.2 * f64::from(row).sin());
    let expected = smoothers(&turning("y = 'normal(x, 0.2)'"))[4]
        .run(&Series::from_values(path.clone()))
        .unwrap();
    let wrapped = Series::from_values(path.map(|angle| (angle + PI).rem_euclid(TAU) - PI));
    for observation in [
        "y = 'wrapped_normal(x, 0.2)'",
        "y = 'wrapped_normal(atan2(sin(x), cos(x)), 0.2)'",
    ] {
        for mut smoother in smoothers(&turning(observation)) {
            for (found, expected) in smoother.run(&wrapped).unwrap().iter().zip(&expected) {
                assert_near(found.mean()[0], expected.mean()[0], 1e-12);
                assert_near(found.log_likelihood(), expected.log_likelihood(), 1e-12);
            }
        }
    }
    let pair = model(
        "x = 'normal(0.5, 2)'",
        "x = 'x'",
        "a = 'von_mises(x, 400)'; b = 'von_mises(x, 400)'",
    );
    for mut smoother in smoothers(&pair) {
        assert_near(
            smoother
                .step(&Row::new(0, &[Some(3.1), Some(-3.1)]))
                .unwrap()
                .mean()[0],
            PI,
            0.01,
        );
    }
}

#[test]
fn points_on_an_undeclared_linear_closure_survive_vague_starts_and_exact_sensors() {
    let model = ModelBuilder::new(["p", "v"])
        .initial("p", Law::Normal, (0.0, 1e6))
        .initial("v", Law::Normal, (0.0, 1e6))
        .transition("p", Law::Normal, (of_state(|[p, v]| p + v), 0.0))
        .transition("v", Law::Normal, (of_state(|[_, v]| v), 1.0))
        .observation("y", Law::Normal, (of_state(|[p, _]| p), 0.0))
        .build()
        .unwrap();
    let mut smoother = GaussianSmoother::new(UnscentedFilter::new(model).unwrap());
    let filtered = smoother.run(&Series::from_values([1.0, 3.0, 7.0])).unwrap();
    assert_near(filtered[2].sd(1), 1.0, 1e-8);
    for (estimate, speed) in smoother.smoothed().unwrap().iter().zip([2.0, 4.0, 4.0]) {
        assert_near(estimate.mean()[1], speed, 1e-8);
        assert_near(estimate.sd(0), 0.0, 1e-8);
    }
}
