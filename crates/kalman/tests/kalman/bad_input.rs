use kalman::matrix::{
    CovarianceFilter, KalmanBucyFilter, MatrixSmoother, Observation, SquareRootFilter, Transition,
};
use kalman::nalgebra::{DMatrix, DVector};
use kalman::{CubatureFilter, GaussHermiteFilter, KalmanFilter, UnscentedFilter};
use state_space::{ErrorKind, Row};

use crate::support::{model, smoothers};

#[test]
fn a_refusal_names_the_entry_and_the_reason() {
    let with = |law: &str| model("x = 'normal(0, 1)'", "x = 'x'", &format!("y = '{law}'"));
    for (law, reason) in [
        ("normal(x^2, 1)", "linear"),
        ("normal(x, exp(x))", "noise"),
        ("laplace(x, 1)", "normal laws"),
    ] {
        let message = KalmanFilter::new(with(law)).unwrap_err().to_string();
        assert!(
            message.contains("observation entry `y`") && message.contains(reason),
            "{message}"
        );
    }
    for law in ["cauchy(x, 1)", "student_t(2, x, 1)"] {
        let message = CubatureFilter::new(with(law)).unwrap_err().to_string();
        assert!(
            message.contains("`y`") && message.contains("finite variance"),
            "{message}"
        );
    }
}

#[test]
fn options_and_sizes_are_limited() {
    let many = |step: &str| {
        let lines = |text: &str| {
            (0..12)
                .map(|i| format!("x{i} = '{text}'"))
                .collect::<Vec<_>>()
                .join(";")
        };
        model(&lines("normal(0, 1)"), &lines(step), "y = 'x0'")
    };
    assert!(matches!(
        GaussHermiteFilter::new(many("sin(x0)")).unwrap_err().kind(),
        ErrorKind::TooLarge { .. }
    ));
    assert!(
        GaussHermiteFilter::new(many("x0"))
            .unwrap()
            .with_points(2)
            .is_err()
    );
    let filter = UnscentedFilter::new(many("x0")).unwrap();
    assert!(filter.clone().with_alpha(0.0).is_err());
    assert!(filter.clone().with_beta(f64::NAN).is_err());
    assert!(filter.with_kappa(-12.0).is_err());
}

#[test]
fn a_failed_step_names_its_cause_and_changes_nothing() {
    // Each model is sound at t = 0 and t = 1, and fails at t = 5.
    for (transition, observation, value, cause) in [
        (
            "a = 'normal(a + sqrt(2 - t), 1)'; b = 'b'",
            "normal(a, 1)",
            0.0,
            "entry `a`: the mean",
        ),
        (
            "a = 'normal(sin(a), 2 - t)'; b = 'b'",
            "normal(a, 1)",
            0.0,
            "entry `a`: the sd",
        ),
        (
            "a = 'a'; b = 'b'",
            "normal(log(a^2 + 2 - t^3), 1)",
            0.0,
            "entry `y`",
        ),
        (
            "'a, b' = 'mvnormal([a, b], [[2, t], [t, 2]])'",
            "normal(a, 1)",
            0.0,
            "semidefinite",
        ),
        ("a = 'a'; b = 'b'", "a", 1.0, "probability zero"),
        (
            "a = 'a'; b = 'b'",
            "normal(a, 1)",
            1e300,
            "log-likelihood is not finite",
        ),
        (
            "a = 'a'; b = 'b*exp(100*t)'",
            "normal(a, 1)",
            0.0,
            "covariance is not finite",
        ),
        (
            "a = 'a'; b = 'b'",
            "normal(a, 1)",
            f64::NAN,
            "finite number",
        ),
    ] {
        let model = model(
            "a = 'normal(0, 1)'; b = 'normal(0, 1)'",
            transition,
            &format!("y = '{observation}'"),
        );
        for (mut tried, mut untried) in smoothers(&model).into_iter().zip(smoothers(&model)) {
            let [first, second] = [0, 1].map(|index| Row::new(index, &[Some(0.0)]));
            assert_eq!(tried.step(&first), untried.step(&first));
            let error = tried
                .step(&Row::new(1, &[Some(value)]).with_time(5.0, 5.0))
                .unwrap_err();
            assert!(
                error.row() == Some(1) && error.to_string().contains(cause),
                "{error}"
            );
            assert!(tried.step(&Row::new(1, &[None, None])).is_err());
            assert_eq!(tried.step(&second).unwrap(), untried.step(&second).unwrap());
            assert_eq!(tried.smoothed(), untried.smoothed());
        }
    }
}

#[test]
fn bad_matrices_are_refused_and_change_nothing() {
    let (eye, zeros) = (|n| DMatrix::<f64>::identity(n, n), DVector::<f64>::zeros);
    let indefinite = DMatrix::from_row_slice(2, 2, &[1.0, 2.0, 2.0, 1.0]);
    let message = |error: state_space::Error| error.to_string();
    assert!(
        message(Transition::new(eye(2), indefinite.clone()).unwrap_err()).contains("semidefinite")
    );
    assert!(
        message(Transition::new(eye(2) * f64::NAN, eye(2)).unwrap_err()).contains("not finite")
    );
    assert!(message(Observation::new(eye(2), eye(3)).unwrap_err()).contains("wrong size"));
    assert!(SquareRootFilter::new(zeros(2), indefinite).is_err());
    assert!(SquareRootFilter::new(zeros(0), eye(0)).is_err());
    assert!(
        KalmanBucyFilter::new(zeros(1), eye(1), &eye(1), &eye(1), &eye(1), &(eye(1) * 0.0))
            .is_err()
    );

    let (sensor, wide) = (
        Observation::new(eye(2), eye(2)).unwrap(),
        Transition::new(eye(3), eye(3)).unwrap(),
    );
    let mut filter = SquareRootFilter::new(zeros(2), eye(2)).unwrap();
    assert!(message(filter.predict(&wide).unwrap_err()).starts_with("row 1: wrong size"));
    assert!(
        filter
            .predict(&Transition::new(eye(2) * 1e200, eye(2)).unwrap())
            .is_err()
    );
    assert!(filter.update(&sensor, &zeros(3)).is_err());
    assert!(
        filter
            .update_partly(&sensor, &[Some(1.0), Some(f64::NAN)])
            .is_err()
    );
    assert_eq!((filter.mean(), filter.covariance()), (&zeros(2), eye(2)));
    assert_eq!(
        filter.innovation(&sensor, &zeros(2).add_scalar(1.0)),
        Ok((zeros(2).add_scalar(1.0), eye(2) * 2.0))
    );

    let mut smoother = MatrixSmoother::new(zeros(2), eye(2)).unwrap();
    assert!(smoother.predict(&wide).is_err() && smoother.update(&sensor, &[None]).is_err());
    assert_eq!(smoother.smoothed().unwrap().len(), 1);

    let mut fast = CovarianceFilter::new(zeros(2), eye(2) * 1e16).unwrap();
    assert!(message(fast.update(&sensor, &zeros(2)).unwrap_err()).contains("square-root"));
}
