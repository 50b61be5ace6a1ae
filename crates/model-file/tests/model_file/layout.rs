//! What the layout says of each argument.

use state_space::Dependence::{Affine, Constant, General};
use state_space::{Evaluator, Model, Row, Stage, States};

use crate::{SENSOR, load, observing};

#[test]
fn dependence_does_not_hang_on_spelling() {
    let affine = [
        "x",
        "-(2*(x - a))/b",
        "x*exp(-dt/b) + sin(u)*y",
        "x^1",
        "x^(4*a - 2)",
        "(x + 1)^2 - x^2",
        "x + off*x^3",
        "x + 0*sin(x)",
        "x*(1 + y) - y*x",
        "log(exp(x))",
        "x + sin(y) - sin(y)",
    ];
    let constant = [
        "a*k",
        "x - x",
        "x^0",
        "b*x - x*b",
        "(0.1 + 0.2 - 0.3)*x",
        "off*x",
    ];
    // The free parameter b is 2 for now, but need not stay so.
    let general = [
        "x*y",
        "1/x",
        "abs(x)",
        "x^(b - 1)",
        "x + (b - 2)*x^2",
        "x + 1e-300*x^2",
        "exp(log(x))",
    ];
    for (formulas, dependence) in [
        (&affine[..], Affine),
        (&constant, Constant),
        (&general, General),
    ] {
        for text in formulas {
            assert_eq!(
                load(&observing(text)).layout().entry(SENSOR).dependence(),
                [dependence],
                "{text}"
            );
        }
    }
}

#[test]
fn rows_and_inputs_count_only_where_they_are_used() {
    let cases: [(_, _, &[usize]); 4] = [
        ("normal(x + a, b)", [false, false], &[]),
        ("normal(x, w)", [false, true], &[1]),
        ("normal(x + u*w, sqrt(dt))", [true, true], &[0, 1]),
        ("normal(x + off*u, 1 + k)", [false, true], &[]),
    ];
    for (text, varies, inputs) in cases {
        let model = load(&observing(text));
        let entry = model.layout().entry(SENSOR);
        assert_eq!(
            (entry.varies_by_row(), entry.inputs()),
            (&varies[..], inputs),
            "{text}"
        );
    }
}

/// Where some switch changes sign as x runs over (−3, 3) with y = 1, to the nearest quarter.
fn crossings(text: &str) -> (Vec<f64>, bool) {
    let model = load(&observing(text));
    let (mut evaluator, row) = (
        Evaluator::default(),
        Row::new(0, &[]).with_inputs(&[0.5, 0.0]),
    );
    let xs: Vec<_> = (0..24).map(|i| 0.25 * f64::from(i) - 2.875).collect();
    let states = [xs.clone(), vec![1.0; 24]].concat();
    evaluator.prepare(&model, SENSOR.stage, &row);
    let switches = evaluator.switches(&model, SENSOR, &row, States::new(&states, 24));
    let entry = model.layout().entry(SENSOR);
    assert_eq!(switches.count(), entry.switch_count());
    let crosses = |&i: &usize| {
        (0..switches.count()).any(|s| switches.get(s).at(i) * switches.get(s).at(i + 1) < 0.0)
    };
    (
        (0..23).filter(crosses).map(|i| xs[i] + 0.125).collect(),
        entry.has_kinks(),
    )
}

#[test]
fn switches_cross_zero_at_kinks() {
    let cases: [(_, &[f64]); 11] = [
        ("sqrt(1 - cos(x))", &[0.0]),
        ("abs(x - u)", &[0.5]),
        ("clamp(x, -1, b)^3", &[-1.0, 2.0]),
        ("max(x^2, y)", &[-1.0, 1.0]),
        ("abs(abs(x) - 1)", &[-1.0, 0.0, 1.0]),
        ("sqrt((x - 1)^2)", &[1.0]),
        ("(x*x)^0.75", &[0.0]),
        ("sqrt(x^2 + (y - 1)^2)", &[0.0]),
        ("atan(1/(x + 2))", &[-2.0]),
        ("atan2(x, -y)", &[0.0]),
        ("abs(x*(x - 2)*exp(x))", &[0.0, 2.0]),
    ];
    for (text, places) in cases {
        assert_eq!(crossings(text), (places.to_vec(), true), "{text}");
    }
}

#[test]
fn switches_cross_zero_at_edges_and_poles() {
    let cases: [(_, &[f64]); 10] = [
        ("sqrt(x + 1)", &[-1.0]),
        ("log(4 - x^2)", &[-2.0, 2.0]),
        ("x^a", &[0.0]),
        ("x^b", &[0.0]),
        ("x/(b + x)", &[-2.0]),
        ("tan(pi*x/4)", &[-2.0, 2.0]),
        ("poisson(x - 1)", &[1.0]),
        ("binomial(5, x/2)", &[0.0, 2.0]),
        ("uniform(y, x)", &[1.0]),
        ("normal(x - 2, x + 2)", &[-2.0]),
    ];
    for (text, places) in cases {
        assert_eq!(crossings(text), (places.to_vec(), false), "{text}");
    }
}

#[test]
fn smooth_formulas_have_no_switches() {
    let formulas = [
        "x/(1 + x^2)",
        "sqrt(b + a*x*x)",
        "log(2 + sin(x))",
        "1/(exp(x) + exp(-x))",
        "abs(u)*x",
        "x^(4*a)",
        "abs(1 + x^2)",
        "poisson(b*exp(x))",
        "bernoulli(logistic(x))",
        "bernoulli(1/(1 + exp(-x)))",
        "atan2(x, 2)",
        "2^x",
        "normal(0, u*exp(x/2))",
    ];
    for text in formulas {
        assert_eq!(
            load(&observing(text)).layout().entry(SENSOR).switch_count(),
            0,
            "{text}"
        );
    }
}

#[test]
fn distances_and_angles_are_told_from_other_kinks() {
    for (text, is_polar) in [
        ("sqrt(x^2 + (y - 1)^2)", true),
        ("x/(x^2 + y^2)^1.5", true),
        ("atan2(y, x) - atan(y/x)", true),
        ("atan2(y, abs(x))", false),
        ("abs(x) + atan2(y, x)", false),
        ("sqrt((x - y)^2)", false),
        ("sqrt(1 - cos(x))", false),
        ("sin(x)", false),
    ] {
        let model = load(&observing(text));
        let entry = model.layout().entry(SENSOR);
        assert_eq!(entry.has_only_polar_kinks(), is_polar, "{text}");
    }
}

#[test]
fn a_row_that_only_adds_to_an_argument_is_told_from_one_that_reshapes_it() {
    for (mean, is_shift) in [
        ("x/(1 + x^2) - cos(k)", true),
        ("sin(x + k)", false),
        ("k*x + 1", false),
    ] {
        let text = format!(
            "initial.x = 0\ntransition.x = 'normal({mean}, dt)'\nobservation.y = 'normal(x, 1)'"
        );
        let model: model_file::ModelFile = text.parse().unwrap();
        assert_eq!(
            model.layout().entries(Stage::Transition)[0].has_only_row_shifts(),
            is_shift,
            "{mean}"
        );
    }
}
