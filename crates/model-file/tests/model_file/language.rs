//! Definitions, components, starts, lags, regimes and priors.

use std::f64::consts::TAU;

use model_file::ModelFile;
use state_space::nalgebra::{DMatrix, DVector};
use state_space::{Domain, Evaluator, Form, Model, Row, Stage, States, Timeline};

use crate::{SENSOR, START, STEP, arguments_at, load};

fn text(head: &str, initial: &str, transition: &str, observation: &str) -> String {
    format!(
        "{head}\n[initial]\n{initial}\n[transition]\n{transition}\n[observation]\n{observation}\n"
    )
}

fn one_state(head: &str, initial: &str, transition: &str, observation: &str) -> String {
    let line = |name: &str, entry: &str| format!("{name} = \"{entry}\"");
    text(
        head,
        &line("x", initial),
        &line("x", transition),
        &line("y", observation),
    )
}

/// The slope, offset and covariance of a linear Gaussian stage.
fn moments(
    model: &ModelFile,
    stage: Stage,
    row: &Row<'_>,
) -> (DMatrix<f64>, DVector<f64>, DMatrix<f64>) {
    let n = model.layout().states().len();
    let (mut slope, mut offset, mut noise) = (
        DMatrix::zeros(n, n),
        DVector::zeros(n),
        DMatrix::zeros(n, n),
    );
    for (id, entry) in model.layout().entries_with_ids(stage) {
        let (targets, base) = (entry.targets(), arguments_at(model, id, row, &vec![0.0; n]));
        for (a, &i) in targets.iter().enumerate() {
            offset[i] = base[a];
            for j in 0..n {
                let unit: Vec<_> = (0..n).map(|own| f64::from(own == j)).collect();
                slope[(i, j)] = arguments_at(model, id, row, &unit)[a] - base[a];
            }
            for (b, &j) in targets.iter().enumerate() {
                noise[(i, j)] = match entry.form() {
                    Form::JointNormal => base[targets.len() * (1 + a) + b],
                    Form::Exact => 0.0,
                    _ => base[1].powi(2),
                };
            }
        }
    }
    (slope, offset, noise)
}

/// The covariance of the first state between every two of the first rows, which are `dt` apart.
fn covariances(model: &ModelFile, rows: usize, dt: f64) -> DMatrix<f64> {
    let step = |k: usize| {
        moments(
            model,
            Stage::Transition,
            &Row::new(k, &[None]).with_time(k as f64 * dt, dt),
        )
    };
    let (mut own, mut all) = (
        moments(model, Stage::Initial, &Row::new(0, &[None])).2,
        DMatrix::zeros(rows, rows),
    );
    for i in 0..rows {
        let mut cross = own.clone();
        for j in i..rows {
            (all[(i, j)], all[(j, i)]) = (cross[0], cross[0]);
            cross = step(j + 1).0 * cross;
        }
        let (slope, _, noise) = step(i + 1);
        own = &slope * own * slope.transpose() + noise;
    }
    all
}

fn assert_covariances(model: &str, dt: f64, expected: impl Fn(f64, f64) -> f64) {
    let found = covariances(&load(model), 6, dt);
    let expected = DMatrix::from_fn(6, 6, |i, j| expected(i.min(j) as f64, i.abs_diff(j) as f64));
    assert!(
        (&found - &expected).amax() < 1e-12,
        "{model}{found}{expected}"
    );
}

#[test]
fn components_have_their_textbook_covariances() {
    let (a, b) = (0.6_f64, 0.3);
    let model = one_state("", "stationary()", "arma([0.6], [0.3], 2)", "x");
    assert_covariances(&model, 1.0, |_, lag| match lag {
        0.0 => 4.0 * (1.0 + 2.0 * a * b + b * b) / (1.0 - a * a),
        _ => 4.0 * (1.0 + a * b) * (a + b) / (1.0 - a * a) * a.powf(lag - 1.0),
    });
    let model = one_state("", "stationary()", "arma([], [0.5, 2], 1)", "x");
    assert_covariances(&model, 1.0, |_, lag| {
        [5.25, 1.5, 2.0, 0.0][(lag as usize).min(3)]
    });
    for (head, dt) in [("", 1.0), ("time = \"t\"", 0.7)] {
        let model = one_state(head, "stationary()", "cycle(5.5, 0.8, 0.6)", "x");
        assert_covariances(&model, dt, |_, lag| {
            0.8_f64.powf(lag * dt) * (TAU * lag * dt / 5.5).cos()
        });
        let model = one_state(head, "normal(0, 2)", "harmonics(7.5, 3, 0.5)", "x");
        assert_covariances(&model, dt, |first, lag| {
            (4.0 + 0.25 * first)
                * [1.0, 2.0, 3.0]
                    .map(|j| (TAU * j * lag * dt / 7.5).cos())
                    .iter()
                    .sum::<f64>()
        });
    }
    // Any three rows in a row sum to the noise of the last.
    let seasonal = covariances(
        &load(&one_state("", "normal(0, 2)", "seasonal(3, 0.5)", "x")),
        6,
        1.0,
    );
    assert!((seasonal.view((2, 2), (3, 3)).sum() - 0.25).abs() < 1e-12);
    assert_eq!(seasonal[(0, 0)], 4.0);
}

#[test]
fn a_stationary_start_is_joint_however_it_is_written() {
    // Yule and Walker's equations for x = 0.5 x₁ + 0.25 x₂ + e.
    let expected = |_, lag: f64| {
        let first = (1.92, 1.28);
        (0..lag as usize)
            .fold(first, |(older, newer), _| {
                (newer, 0.5 * newer + 0.25 * older)
            })
            .0
    };
    assert_covariances(
        &one_state("", "stationary()", "arma([0.5, 0.25], [], 1)", "x"),
        1.0,
        expected,
    );
    let lagged = one_state(
        "",
        "stationary()",
        "normal(1 + 0.5*x + 0.25*lag(x, 1), 1)",
        "x",
    );
    assert_covariances(&lagged, 1.0, expected);
    let means = moments(&load(&lagged), Stage::Initial, &Row::new(0, &[None])).1;
    assert!(means.iter().all(|mean| (mean - 4.0).abs() < 1e-12));
    let apart = text(
        "",
        "x = \"stationary()\"\nb = \"stationary()\"",
        "x = \"normal(0.5*x + 0.25*b, 1)\"\nb = \"x\"",
        "y = \"x\"",
    );
    assert_covariances(&apart, 1.0, expected);

    let start = |model: String| arguments_at(&load(&model), START, &Row::new(0, &[None]), &[0.0]);
    let diffusion = start(text(
        "",
        "x = \"stationary()\"",
        "x = { drift = \"2*(3 - x)\", diffusion = \"4\" }",
        "y = \"x\"",
    ));
    assert!((diffusion[0] - 3.0).abs() + (diffusion[1] - 2.0).abs() < 1e-13);
    let regime = start(one_state(
        "",
        "stationary()",
        "markov([[0.9, 0.1], [0.3, 0.7]])",
        "x",
    ));
    assert!((regime[0] - 0.75).abs() + (regime[1] - 0.25).abs() < 1e-14);
}

#[test]
fn a_state_had_its_first_value_before_the_first_row() {
    let model = load(&one_state("", "5", "x + 1", "100*lag(x, 1) + lag(x, 3)"));
    assert_eq!(model.layout().visible_states(), ["x"]);
    let (mut state, mut seen) = (vec![0.0; 4], Vec::new());
    for k in 0..6 {
        let (row, before) = (Row::new(k, &[None]), state.clone());
        for (id, entry) in model
            .layout()
            .entries_with_ids([Stage::Initial, Stage::Transition][k.min(1)])
        {
            state[entry.targets()[0]] = arguments_at(&model, id, &row, &before)[0];
        }
        seen.push(arguments_at(&model, SENSOR, &row, &state)[0]);
    }
    assert_eq!(seen, [505.0, 505.0, 605.0, 705.0, 806.0, 907.0]);
}

#[test]
fn a_timeline_feeds_lagged_readings_and_inputs() {
    let model = load(&one_state(
        "inputs = [\"u\"]",
        "0",
        "lag(u, 2, -1)",
        "normal(lag(y, 1), 1)",
    ));
    assert_eq!(model.layout().recorded_inputs(), ["u"]);
    let (mut timeline, mut seen) = (Timeline::new(model.layout()), Vec::new());
    for (k, reading) in [Some(1.0), Some(2.0), None, Some(4.0), Some(5.0)]
        .into_iter()
        .enumerate()
    {
        if k == 3 {
            assert_eq!(timeline.skipped_rows(), 1);
            timeline = Timeline::resume(model.layout(), 3, 2.0, &timeline.memory()).unwrap();
        }
        let input = [10.0 * (k + 1) as f64];
        let row = timeline.advance(None, &input, &[reading]).unwrap();
        let at = |entry| arguments_at(&model, entry, &row, &[0.0])[0];
        seen.push((at(STEP), row.observations()[0].map(|_| at(SENSOR))));
    }
    assert_eq!(
        seen,
        [
            (-1.0, None),
            (-1.0, Some(1.0)),
            (10.0, None),
            (20.0, None),
            (30.0, Some(4.0))
        ]
    );

    let mut timeline = Timeline::new(model.layout()).with_presample(0.0);
    for expected in [0.0, 1.0, 2.0] {
        let mean = arguments_at(
            &model,
            SENSOR,
            &timeline.advance(None, &[0.0], &[None]).unwrap(),
            &[0.0],
        )[0];
        assert_eq!(mean, expected);
        timeline.record(&[Some(mean + 1.0)]);
    }
}

#[test]
fn regimes_and_counts_are_known_as_such() {
    let model = load(&text(
        "[parameters]\nN = 9",
        "s = 1\nleft = \"N - 1\"\nnew = \"poisson(2)\"\nhalf = 0\nclock = 0\nx = 0",
        r#"s = "markov([[0.9, 0.1], [logistic(x), logistic(-x)]])"
        left = "left - new"
        new = "binomial(left, 0.1)"
        half = "new/2"
        clock = "clock + 1"
        x = "normal(pick(s, 0.5, 0.9)*x, pick(lag(s, 1), 1, 2))""#,
        "y = \"x\"",
    ));
    let (layout, regime) = (model.layout(), Domain::Regime(2));
    let domains: Vec<_> = (0..7).map(|state| layout.domain(state)).collect();
    assert_eq!(
        domains,
        [
            regime,
            Domain::Count,
            Domain::Count,
            Domain::Real,
            Domain::Real,
            Domain::Real,
            regime
        ]
    );
    let step = &layout.entries(Stage::Transition)[5];
    assert!(step.is_affine_in(0, &[5]) && step.switch_count() == 0);
    let rows = [0.0, 1.0].map(|s| {
        arguments_at(
            &model,
            STEP,
            &Row::new(2, &[None]),
            &[s, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        )
    });
    assert_eq!(rows, [[0.9, 0.1], [0.5, 0.5]]);
}

#[test]
fn definitions_stand_for_their_text_and_follow_the_parameters() {
    let head = r#"[parameters]
        q = { value = 3, min = 0, prior = "truncated(normal(0, 2), 0, inf)" }
        n = 4
        [definitions]
        twice = "2*q"
        rate = "twice + x""#;
    let model = load(&one_state(head, "0", "seasonal(n, q)", "poisson(2*rate)"));
    let row = Row::new(0, &[None]);
    assert_eq!(arguments_at(&model, SENSOR, &row, &[1.0, 0.0, 0.0]), [14.0]);
    assert_eq!(
        model.parameters()[0].prior().unwrap().support(),
        (0.0, f64::INFINITY)
    );
    let other = model.with_values([("q", 5.0), ("n", 2.0)]).unwrap();
    assert_eq!(
        (other.derived(), other.layout().states().len()),
        (vec![("twice", 10.0)], 1)
    );
    assert!(other.to_toml().contains("n = 2"));
    let mut value = [0.0];
    other
        .function("rate^2")
        .unwrap()
        .evaluate(&row, States::single(&[1.0]), &mut value);
    assert_eq!(value, [121.0]);
    assert!(other.function("lag(x, 1)").is_err());
}

#[test]
fn a_files_own_names_hide_the_new_ones() {
    let head = "[parameters]\nbeta = 2\nlag = 3\ninf = 5\nobserved = 7\nk = 11\nif = 13";
    let model = load(&one_state(
        head,
        "0",
        "x",
        "beta(beta*lag, inf*observed + k + if + lag(x, 1))",
    ));
    assert_eq!(
        arguments_at(&model, SENSOR, &Row::new(0, &[None]), &[100.0, 0.0]),
        [6.0, 159.0]
    );
    assert!(Evaluator::default().is_steady(
        &load(&one_state("[parameters]\nt = 1", "0", "x*t", "x")),
        &Row::new(1, &[None])
    ));
}

#[test]
fn mistakes_are_named_and_underlined() {
    let defined = |lines: &str| one_state(&format!("[definitions]\n{lines}"), "0", "x", "x");
    let seen = |entry: &str| {
        one_state(
            "[parameters]\np = { value = 2 }",
            "0",
            "normal(x, 1)",
            entry,
        )
    };
    let moved = |start: &str, step: &str| one_state("", start, step, "x");
    let prior = |law: &str| {
        one_state(
            &format!("[parameters]\np = {{ value = 2, prior = \"{law}\" }}"),
            "0",
            "x",
            "x",
        )
    };
    let chain = "markov([[0.9, 0.1], [0.3, 0.7]])";
    let doubling: String = (1..60)
        .map(|k| format!("d{k} = \"d{0}*d{0}\"\n", k - 1))
        .collect();
    for (model, message, underlined) in [
        (defined("a = \"1 + a\""), "`a` is defined by itself", "a\""),
        (
            defined("a = \"2*b\"\nb = 1"),
            "`b` is used before it is defined",
            "b\"",
        ),
        (
            defined(&format!("d0 = \"x\"\n{doubling}")),
            "more than 250000 operations",
            "d",
        ),
        (
            seen("mixture([0.7, 0.2], [normal(x, 1), normal(x, 2)])"),
            "weights must sum to 1, and sum to 0.9",
            "[0.7",
        ),
        (
            seen("mixture([0.5, 0.5], [normal(x, 1), poisson(2)])"),
            "all of counts, or none",
            "mixture",
        ),
        (
            seen("mixture([0.5, 0.5], [normal(x, 1), x])"),
            "expected a law",
            "x]",
        ),
        (
            seen("mixture([0.5, 0.5], [normal(x, 1), normal(x, 0)])"),
            "must be positive",
            "0)",
        ),
        (
            seen("zero_inflated(1 + poisson(1), poisson(2))"),
            "a law must be the whole entry",
            "1 + ",
        ),
        (
            seen("truncated(normal(x, 1), 2, 1)"),
            "limits must ascend",
            "truncated",
        ),
        (
            seen("censored(von_mises(x, 1), 0, 1)"),
            "an angle has no order",
            "censored",
        ),
        (
            seen("normal(observed, 1)"),
            "only inside `log_density`",
            "observed",
        ),
        (seen("normal(x, inf)"), "undefined or infinite", "inf"),
        (
            seen("normal(interp(x, [0, 2, 1], [1, 2, 3]), 1)"),
            "must ascend, and 1 follows 2",
            "interp",
        ),
        (seen("interp(x, [0, 1], [1])"), "two lists", "interp"),
        (seen("0 < x < 1"), "cannot be chained", "< 1"),
        (seen("lag(x, 1.5)"), "a whole number of rows", "1.5"),
        (seen("lag(x, p)"), "a whole number of rows", "p)"),
        (seen("lag(y, 1e9)"), "more than 1000 rows in a lag", "1e9"),
        (seen("lag(x, 1000)"), "more than 1000 states", "lag"),
        (seen("lag(2*x, 1)"), "the name of a state", "2*x"),
        (seen("pick(x, 1, 2)"), "`x` is not a regime", "pick"),
        (
            seen("seasonal(4, 1)"),
            "cannot stand in [observation]",
            "seasonal",
        ),
        (
            one_state("", "0", chain, "pick(x, 1, 2, 3)"),
            "choices: expected 2, found 3",
            "pick",
        ),
        (
            one_state("", "0", chain, "lag(x, 40)"),
            "combinations of regimes",
            "lag",
        ),
        (
            moved("0", "markov([[0.9, 0.1], [0.3, 0.8]])"),
            "sum to 1.1",
            "[0.3",
        ),
        (
            moved("0", "markov([[0.9, 0.1], [1]])"),
            "expected 2, found 1",
            "[1]",
        ),
        (moved("2", chain), "a regime from 0 to 1", "x = \"2"),
        (
            moved("normal(0, 1)", "poisson(x)"),
            "`x` is a count",
            "x = \"normal",
        ),
        (
            moved("stationary()", "normal(x, 1)"),
            "does not return to a mean",
            "x = \"stat",
        ),
        (
            moved("stationary()", "arma([0.3, 0.7], [], 1)"),
            "does not return to a mean",
            "x = \"stat",
        ),
        (
            moved("stationary()", "normal(sin(x), 1)"),
            "not linear and Gaussian",
            "x = \"stat",
        ),
        (
            moved("stationary()", "normal(x/2 + (t > 99), 1)"),
            "changes from row to row",
            "x = \"stat",
        ),
        (
            moved("stationary()", "markov([[1, 0], [0, 1]])"),
            "never reach each other",
            "x = \"stat",
        ),
        (
            one_state("time = \"t\"", "stationary()", "normal(x/2, dt)", "x"),
            "depend on `dt`",
            "x = \"stat",
        ),
        (moved("0", "seasonal(1, 1)"), "at least 2", "1, 1"),
        (moved("0", "arma([0.5], [0.5], -1)"), "the sd must be", "-1"),
        (
            moved("0", "harmonics(12, 2.5, 1)"),
            "a whole number of waves",
            "2.5",
        ),
        (
            moved("0", "censored(normal(x, 1), 0, 1)"),
            "is for observations",
            "censored",
        ),
        (
            prior("diffuse()"),
            "the prior of `p` must be a proper law",
            "\"diffuse",
        ),
        (
            prior("poisson(2)"),
            "the prior of `p` must be a proper law",
            "\"poisson",
        ),
        (prior("normal(x, 1)"), "plain numbers", "\"normal"),
        (prior("uniform(0, inf)"), "must be finite", "inf"),
    ] {
        let error = model.parse::<ModelFile>().map(drop).expect_err(&model);
        assert!(error.kind().to_string().contains(message), "{error}");
        let place = error.place().unwrap();
        let line = model.lines().nth(place.line - 1).unwrap();
        assert!(line[place.column - 1..].starts_with(underlined), "{error}");
    }
}
