//! Laws' properties, and what the builder knows of a model's structure.

use nalgebra::{Matrix2, Vector2};
use numerics::TaylorSpace;
use state_space::builder::{linear_map, markov, of_row, of_state, of_state_and_row, of_vector};
use state_space::{
    Censoring, Domain, EntryId, ErrorKind, Evaluator, Features, Form, Law, Likelihood, Model,
    ModelBuilder, Row, Series, Stage, States, Support, Tails, Timeline, functions,
};

const SENSOR: EntryId = EntryId {
    stage: Stage::Observation,
    index: 0,
};

fn arguments(model: &dyn Model, stage: Stage, state: &[f64]) -> Vec<f64> {
    let mut evaluator = Evaluator::default();
    let id = EntryId { stage, index: 0 };
    let found = evaluator.arguments(model, id, &Row::new(1, &[None]), States::single(state));
    (0..found.count()).map(|k| found.get(k).at(0)).collect()
}

fn two_states<'a>() -> ModelBuilder<'a, 2> {
    ModelBuilder::new(["x", "v"])
        .initial("x, v", Form::Diffuse, ())
        .transition(
            "x, v",
            Form::JointNormal,
            (linear_map(Matrix2::identity()), Matrix2::identity()),
        )
}

#[test]
fn each_law_has_the_properties_that_it_states() {
    for &law in Law::ALL {
        let count = law.argument_names().len();
        let choices = [[0.4, 1.7, 0.8], [3.0, 0.4, 0.8]];
        let given = choices
            .iter()
            .find_map(|own| law.with(&own[..count]).ok())
            .unwrap();
        let (low, high) = given.support();
        assert_eq!(high.is_finite(), law.tails() == Tails::Bounded, "{law:?}");
        assert_eq!(low.is_infinite(), law.support() == Support::Line, "{law:?}");
        assert_eq!(
            given.tail_index().is_finite(),
            law.tails() == Tails::Power,
            "{law:?}"
        );
        if let Some((formula, mean)) = law.mean(given.arguments()).zip(given.mean()) {
            assert!((formula - mean).abs() < 1e-14, "{law:?}");
        }
        if let Some((location, scale)) = law
            .location()
            .zip(law.scale())
            .filter(|_| !law.is_angular())
        {
            let mut moved = given.arguments().to_vec();
            (moved[location], moved[scale]) = (2.0 * moved[location] + 1.0, 2.0 * moved[scale]);
            let gap = given.log_density(0.7) - law.log_density(2.4, &moved);
            assert!((gap - 2_f64.ln()).abs() < 1e-14, "{law:?}");
        }
        let step = if law.is_discrete() { 1.0 } else { 0.01 };
        for x in (-300..300).map(|k| f64::from(k) * step) {
            let [before, here, after] = [x - step, x, x + step].map(|own| given.log_density(own));
            let bend = before - 2.0 * here + after;
            assert!(
                !(law.is_log_concave() && bend > 1e-9 && bend.is_finite()),
                "{law:?} at {x}"
            );
            let bend = before.exp() - 2.0 * here.exp() + after.exp();
            let is_near = given
                .corners()
                .iter()
                .any(|corner| (corner - x).abs() < 0.5);
            assert!(
                law.is_discrete() || is_near || bend.abs() < 5e-4,
                "{law:?} at {x}"
            );
        }
    }
}

#[test]
fn a_filter_must_opt_in_to_each_feature() {
    let model = two_states()
        .observation("y", Law::Beta, (2.0, 3.0))
        .build()
        .unwrap();
    let (layout, row) = (model.layout(), Row::new(0, &[Some(0.5)]));
    assert!(matches!(
        layout.check_row(&row, Stage::Initial).unwrap_err().kind(),
        ErrorKind::Unsupported { .. }
    ));
    assert_eq!(
        layout
            .check_features(Features::DIFFUSE_START)
            .unwrap_err()
            .entry(),
        Some(SENSOR)
    );
    let both = Features::DIFFUSE_START | Features::GENERAL_SENSORS;
    assert_eq!(
        (
            layout.features(),
            layout.check_row_accepting(&row, Stage::Initial, both)
        ),
        (both, Ok(()))
    );
}

#[test]
fn promises_of_structure_are_kept_or_refused() {
    let build = |rate| two_states().observation("y", Law::Poisson, rate).build();
    let rate = || of_state(|[x, v]| (0.1 * x + 0.2 * v).exp());
    let model = build(rate().with_signal(|_| [1.0, 2.0])).unwrap();
    let mut weights = Vec::new();
    Evaluator::default().signals(&model, SENSOR, &Row::new(0, &[None]), &mut weights);
    assert_eq!(
        (model.layout().signal_count(SENSOR), weights),
        (1, vec![1.0, 2.0])
    );
    assert_eq!(build(rate()).unwrap().layout().signal_count(SENSOR), 2);
    assert!(build(rate().with_signal(|_| [1.0, 1.0])).is_err());
    assert!(build(rate().with_states(&["x"])).is_err());
    let model = build(of_vector(|state: Vector2<f64>| state.y.exp()).with_states(&["v"])).unwrap();
    assert_eq!(model.layout().states_read(SENSOR), [1]);
}

#[test]
fn only_a_closure_that_uses_the_time_is_unsteady() {
    let is_steady = |drift| {
        let model = ModelBuilder::new(["x"])
            .initial("x", Form::Exact, 0.0)
            .transition("x", Form::Diffusion { noises: 1 }, (drift, 1.0))
            .build()
            .unwrap();
        Evaluator::default().is_steady(&model, &Row::new(1, &[]))
    };
    assert!(is_steady(of_state_and_row(|[x], row| x * row.dt())));
    assert!(!is_steady(of_state_and_row(
        |[x], row| x * (std::f64::consts::TAU * row.time()).cos()
    )));
    assert!(!is_steady(of_row(|row| f64::from(row.time() < 0.1))));
}

#[test]
fn stationary_starts_solve_their_equations() {
    let (slope, noise) = (
        Matrix2::new(0.5, 0.3, -0.4, 0.9),
        Matrix2::new(1.0, 0.2, 0.2, 0.5),
    );
    let build = |slope: Matrix2<f64>, noise: Matrix2<f64>| {
        (ModelBuilder::new(["x", "v"]).stationary("x, v"))
            .transition("x, v", Form::JointNormal, (linear_map(slope), noise))
            .build()
    };
    let start = arguments(&build(slope, noise).unwrap(), Stage::Initial, &[]);
    let covariance = Matrix2::from_row_slice(&start[2..]);
    assert!((slope * covariance * slope.transpose() + noise - covariance).amax() < 1e-13);
    assert!(matches!(
        build(slope * 2.0, noise).unwrap_err().kind(),
        ErrorKind::NotStationary { .. }
    ));
    let error = (two_states().observation(
        "a, b",
        Form::JointNormal,
        (Vector2::zeros(), Matrix2::new(1.0, 2.0, 2.0, 1.0)),
    ))
    .build()
    .unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::NotSemidefinite { .. }));

    let model = (ModelBuilder::new(["s"]).stationary("s"))
        .transition(
            "s",
            Law::categorical(2).unwrap(),
            markov(0, [[1.0 - 1e-30, 1e-30], [0.5, 0.5]]),
        )
        .build()
        .unwrap();
    assert_eq!(model.layout().domain(0), Domain::Regime(2));
    assert!((arguments(&model, Stage::Initial, &[])[1] / 2e-30 - 1.0).abs() < 1e-12);
}

#[test]
fn a_series_keeps_the_lags_and_the_censoring_of_its_rows() {
    let mean = of_row(|row| row.inputs()[0]);
    let model = two_states()
        .with_lag("y", 1)
        .censored_observation("y", Law::Laplace, (mean, 1.0))
        .build()
        .unwrap();
    let (mut timeline, mut series) = (Timeline::new(model.layout()), Series::new());
    for (reading, side) in [
        (1.0, Censoring::None),
        (3.0, Censoring::Above),
        (0.0, Censoring::None),
        (1.0, Censoring::None),
    ] {
        series.push(
            &timeline
                .advance_censored(None, &[], &[Some(reading)], &[side])
                .unwrap(),
        );
    }
    let log_likelihood = |row: Row<'_>| {
        let mut out = [0.0];
        Likelihood::default().add(
            &model,
            &mut Evaluator::default(),
            &row,
            States::single(&[0.0; 2]),
            &mut out,
        );
        out[0]
    };
    let found: Vec<_> = series.rows().map(log_likelihood).collect();
    let half = 0.5_f64.ln();
    assert_eq!(found, [0.0, half - 2.0, 0.0, half - 1.0]);
    assert_eq!(timeline.skipped_rows(), 2);
    assert!(series.row(1).check_follows(Some(1.5)).is_err());
}

#[test]
fn functions_have_the_series_of_their_definitions() {
    use state_space::Scalar;
    let space = TaylorSpace::new(1, 6).unwrap();
    for at in [-0.6, 0.0, 0.3] {
        let x = space.variable(0, at) * 1.5;
        let one = x * 0.0 + 1.0;
        for (found, expected) in [
            (functions::sinc(x * 4.0) * x * 4.0, (x * 4.0).sin()),
            (functions::asin(x).sin(), x),
            (functions::acos(x).cos(), x),
            (functions::expm1(x).ln_1p(), x),
            (functions::logit((x * 3.0).logistic()), x * 3.0),
            (functions::hypot(x.sin(), x.cos()), one),
            (
                functions::normal_cdf(x) * 2.0 - 1.0,
                functions::erf(x / 2_f64.sqrt()),
            ),
            (functions::modulo(x + 7.0, one * 4.0), x + 3.0),
        ] {
            assert!(
                (0..=6).all(|k| (found.coefficient(k) - expected.coefficient(k)).abs() < 1e-8),
                "{found:?}"
            );
        }
        // The slope of the error function is a bell.
        let (integral, bell) = (
            functions::erf(x),
            (-x * x).exp() * 1.5 * std::f64::consts::FRAC_2_SQRT_PI,
        );
        assert!((0..6).all(|k| {
            ((k + 1) as f64 * integral.coefficient(k + 1) - bell.coefficient(k)).abs() < 1e-12
        }));
    }
}
