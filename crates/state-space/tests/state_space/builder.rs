use numerics::TaylorSpace;
use state_space::builder::{linear, of_row, of_state, of_state_and_row};
use state_space::{
    Context, Dependence, Differentiable, EntryId, ErrorKind, Evaluator, Form, Law, Model,
    ModelBuilder, Row, Scalar, Stage, States, Taylor, Values, generic,
};

const TRANSITION: EntryId = EntryId {
    stage: Stage::Transition,
    index: 0,
};
const OBSERVATION: EntryId = EntryId {
    stage: Stage::Observation,
    index: 0,
};

fn walk() -> ModelBuilder<'static, 1> {
    ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (linear([[1.0]]), 1.0))
}

fn columns(model: &dyn Model, id: EntryId, row: &Row<'_>, states: States<'_>) -> Vec<Vec<f64>> {
    let mut evaluator = Evaluator::default();
    let arguments = evaluator.arguments(model, id, row, states);
    (0..arguments.count())
        .map(|k| (0..states.len()).map(|i| arguments.get(k).at(i)).collect())
        .collect()
}

#[test]
fn arguments_come_out_in_order_with_their_dependence() {
    let gains = [2.0, 3.0];
    let model = ModelBuilder::new(["p", "v"])
        .with_inputs(["push", "accuracy"])
        .initial(
            "v, p",
            Form::JointNormal,
            ([0.0, 0.0], vec![1.0, 0.0, 0.0, 1.0]),
        )
        .transition(
            "p, v",
            Form::JointNormal,
            (
                of_state_and_row(|[p, v], row| [p + v * row.dt(), v + row.inputs()[0]])
                    .with_inputs(&["push"]),
                [[1.0, 0.5], [0.5, 2.0]],
            ),
        )
        .observation(
            "y",
            Law::StudentT,
            (
                4.0,
                of_state(|x| gains[0] * x[0] * x[1]),
                of_row(|row| row.inputs()[1]),
            ),
        )
        .build()
        .unwrap();
    let row = Row::new(1, &[Some(0.0)])
        .with_time(0.5, 0.5)
        .with_inputs(&[10.0, 0.1]);
    let states = States::new(&[1.0, 2.0, 4.0, 6.0], 2);
    assert_eq!(
        columns(&model, TRANSITION, &row, states),
        [
            [3.0, 5.0],
            [14.0, 16.0],
            [1.0; 2],
            [0.5; 2],
            [0.5; 2],
            [2.0; 2]
        ]
    );
    assert_eq!(
        columns(&model, OBSERVATION, &row, states),
        [[4.0; 2], [8.0, 24.0], [0.1; 2]]
    );
    let mut evaluator = Evaluator::default();
    assert!(matches!(
        evaluator
            .arguments(&model, OBSERVATION, &row, states)
            .get(2),
        Values::Uniform(_)
    ));
    let layout = model.layout();
    assert_eq!(layout.entries(Stage::Initial)[0].targets(), [1, 0]);
    assert_eq!(layout.entry(TRANSITION).inputs(), [0]);
    let entry = layout.entry(OBSERVATION);
    assert_eq!(
        entry.dependence(),
        [
            Dependence::Constant,
            Dependence::General,
            Dependence::Constant
        ]
    );
    assert_eq!(entry.varies_by_row(), [false, false, true]);
    assert_eq!(entry.inputs(), [0, 1]);
}

#[test]
fn generic_functions_give_derivatives_and_paths_scale_with_the_step() {
    fn cube<S: Scalar>(x: S) -> S {
        x.powi(3)
    }
    let gain = 2.0;
    let model =
        walk().path_observation("y", (generic!(|[x], row| gain * cube(x) + row.time()), 3.0));
    let model = model.build_differentiable().unwrap();
    let row = Row::new(1, &[Some(0.0)]).with_time(4.0, 0.25);
    assert_eq!(
        columns(&model, OBSERVATION, &row, States::single(&[2.0])),
        [[5.0], [1.5]]
    );
    let space = TaylorSpace::new(1, 3).unwrap();
    let mut out = [Taylor::default(); 2];
    model.expand(
        OBSERVATION,
        Context::new(&row, &[]),
        &[space.variable(0, 2.0)],
        &mut out,
    );
    assert_eq!(
        [0, 1, 2, 3].map(|k| out[0].coefficient(k)),
        [5.0, 6.0, 3.0, 0.5]
    );
    assert!(out[1].is_constant() && out[1].value() == 1.5);
    assert_eq!(
        model.layout().entry(TRANSITION).dependence()[0],
        Dependence::Affine
    );
}

#[test]
fn kinks_become_switches() {
    let mean = generic!(|[x]| x.clamp(-2.0, 2.0)).with_kinks(|[x], _| [x + 2.0, x - 2.0]);
    let sd = generic!(|[x]| 1.0 + x.abs()).with_kinks(|[x], _| x);
    let model = walk()
        .observation("y", Law::Normal, (mean, sd))
        .build()
        .unwrap();
    let mut evaluator = Evaluator::default();
    let switches = evaluator.switches(
        &model,
        OBSERVATION,
        &Row::new(0, &[None]),
        States::single(&[0.5]),
    );
    assert_eq!([0, 1, 2].map(|k| switches.get(k).at(0)), [2.5, -1.5, 0.5]);
    assert!(model.layout().entry(OBSERVATION).has_kinks());
}

#[test]
fn mistakes_name_the_entry_and_the_cause() {
    let short = walk()
        .observation("a, b", Form::JointNormal, ([0.0, 0.0], [1.0, 1.0]))
        .build()
        .unwrap_err();
    assert!(matches!(
        short.kind(),
        ErrorKind::SizeMismatch {
            expected: 6,
            found: 4,
            ..
        }
    ));
    let plain = || walk().observation("y", Law::Poisson, of_state(|[x]| x.exp()));
    let cases = [
        (short, "observation entry `a, b`"),
        (
            walk()
                .transition("z", Form::Exact, 0.0)
                .build()
                .unwrap_err(),
            "no state named `z`",
        ),
        (
            walk()
                .initial("x", Form::Exact, linear([[1.0]]))
                .build()
                .unwrap_err(),
            "no state comes before",
        ),
        (
            walk().initial("x", Form::Exact, 0.0).build().unwrap_err(),
            "exactly one initial entry",
        ),
        (
            plain().build_differentiable().unwrap_err(),
            "`y`: a plain closure has no derivatives",
        ),
        (
            plain()
                .observation("y", Form::Exact, 0.0)
                .build()
                .unwrap_err(),
            "exactly one observation entry",
        ),
        (
            walk()
                .observation("y", Form::Exact, of_row(|row| row.dt()).with_inputs(&["u"]))
                .build()
                .unwrap_err(),
            "no input named `u`",
        ),
        (
            walk()
                .observation("y", Form::Exact, of_state(|[x]| x.tanh()).assume_affine())
                .build()
                .unwrap_err(),
            "assumed affine",
        ),
    ];
    for (error, expected) in cases {
        assert!(error.to_string().contains(expected), "{error}");
    }
}
