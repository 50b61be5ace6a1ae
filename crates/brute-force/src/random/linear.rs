//! Linear-Gaussian states seen through other laws, over series long enough for old rows to be let go.

use super::dice::Dice;
use super::several::rotation;
use super::{RandomProblem, Source, latent};
use crate::dense::{DenseCase, Move};
use crate::product::{Part, Product};
use crate::{Entry, Family, Moments};

/// The tolerance for an exact filter, which keeps a grid of three states affordable.
const TOLERANCE: f64 = 1e-4;
/// The widest spacing that resolves these sensors.
const SPACING: f64 = 0.1;
/// The grid reaches this many sds of the prior.
const REACH: f64 = 8.0;

fn sensor(dice: &mut Dice) -> Entry {
    let (family, centre, spread) = match dice.below(12) {
        0 | 1 => (Family::Poisson, "{0.1..8}*exp({0.4..1}*x)", "1"),
        2 => (
            Family::NegativeBinomial(dice.size(0.5, 10.0)),
            "{0.5..30}*exp(x)",
            "1",
        ),
        3 => (Family::Bernoulli, "logistic({0.5..3}*x + {-2..2})", "1"),
        4 => (
            Family::Binomial(2 + dice.below(20) as u32),
            "logistic(x + {-2..2})",
            "1",
        ),
        5 => (Family::Gamma(dice.size(0.7, 10.0)), "exp(x)", "1"),
        6 => (Family::Normal, "0", "exp({0.3..1}*x)"),
        7 | 8 => (Family::StudentT(dice.size(1.5, 10.0)), "x", "{0.25..1.5}"),
        9 => (
            Family::StudentT(dice.size(4.0, 10.0)),
            "{-0.5..0.5}*x",
            "exp(x/2)",
        ),
        10 => (Family::Normal, "{1..3}*tanh({0.3..1}*x)", "{0.5..1.5}"),
        _ => (Family::Normal, "x + {0.03..0.3}*x^2", "{0.6..1.5}"),
    };
    Entry::new(family, dice.formula(&[centre]), dice.formula(&[spread]))
}

/// One autoregression, from quick to nearly constant, with one or two sensors.
fn part(rows: usize, dice: &mut Dice) -> Part {
    let persistence = dice.pick(&[1.0, 1.0, 1.0, -1.0]) * (1.0 - dice.size(0.003, 0.6));
    let (sd, start) = (dice.size(0.4, 1.3), dice.size(0.4, 2.0));
    let spread = format!(
        "{:.3}",
        (sd * (1.0 - persistence * persistence).sqrt()).max(0.05)
    );
    let mut case = DenseCase {
        starts: vec![Moments {
            mean: dice.between(-0.7, 0.7),
            sd: start,
        }],
        moves: vec![Move {
            weight: "1".into(),
            centres: vec![format!("({persistence})*x")],
        }],
        spreads: vec![spread],
        states: vec!["x".into()],
        sensors: (0..dice.pick(&[1, 1, 2])).map(|_| sensor(dice)).collect(),
        records: latent::records(std::iter::repeat_n(1.0, rows - 1)),
        ranges: Vec::new(),
        spacing: 0.0,
    };
    latent::simulate(&mut case, dice);
    let reach = 0.7 + REACH * sd.max(start).max(0.7);
    (case.ranges, case.spacing) = (vec![(-reach, reach)], case.spacing.min(SPACING));
    Part::Dense(case)
}

/// Two to four such parts under a rotation.
pub(super) fn rotated(dice: &mut Dice) -> RandomProblem {
    let (states, rows) = (2 + dice.below(3), dice.size(10.0, 200.0) as usize);
    let product = Product {
        parts: (0..states).map(|_| part(rows, dice)).collect(),
        mixing: rotation(states, dice),
    };
    RandomProblem::of(
        product.problem(),
        Source::Product(product),
        Vec::new(),
        TOLERANCE,
    )
}
