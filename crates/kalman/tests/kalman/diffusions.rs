use kalman::{ExtendedFilter, Filter, GaussHermiteFilter, KalmanFilter};
use model_file::ModelFile;
use state_space::{ErrorKind, Row};

use crate::support::{assert_near, model, smoothers, timed};

const ROWS: [(f64, f64); 6] = [
    (0.0, 0.3),
    (0.01, f64::NAN),
    (0.7, -0.4),
    (0.7, 0.1),
    (3.0, 1.2),
    (40.0, 0.5),
];

/// Every rule on `diffusion` against the exact filter of `discrete`.
#[track_caller]
fn assert_same(diffusion: &ModelFile, discrete: &ModelFile, tolerance: f64) {
    let run = |mut smoother: Box<dyn kalman::Smoother + '_>| {
        [
            smoother.run(&timed(&ROWS)).unwrap(),
            smoother.smoothed().unwrap(),
        ]
        .concat()
    };
    let expected = run(smoothers(discrete).remove(4));
    for smoother in smoothers(diffusion) {
        for (found, expected) in run(smoother).iter().zip(&expected) {
            for state in 0..expected.mean().len() {
                assert_near(
                    found.mean()[state],
                    expected.mean()[state],
                    tolerance * expected.sd(state),
                );
                assert_near(
                    found.sd(state),
                    expected.sd(state),
                    tolerance * expected.sd(state),
                );
            }
            assert_near(found.log_likelihood(), expected.log_likelihood(), tolerance);
        }
    }
}

#[test]
fn linear_diffusions_are_exact_however_stiff() {
    let with = |step: String| model("x = 'normal(0, 2)'", &step, "y = 'normal(x, 0.5)'");
    for rate in [0.3, 1e8, -0.1] {
        let step = format!(
            "x = 'normal(1 + (x - 1)*exp(-({rate})*dt), sqrt((1 - exp(-2*({rate})*dt))/(2*({rate}))))'"
        );
        assert_same(
            &with(format!(
                "x = {{ drift = '({rate})*(1 - x)', diffusion = '1' }}"
            )),
            &with(step),
            1e-10,
        );
    }
}

#[test]
fn time_runs_inside_a_linear_diffusion() {
    let with = |step| model("x = 'normal(0, 2)'", step, "y = 'normal(x, 0.5)'");
    let discrete = with("x = 'normal(x + sin(t) - sin(t - dt), sqrt((t^3 - (t - dt)^3)/3))'");
    assert_same(
        &with("x = { drift = 'cos(t)', diffusion = 't' }"),
        &discrete,
        1e-9,
    );
}

#[test]
fn moment_equations_agree_with_the_exact_step_from_known_and_vague_starts() {
    for start in [
        "p = '0'; v = '1'",
        "p = 'normal(0, 1e4)'; v = 'normal(0, 1e4)'",
    ] {
        let with = |step| model(start, step, "y = 'normal(p, 0.5)'");
        let discrete = with("'p, v' = 'mvnormal([p + dt*v, v], [[dt^3/3, dt^2/2], [dt^2/2, dt]])'");
        assert_same(
            &with("p = { drift = 'v', diffusion = '0' }; v = { drift = '0', diffusion = '1' }"),
            &discrete,
            1e-10,
        );
        // The clamp never acts, but it hides that the drift is linear.
        let hidden = with(
            "p = { drift = 'clamp(v, -1e9, 1e9)', diffusion = '0' }; v = { drift = '0', diffusion = '1' }",
        );
        assert_same(&hidden, &discrete, 1e-6);
    }
}

#[test]
fn nonlinear_moments_match_closed_forms() {
    let rows = timed(&[(0.0, f64::NAN), (2.0, f64::NAN)]);
    let growth = model(
        "x = '1'",
        "x = { drift = '0.1*x', diffusion = '0.4*x' }",
        "y = 'x'",
    );
    let estimate = GaussHermiteFilter::new(growth)
        .unwrap()
        .run(&rows)
        .unwrap()
        .remove(1);
    assert_near(estimate.mean()[0], 0.2_f64.exp(), 1e-8);
    assert_near(
        estimate.covariance()[0],
        0.4_f64.exp() * 0.32_f64.exp_m1(),
        1e-7,
    );
    let decay = model(
        "x = 'normal(1, 0.1)'",
        "x = { drift = '-x^3', diffusion = '0' }",
        "y = 'x'",
    );
    let estimate = ExtendedFilter::new(decay)
        .unwrap()
        .run(&rows)
        .unwrap()
        .remove(1);
    assert_near(estimate.mean()[0], 5_f64.powf(-0.5), 1e-8);
    assert_near(estimate.sd(0), 0.1 * 5_f64.powf(-1.5), 1e-8);
}

#[test]
fn an_explosion_is_an_error_that_leaves_the_belief() {
    for drift in ["x^2", "x"] {
        let model = model(
            "x = 'normal(1, 0.1)'",
            &format!("x = {{ drift = '{drift}', diffusion = '0.1' }}"),
            "y = 'x'",
        );
        for mut smoother in smoothers(&model) {
            let before = smoother.step(&Row::new(0, &[None])).unwrap().clone();
            let error = smoother
                .step(&Row::new(1, &[None]).with_time(1e3, 1e3))
                .unwrap_err();
            assert_eq!((error.kind(), error.row()), (&ErrorKind::Explodes, Some(1)));
            assert_eq!(smoother.belief().unwrap().estimate(), &before);
        }
    }
}

#[test]
fn a_short_pulse_between_rows_is_not_stepped_over() {
    let pi = std::f64::consts::PI;
    for (pulse, area) in [
        ("max(0, 1 - abs(t - 33))", 1.0),
        ("1000*exp(-(1000*(t - 71.3))^2)", pi.sqrt()),
        ("clamp(1e6*(t - 3), 0, 1) - clamp(1e6*(t - 3.1), 0, 1)", 0.1),
        ("tanh(500*(t - 40)) - tanh(500*(t - 40.25))", 0.5),
        ("max(0, 1 - abs(t - 100)*50)", 0.01),
        (
            "max(0, sin(2*pi*t) - cos(0.05))",
            100.0 * (0.05_f64.sin() - 0.05 * 0.05_f64.cos()) / pi,
        ),
    ] {
        for (start, noise) in [("normal(0, 1)", 0.1), ("0", 0.0)] {
            let model = model(
                &format!("x = '{start}'; z = '0'"),
                &format!(
                    "x = {{ drift = '{pulse} - x/20', diffusion = '{noise}' }}
                     z = {{ drift = 'x/20', diffusion = '0' }}"
                ),
                "y = 'normal(x, 1)'",
            );
            let rows = timed(&[(0.0, f64::NAN), (100.0, f64::NAN)]);
            let estimates = KalmanFilter::new(&model).unwrap().run(&rows);
            let estimates = estimates.unwrap_or_else(|error| panic!("{pulse}: {error}"));
            assert_near(estimates[1].mean().iter().sum(), area, 1e-8);
        }
    }
}
