//! The compiled programs against the formulas that they came from.

use formula::{Expr, Function, Interval};
use model_file::ModelFile;
use numerics::simd::Level;
use numerics::{Taylor, TaylorSpace};
use proptest::prelude::*;
use proptest::sample::select;
use state_space::{Dependence, Differentiable, Evaluator, Model, Row, Stage, States, Values};

use crate::{SENSOR, STEP, arguments_at, load, observing, seeded};

const INPUTS: [f64; 2] = [0.375, -1.5];

fn row() -> Row<'static> {
    Row::new(3, &[]).with_time(7.5, 0.25).with_inputs(&INPUTS)
}

fn formula() -> impl Strategy<Value = String> {
    let leaves = &[
        "x", "x", "x", "y", "y", "u", "a", "b", "k", "t", "dt", "1", "2", "3", "0.5", "1.5",
    ][..];
    select(leaves).prop_map(String::from).prop_recursive(4, 32, 3, |inner| {
        let operators = select(&["+", "+", "-", "*", "*", "/", "^", "*-", "^-"][..]);
        let call = |(function, all): (Function, [String; 3])| {
            format!("{}({})", function.name(), all[..function.arity()].join(", "))
        };
        prop_oneof![
            6 => (inner.clone(), operators, inner.clone()).prop_map(|(a, operator, b)| format!("{a}{operator}{b}")),
            2 => inner.clone().prop_map(|a| format!("({a})")),
            1 => inner.clone().prop_map(|a| format!("({a})*sin({a})")),
            1 => inner.clone().prop_map(|a| format!("{a} + u*x - y + 2*x")),
            4 => (select(Function::ALL), [inner.clone(), inner.clone(), inner]).prop_map(call),
        ]
    })
}

/// Whether `value` is, but for rounding, that of `expr` at (x, y). Where the formula is undefined
/// or huge, only `undefined_formulas_give_nan_on_every_path` judges.
fn agrees(expr: &Expr, x: f64, y: f64, value: f64) -> bool {
    let values = [
        ("x", x),
        ("y", y),
        ("u", INPUTS[0]),
        ("a", 0.75),
        ("b", 2.0),
        ("k", 3.0),
        ("t", 7.5),
        ("dt", 0.25),
    ];
    let blurred = |name: &str| {
        let (_, value) = values.iter().find(|(own, _)| *own == name)?;
        let blur = if matches!(name, "x" | "y") {
            1e-13
        } else {
            0.0
        };
        Some(Interval::new(value - blur, value + blur))
    };
    let range = expr.enclose(&blurred).unwrap();
    let is_moderate = |expr: &Expr| expr.enclose(&blurred).unwrap().magnitude() < 1e30;
    let mut pending = vec![expr];
    while let Some(part) = pending.pop() {
        if !is_moderate(part) {
            return true;
        }
        pending.extend(part.children());
    }
    !range.is_defined()
        || (value - value.clamp(range.low(), range.high())).abs() <= 1e-10 * (1.0 + value.abs())
}

fn series(model: &ModelFile, x: f64, y: f64) -> [f64; 3] {
    let (mut evaluator, row) = (Evaluator::default(), row());
    evaluator.prepare(model, Stage::Observation, &row);
    let space = TaylorSpace::new(2, 2).unwrap();
    let mut out = [Taylor::default()];
    let state = [space.variable(0, x), space.variable(1, y)];
    model.expand(
        SENSOR,
        evaluator.context(Stage::Observation, &row),
        &state,
        &mut out,
    );
    [
        out[0].value(),
        out[0].partial(0),
        out[0].coefficient(space.monomials().index_of(&[1, 1]).unwrap()),
    ]
}

fn batch(model: &ModelFile, level: Level, states: States<'_>) -> Vec<f64> {
    let (mut evaluator, row) = (Evaluator::default(), row());
    evaluator.prepare(model, Stage::Observation, &row);
    level.run(|| {
        let values = evaluator.arguments(model, SENSOR, &row, states).get(0);
        let is_constant = model.layout().entry(SENSOR).dependence()[0] == Dependence::Constant;
        assert!(!is_constant || matches!(values, Values::Uniform(_)));
        (0..states.len()).map(|index| values.at(index)).collect()
    })
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn batches_match_the_formula_at_every_width(text in formula(), len in select(&[0, 1, 2, 3, 8, 13, 64, 1030][..])) {
        let Ok(model) = observing(&text).parse::<ModelFile>() else { return Ok(()) };
        let expr: Expr = text.parse().unwrap();
        let values: Vec<_> = (0..2 * len + 4).map(|i| 3.0 * (1.3 + i as f64).sin()).collect();
        let states = States::new(&values, len + 2).slice(1..len + 1);
        for level in Level::available() {
            for (i, value) in batch(&model, level, states).into_iter().enumerate().rev().step_by(1 + len / 20) {
                prop_assert!(agrees(&expr, states.coordinate(0)[i], states.coordinate(1)[i], value), "{i}: {value}");
            }
        }
    }

    #[test]
    fn series_match_symbolic_derivatives(text in formula(), x in -2.0..3.0, y in -2.0..3.0) {
        let Ok(model) = observing(&text).parse::<ModelFile>() else { return Ok(()) };
        let expr: Expr = text.parse().unwrap();
        let [value, slope, cross] = series(&model, x, y);
        prop_assert!(agrees(&expr, x, y, value));
        if value.abs() < 1e30 {
            prop_assert!(agrees(&expr.derivative("x"), x, y, slope), "{slope}");
            prop_assert!(agrees(&expr.derivative("x").derivative("y"), x, y, cross), "{cross}");
        }
    }

    #[test]
    fn an_affine_argument_has_no_curvature(text in formula()) {
        let Ok(model) = observing(&text).parse::<ModelFile>() else { return Ok(()) };
        if model.layout().entry(SENSOR).dependence()[0] <= Dependence::Affine {
            let at = |s: f64| arguments_at(&model, SENSOR, &row(), &[0.3 + s, 0.4 - 2.0 * s])[0];
            let (curvature, size) = (at(1.0) - 2.0 * at(0.0) + at(-1.0), 1.0 + at(1.0).abs() + at(-1.0).abs());
            prop_assert!(!size.is_finite() || curvature.abs() < 1e-12 * size);
        }
    }
}

#[test]
fn undefined_formulas_give_nan_on_every_path() {
    let formulas = [
        "sqrt(x)",
        "log(x)",
        "x^1.5",
        "x^u",
        "min(sqrt(x), 1)",
        "min(1, sqrt(x))",
        "max(y, log(x))",
        "max(log(x), y)",
        "clamp(y, sqrt(x), 9)",
        "sqrt(x)^(k - 3)",
        "(k - 2)^sqrt(x)",
        "logistic(sqrt(x))",
        "tanh(log(x))",
    ];
    for text in formulas {
        let model = load(&observing(text));
        assert!(series(&model, -1.0, -1.0)[0].is_nan(), "{text}");
        for (level, len) in Level::available().flat_map(|level| [(level, 1), (level, 19)]) {
            assert!(
                batch(&model, level, States::new(&[-1.0; 38], len))
                    .iter()
                    .all(|value| value.is_nan()),
                "{text}"
            );
        }
    }
}

#[test]
fn brackets_protect_a_cancellation() {
    let model = load(&observing("x + (t - 1700000000)"));
    let row = Row::new(0, &[]).with_time(1_700_000_000.0, 0.0);
    assert_eq!(arguments_at(&model, SENSOR, &row, &[1e-9, 0.0]), [1e-9]);
}

#[test]
fn a_dense_linear_model_is_its_matrix() {
    let n = 50;
    let coefficient = |i: usize, j: usize| ((7 * i + 3 * j) % 11) as f64 - 5.0;
    let line = |i| {
        (0..n)
            .map(|j| format!("{}*x{j}", coefficient(i, j)))
            .collect::<Vec<_>>()
            .join(" + ")
    };
    let starts: String = (0..n).map(|i| format!("x{i} = 0\n")).collect();
    let steps: String = (0..n)
        .map(|i| format!("x{i} = 'normal({}, 1)'\n", line(i)))
        .collect();
    let model = load(&format!(
        "[initial]\n{starts}[transition]\n{steps}[observation]\ny = 'x0'"
    ));
    let state: Vec<_> = (0..n).map(|j| j as f64).collect();
    for (entry, described) in model.layout().entries_with_ids(STEP.stage) {
        let mean = (0..n).map(|j| coefficient(entry.index, j) * state[j]).sum();
        assert_eq!(arguments_at(&model, entry, &row(), &state), [mean, 1.0]);
        assert_eq!(described.dependence()[0], Dependence::Affine);
    }
}

#[test]
fn an_extra_function_sees_states_parameters_and_the_row() {
    let model = load(&observing("x"));
    let mut out = [0.0; 2];
    model.function("b*x^2 + y + u*k").unwrap().evaluate(
        &row(),
        States::new(&[1.0, 2.0, 10.0, 20.0], 2),
        &mut out,
    );
    assert_eq!(out, [13.125, 29.125]);
    assert!(
        model
            .function("xx")
            .unwrap_err()
            .to_string()
            .contains("did you mean `x`?")
    );
}
