//! Random models of two and three states in discrete time.

use nalgebra::DMatrix;

use super::dice::Dice;
use super::kinds::{self, Harden};
use super::one_state::{PART_ROWS, RandomCase};
use super::{RandomProblem, Source, TOLERANCES, latent};
use crate::dense::{DenseCase, Move};
use crate::product::{Part, Product};

/// What may be hard about the first of two independent parts.
const HARD_PARTS: [(&str, Harden); 8] = [
    ("smooth part", |_, _| {}),
    ("counted part", kinds::counts),
    ("part with angles", kinds::angles),
    ("kinked part", kinds::kinks),
    ("part with an outlier", kinds::outlier),
    ("periodic part", kinds::periodic),
    ("part with a narrow feature", kinds::narrow_feature),
    ("part with a returning mode", kinds::returning_mode),
];
/// How many of those a model of three states takes.
const MILD_PARTS: usize = 3;

/// A part that is linear and Gaussian but for its sensor's curve.
fn plain_part(rows: usize, dice: &mut Dice) -> Part {
    let harden: Harden = |draft, dice| {
        draft.transition.centre =
            dice.formula(&["{-0.9..0.9}*x", "{0.5..0.9}*x + {-0.5..0.5}*sin(x)"]);
        draft.sensor.centre = dice.formula(&["x", "{1..4}*tanh({0.3..0.6}*x)"]);
    };
    Part::One(RandomCase::part(harden, Some(rows), dice).case)
}

fn independent_parts(mixing: DMatrix<f64>, dice: &mut Dice) -> RandomProblem {
    let states = mixing.nrows();
    let (feature, harden) = dice.pick(
        &HARD_PARTS[..if states == 2 {
            HARD_PARTS.len()
        } else {
            MILD_PARTS
        }],
    );
    let first = RandomCase::part(harden, None, dice);
    let rows = first.case.records.len();
    let others = (1..states).map(|_| plain_part(rows, dice));
    let parts = [Part::One(first.case)].into_iter().chain(others).collect();
    let random = finish(
        Product { parts, mixing },
        states,
        [vec![feature], first.features].concat(),
        dice,
    );
    RandomProblem {
        is_planted: first.is_planted,
        ..random
    }
}

fn finish(
    product: Product,
    states: usize,
    mut features: Vec<&'static str>,
    dice: &mut Dice,
) -> RandomProblem {
    let is_tight = states == 2 && dice.chance(0.3);
    features.extend(is_tight.then_some("two states at the default tolerance"));
    let tolerance = TOLERANCES[if is_tight { 0 } else { states - 1 }];
    RandomProblem::of(
        product.problem(),
        Source::Product(product),
        features,
        tolerance,
    )
}

/// A rotation, after which each state gets a unit of its own.
pub(super) fn rotation(states: usize, dice: &mut Dice) -> DMatrix<f64> {
    let rotation = DMatrix::from_fn(states, states, |_, _| dice.score())
        .qr()
        .q();
    let units = nalgebra::DVector::from_fn(states, |_, _| dice.pick(&[1.0, 1.0, 1e-3, 50.0]));
    DMatrix::from_diagonal(&units) * rotation
}

pub(super) fn rotated(states: usize, dice: &mut Dice) -> RandomProblem {
    independent_parts(rotation(states, dice), dice)
}

/// Each state moves with those before it, and not with those after.
pub(super) fn one_way(states: usize, dice: &mut Dice) -> RandomProblem {
    let weight = |row: usize, column: usize| match row > column {
        true => dice.pick(&[0.0, 1.0, 1.0]) * dice.between(-1.5, 1.5),
        false => f64::from(row == column),
    };
    independent_parts(DMatrix::from_fn(states, states, weight), dice)
}

/// Two variables that drive each other, or of which the first drives the second.
fn coupled_pair(states: [&str; 2], dice: &mut Dice) -> DenseCase {
    let centres = vec![
        dice.formula(&[
            "{0.3..0.9}*x",
            "{0.3..0.8}*x + {-0.5..0.5}*z",
            "{1..1.6}*tanh(x) + {-0.5..0.5}*sin(z)",
        ]),
        dice.formula(&[
            "{0.3..0.8}*z + {-1..1}*sin(x)",
            "{0.3..0.7}*z + {0.5..1.5}*x/(1 + x^2)",
            "{-0.8..0.8}*z*cos({0.3..0.7}*x)",
        ]),
    ];
    let signals = [
        "x",
        "z",
        "x + {-0.7..0.7}*z",
        "{0.5..1.5}*tanh(x)*cos(0.5*z)",
    ];
    let mut case = DenseCase {
        starts: vec![latent::start(dice), latent::start(dice)],
        moves: vec![Move {
            weight: "1".into(),
            centres,
        }],
        spreads: vec![
            dice.formula(&["{0.35..0.7}"]),
            dice.formula(&["{0.35..0.7}"]),
        ],
        states: states.map(String::from).into(),
        sensors: (0..1 + dice.below(2))
            .map(|_| latent::sensor(&signals, dice))
            .collect(),
        records: latent::records((1..PART_ROWS).map(|_| 1.0)),
        ranges: Vec::new(),
        spacing: 0.0,
    };
    latent::simulate(&mut case, dice);
    case
}

pub(super) fn coupled(dice: &mut Dice) -> RandomProblem {
    let parts = vec![Part::Dense(coupled_pair(["x", "z"], dice))];
    finish(
        Product {
            parts,
            mixing: DMatrix::zeros(0, 0),
        },
        2,
        Vec::new(),
        dice,
    )
}

/// The first state is the exponential of its variable. A third is rotated with the second.
pub(super) fn transformed(states: usize, dice: &mut Dice) -> RandomProblem {
    let second = if states == 2 {
        dice.pick(&["z", "exp(z)"])
    } else {
        "z"
    };
    let mut parts = vec![Part::Dense(coupled_pair(["exp(x)", second], dice))];
    parts.extend((states == 3).then(|| plain_part(PART_ROWS, dice)));
    let mixing = if states == 3 {
        rotation(2, dice)
    } else {
        DMatrix::zeros(0, 0)
    };
    finish(Product { parts, mixing }, states, Vec::new(), dice)
}
