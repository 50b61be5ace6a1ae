//! What a model tells of its structure: affine parts, signals, enclosures and blocks.

use numerics::TaylorSpace;
use rand::{RngExt, SeedableRng};
use state_space::{
    Bounds, Differentiable, Evaluator, Generator, Model, Row, Stage, States, Taylor,
};

use crate::{SENSOR, arguments_at, load, observing};

#[test]
fn an_argument_is_affine_in_some_states_given_the_others() {
    for (text, expected) in [
        ("x*y", [true, true, false]),
        ("x*sin(y) + y", [true, false, false]),
        ("x/(1 + y^2)", [true, false, false]),
        ("if(y > 0, x, -2*x)", [true, false, false]),
        ("if(u > 0, x, y)", [true, true, true]),
        ("exp(x + y)", [false, false, false]),
        ("x*(x + y)", [false, true, false]),
    ] {
        let model = load(&observing(text));
        let entry = model.layout().entry(SENSOR);
        let found = [&[0][..], &[1], &[0, 1]].map(|states| entry.is_affine_in(0, states));
        assert_eq!(found, expected, "{text}");
    }
    let model = load(&observing("normal(y + off*x, exp(x*t))"));
    let entry = model.layout().entry(SENSOR);
    assert_eq!(
        [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(k, j)| entry.reads(k, j)),
        [false, true, true, false]
    );
    assert_eq!(entry.uses_time(), Some(true));
    assert_eq!(
        load(&observing("x*dt + u"))
            .layout()
            .entry(SENSOR)
            .uses_time(),
        Some(false)
    );
}

#[test]
fn signals_are_the_linear_forms_that_an_entry_sees() {
    let row = Row::new(0, &[None]).with_inputs(&[3.0, 0.0]);
    for (text, expected) in [
        ("poisson(w*exp(1 + x + u*y))", &[1.0, 3.0][..]),
        ("poisson(exp(x)*exp(-y))", &[1.0, -1.0]),
        ("normal(x + y + 1, exp((x + y)/2))", &[1.0, 1.0]),
        ("beta(logistic(x - b*y), logistic(b*y - x))", &[1.0, -2.0]),
        ("normal(x + 2*y + sin(2*x + 4*y), 1)", &[1.0, 2.0]),
        ("normal(x + y, exp(x - y))", &[1.0, 0.0, 0.0, 1.0]),
        ("normal(sin(y), 1)", &[0.0, 1.0]),
        ("normal(u, 1)", &[]),
    ] {
        let (model, mut evaluator, mut weights) =
            (load(&observing(text)), Evaluator::default(), Vec::new());
        evaluator.prepare(&model, Stage::Observation, &row);
        evaluator.signals(&model, SENSOR, &row, &mut weights);
        assert_eq!(weights, expected, "{text}");
        assert_eq!(
            model.layout().signal_count(SENSOR),
            expected.len() / 2,
            "{text}"
        );
    }
}

const FORMULAS: [&str; 22] = [
    "exp(x)*expm1(y - x) - log(x^2 + 0.1) + log1p(x)",
    "sqrt(x + 3) + 2*x + 3*y + x - y",
    "abs(x - y)",
    "sin(x*y) + cos(3*x)",
    "tan(x)",
    "sinh(x) - cosh(x*y)",
    "tanh(2*x) + atan(x^3)",
    "logistic(x) + logit(x)",
    "normal_cdf(x) - erf(x*y)",
    "lgamma(x) + polygamma(1, x + 3)",
    "asin(x/2) - 2*acos(x/3)",
    "sinc(4*x)",
    "hypot(x, y)",
    "atan2(x, y*x + 1)",
    "atan(1/x)",
    "min(x, y^2) + clamp(x*x, 0.5, 2)",
    "x*floor(x) + mod(x^2, 0.7)",
    "(x + 2)^y + (y + 2)^x + x^-3",
    "if(x < y, sin(x), log(x))",
    "if(y > 0, x^2, -x) + (x >= 1)",
    "interp(x^2, [0.2, 1, 1.5, 3], [1, -1, u, 2])",
    "x/(1 + x*x)",
];

#[test]
fn enclosures_hold_the_value_and_two_derivatives_and_close_in() {
    let (mut rng, mut evaluator) = (Generator::seed_from_u64(7), Evaluator::default());
    let row = Row::new(0, &[None]).with_inputs(&[3.0, 0.0]);
    for text in FORMULAS {
        let (model, space) = (load(&observing(text)), TaylorSpace::new(1, 2).unwrap());
        evaluator.prepare(&model, Stage::Observation, &row);
        for width in [2.0, 0.2, 1e-9].repeat(25) {
            let region = [(); 2]
                .map(|()| rng.random_range(-2.0..2.0))
                .map(|low| Bounds::new(low, low + width));
            let found = evaluator
                .enclose(&model, SENSOR, &row, &region, Some(0))
                .unwrap()[0];
            let y = region[1].low + 0.3 * width;
            let points = [0.0, rng.random(), 1.0].map(|share| {
                let state = [space.variable(0, region[0].low + share * width), y.into()];
                let mut out = [Taylor::default()];
                model.expand(
                    SENSOR,
                    evaluator.context(Stage::Observation, &row),
                    &state,
                    &mut out,
                );
                [
                    out[0].value(),
                    out[0].coefficient(1),
                    2.0 * out[0].coefficient(2),
                ]
            });
            let holds = |bounds: Bounds, value: f64, slack: f64| {
                let slack = slack * (1.0 + value.abs());
                bounds.low - slack <= value && value <= bounds.high + slack
            };
            for point in points {
                assert!(
                    !found.is_defined || point[0].is_finite(),
                    "{text} on {region:?}"
                );
                for (bounds, value) in [found.value, found.slope, found.curvature]
                    .into_iter()
                    .zip(point)
                {
                    let is_tight =
                        width > 1e-6 || bounds.high - bounds.low < 1e-2 * (1.0 + value.abs());
                    let is_right = point[0].is_nan() || (holds(bounds, value, 1e-11) && is_tight);
                    assert!(is_right, "{text} on {region:?}: {point:?} and {found:?}");
                }
            }
            // A jump or a kink between the points would break the mean value theorem.
            for (order, bounds) in [found.slope, found.curvature].into_iter().enumerate() {
                let chord = (points[2][order] - points[0][order]) / width;
                assert!(
                    width < 1e-6 || chord.is_nan() || holds(bounds, chord, 1e-9),
                    "{text} on {region:?}"
                );
            }
        }
    }
}

#[test]
fn every_kink_and_jump_of_the_new_functions_has_a_switch() {
    let row = Row::new(0, &[None]).with_inputs(&[3.0, 0.0]);
    for (text, places) in [
        ("if(x > 0.5, 1, x)", &[0.5][..]),
        ("x <= -1", &[-1.0]),
        ("floor(x/2)", &[-2.0, 0.0, 4.0]),
        ("mod(x, 1.5)", &[1.5, 3.0]),
        ("interp(x, [0, 1, 4], [1, 3, 2])", &[0.0, 1.0, 4.0]),
        ("hypot(x - 1, y)", &[1.0]),
        ("asin(x)", &[-1.0, 1.0]),
        ("logit(x)", &[0.0, 1.0]),
        ("uniform(x - 1, x + 1)", &[-0.5, 1.5]),
        ("truncated(normal(0, 1), x, inf)", &[0.5]),
    ] {
        let (model, mut evaluator) = (load(&observing(text)), Evaluator::default());
        let row = row.with_observations(&[Some(0.5)]);
        evaluator.prepare(&model, Stage::Observation, &row);
        for place in places {
            let states = [place - 1e-6, place + 1e-6, 0.0, 0.0];
            let switches =
                evaluator.likelihood_switches(&model, SENSOR, &row, States::new(&states, 2));
            let changes = |k: usize| switches.get(k).at(0) * switches.get(k).at(1) < 0.0;
            assert!((0..switches.count()).any(changes), "{text} at {place}");
        }
    }
}

#[test]
fn blocks_are_models_of_their_own() {
    let model = load(
        r#"[parameters]
        q = { value = 1, min = 0 }
        [initial]
        a = "stationary()"
        "x, s" = "diffuse()"
        [transition]
        x = "normal(x, q)"
        a = "arma([0.6], [], q)"
        s = "seasonal(3, 1)"
        [observation]
        first = "normal(a + lag(second, 1), 1)"
        second = "log_density(observed*x + s)""#,
    );
    let blocks = model.with_free_values(&[2.0]).unwrap().blocks();
    let places: Vec<_> = blocks
        .iter()
        .map(|own| (&own.states[..], &own.observations[..]))
        .collect();
    assert_eq!(places, [(&[0, 2, 3][..], &[1][..]), (&[1], &[0])]);
    assert_eq!(blocks[0].model.layout().visible_states(), ["x", "s"]);
    let row = Row::new(1, &[Some(3.0)]).with_inputs(&[10.0]);
    assert_eq!(
        arguments_at(&blocks[0].model, SENSOR, &row, &[2.0, 1.0, 7.0]),
        [7.0]
    );
    assert_eq!(
        arguments_at(&blocks[1].model, SENSOR, &row, &[2.0]),
        [12.0, 1.0]
    );
    let start = arguments_at(&blocks[1].model, crate::START, &row, &[0.0]);
    assert!((start[1] - 2.5).abs() < 1e-14);
    assert_eq!(load(&observing("x + y")).blocks().len(), 1);
}

#[test]
fn comparisons_and_choices_agree_on_vectors_and_single_states() {
    let values = [0.0, -0.0, 1.0, -2.0, f64::INFINITY, f64::NAN];
    let xs = values.iter().flat_map(|&x| [x; 6]);
    let states: Vec<_> = xs.chain(values.repeat(6)).collect();
    let row = Row::new(0, &[None]).with_inputs(&[1.0, 0.0]);
    for text in [
        "x < y",
        "x >= y",
        "x == y",
        "1 > x",
        "if(x, y, 2)",
        "if(w, x, y)",
        "if(y > u, 3, x)",
    ] {
        let (model, mut evaluator) = (load(&observing(text)), Evaluator::default());
        evaluator.prepare(&model, Stage::Observation, &row);
        for level in numerics::simd::Level::available() {
            let batch = level.run(|| {
                evaluator
                    .arguments(&model, SENSOR, &row, States::new(&states, 36))
                    .clone()
            });
            for k in 0..36 {
                let single = arguments_at(&model, SENSOR, &row, &[states[k], states[36 + k]])[0];
                let found = batch.get(0).at(k);
                assert!(
                    found == single || (found.is_nan() && single.is_nan()),
                    "{text} at {k}"
                );
            }
        }
    }
}
