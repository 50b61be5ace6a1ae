use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use state_space::builder::of_state;
use state_space::{
    ErrorKind, Evaluator, Faults, Form, Generator, Law, Likelihood, Model, ModelBuilder, Row,
    Stage, States, factor_semidefinite,
};

fn walk() -> ModelBuilder<'static, 1> {
    ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (of_state(|[x]| 0.5 * x), 2.0))
}

fn evaluate(
    model: &dyn Model,
    observed: &[Option<f64>],
    states: &[f64],
) -> (Vec<f64>, Faults, Option<Vec<u32>>) {
    let (mut likelihood, mut evaluator) = (Likelihood::default(), Evaluator::default());
    let (row, mut out) = (Row::new(0, observed), vec![0.0; states.len()]);
    evaluator.prepare(model, Stage::Observation, &row);
    let faults = likelihood.add(
        model,
        &mut evaluator,
        &row,
        States::new(states, states.len()),
        &mut out,
    );
    (out, faults, likelihood.point_masses().map(<[u32]>::to_vec))
}

fn ln_normal(gap: f64, variance: f64) -> f64 {
    -0.5 * (gap * gap / variance + (TAU * variance).ln())
}

#[test]
fn any_subset_of_a_joint_normal_has_its_marginal_density() {
    let means = || of_state(|[x]| [x, 2.0 * x]);
    let shared = walk().observation(
        "a, b",
        Form::JointNormal,
        (means(), [[1.0, 0.5], [0.5, 4.0]]),
    );
    let covariance = of_state(|[x]| [[1.0, 0.5], [0.5, 4.0 + x * x]]);
    let varying = walk().observation("a, b", Form::JointNormal, (means(), covariance));
    let states = [-1.0, 0.5, 3.0];
    for (model, growth) in [
        (shared.build().unwrap(), 0.0),
        (varying.build().unwrap(), 1.0),
    ] {
        let (both, ..) = evaluate(&model, &[Some(0.3), Some(1.0)], &states);
        let (second, ..) = evaluate(&model, &[None, Some(1.0)], &states);
        for (i, x) in states.into_iter().enumerate() {
            let (a, b, variance) = (0.3 - x, 1.0 - 2.0 * x, 4.0 + growth * x * x);
            let chained = ln_normal(a, 1.0) + ln_normal(b - 0.5 * a, variance - 0.25);
            assert!((both[i] - chained).abs() < 1e-13);
            assert!((second[i] - ln_normal(b, variance)).abs() < 1e-13);
        }
        assert_eq!(evaluate(&model, &[None, None], &states).0, [0.0; 3]);
    }
}

#[test]
fn faults_and_point_masses_are_reported() {
    let model = walk()
        .observation("floor", Form::Exact, of_state(|[x]| x.max(0.0)))
        .observation("count", Law::Poisson, of_state(|[x]| x + 2.0))
        .build()
        .unwrap();
    let observed = [Some(0.0); 2];
    let (out, faults, masses) = evaluate(&model, &observed, &[-3.0, -1.0, 1.0]);
    assert!(out[0].is_nan());
    assert_eq!(out[1..], [-1.0, f64::NEG_INFINITY]);
    assert_eq!(masses.unwrap(), [1, 1, 0]);
    assert_eq!(faults.impossible.unwrap().index, 0);
    let (entry, row) = (faults.undefined.unwrap(), Row::new(4, &observed));
    let error = Evaluator::default()
        .check_arguments(&model, entry, &row, &[-3.0])
        .unwrap_err();
    assert_eq!((error.row(), error.entry().unwrap().index), (Some(4), 1));
    assert!(matches!(
        error.kind(),
        ErrorKind::BadArgument {
            argument: "rate",
            ..
        }
    ));
}

#[test]
fn a_singular_joint_normal_rules_out_values_off_its_line() {
    let arguments = (of_state(|[x]| [x, 0.0]), [[1.0, 2.0], [2.0, 4.0]]);
    let model = walk()
        .observation("a, b", Form::JointNormal, arguments)
        .build()
        .unwrap();
    let (out, _, masses) = evaluate(&model, &[Some(1.5), Some(1.0)], &[1.0, 1.1]);
    assert!((out[0] - ln_normal(0.5, 1.0)).abs() < 1e-14);
    assert_eq!((out[1], masses.unwrap()), (f64::NEG_INFINITY, vec![1, 0]));
}

#[test]
fn a_move_has_its_transition_density_from_one_state_or_to_one() {
    let (model, row) = (walk().build().unwrap(), Row::new(1, &[]));
    let (one, many) = (States::single(&[1.0]), States::new(&[0.0, 3.0], 2));
    for (from, to, gaps) in [(one, many, [0.5, 2.5]), (many, one, [1.0, 0.5])] {
        let (mut out, mut evaluator) = ([0.0; 2], Evaluator::default());
        Likelihood::default().add_move(
            &model,
            &mut evaluator,
            Stage::Transition,
            &row,
            from,
            to,
            &mut out,
        );
        assert!((0..2).all(|i| (out[i] - ln_normal(gaps[i], 4.0)).abs() < 1e-14));
    }
}

#[test]
fn semidefinite_matrices_of_any_rank_and_units_are_factored() {
    let mut rng = Generator::seed_from_u64(4);
    for _ in 0..3000 {
        let n = rng.random_range(1..8);
        let rank = rng.random_range(0..=n);
        let units: Vec<f64> = (0..n)
            .map(|_| 10_f64.powi(rng.random_range(-60..60)))
            .collect();
        let root: Vec<f64> = (0..n * n)
            .map(|at| units[at / n] * rng.random_range(-1.0..1.0) * f64::from(at % n < rank))
            .collect();
        let square = |root: &[f64]| -> Vec<f64> {
            let element = |at: usize| {
                (0..n)
                    .map(|k| root[at / n * n + k] * root[at % n * n + k])
                    .sum()
            };
            (0..n * n).map(element).collect()
        };
        let (matrix, mut factor, mut pivots) = (square(&root), vec![f64::NAN; n * n], vec![0; n]);
        assert_eq!(
            factor_semidefinite(&matrix, &mut factor, &mut pivots),
            Some(rank)
        );
        for (at, value) in square(&factor).into_iter().enumerate() {
            assert!((value - matrix[at]).abs() <= 1e-13 * units[at / n] * units[at % n]);
        }
        for (j, pivot) in pivots.into_iter().enumerate() {
            assert!(
                factor[pivot * n..][j + 1..n]
                    .iter()
                    .all(|&value| value == 0.0)
            );
        }
    }
}

#[test]
fn other_matrices_are_rejected_in_any_units() {
    for matrix in [
        [1.0, 0.5, 0.4, 1.0],
        [1e20, 1.001, 1.001, 1e-20],
        [1.0, 0.0, 0.0, -1e-30],
        [0.0, 1e-30, 1e-30, 1.0],
        [1.0, f64::NAN, f64::NAN, 1.0],
        [f64::INFINITY, 0.0, 0.0, 1.0],
    ] {
        assert_eq!(
            factor_semidefinite(&matrix, &mut [0.0; 4], &mut [0; 2]),
            None,
            "{matrix:?}"
        );
    }
}
