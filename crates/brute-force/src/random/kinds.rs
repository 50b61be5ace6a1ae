//! The kinds of one-state model. Each starts from an ordinary one, and makes one thing about it hard.

use super::dice::Dice;
use crate::Entry;
use crate::Family::{
    self, Bernoulli, Binomial, Cauchy, Exact, Exponential, Gamma, Laplace, LogNormal,
    NegativeBinomial, Normal, Poisson, StudentT, Uniform, VonMises, WrappedNormal,
};

/// What is done to the data that the model would not do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Plant {
    /// One reading of the first sensor is moved by so many of its spreads.
    Outlier(f64),
    /// At one row the state is moved by so many of its spreads.
    Shift(f64),
    /// At one row the state changes its sign.
    Mirror,
    /// At one row the state is at this likely value, where a sensor has a narrow feature.
    Visit(f64),
}

/// A model before its data and its units.
pub(super) struct Draft {
    pub(super) initial: Entry,
    pub(super) transition: Entry,
    pub(super) sensor: Entry,
    pub(super) second_sensor: Option<Entry>,
    pub(super) rows: usize,
    pub(super) plant: Option<Plant>,
    /// Whether the state has moments only because every row is observed.
    pub(super) needs_every_row: bool,
}

/// What makes an ordinary model into one of a kind.
pub(super) type Harden = fn(&mut Draft, &mut Dice);

const LINEAR_MAPS: &[&str] = &["x", "{-1..1}*x + {-1..1}", "{0.8..1.05}*x"];
const SMOOTH_MAPS: &[&str] = &[
    "x",
    "{-1..1}*x + {-1..1}",
    "{1..5}*x/(1 + x^2) + cos({0.3..1.5}*k)",
    "{1..3}*tanh({0.5..1.5}*x) + {-0.5..0.5}",
    "{0.3..0.9}*x + {-1..1}*sin(x)",
    "{0.5..0.9}*x + {-2..2}*exp(-x^2)",
    "{0.3..0.8}*x + {0.5..2}*atan(x + {-1..1})",
];
const SMOOTH_SENSORS: &[&str] = &[
    "x",
    "{0.5..2}*x + {-1..1}",
    "x + {0.02..0.3}*x^3",
    "{0.05..0.5}*(x + {-1..1})^2",
    "{1..4}*tanh({0.3..1}*x)",
    "exp({0.2..0.6}*x)",
];
const KINKED: &[&str] = &[
    "clamp(x, {-2.5..-0.2}, {0.2..2.5})",
    "{0.5..1.2}*abs(x + {-1..1}) + {-2..0}",
    "{1..2} - {1..1.9}*abs(x)",
    "max({0.5..1}*x, {-1..0.5})",
    "min(x + {0..1}, {-0.9..0.5}*x + {0.5..2})",
    "{0.3..0.8}*x + clamp({2..20}*x, -1, 1)",
];
const POSITIVE_FUNCTIONS: &[&str] = &["{0.5..3}*x", "{0.1..1} + {0.5..2}*x", "{1..5}*sqrt(x)"];

fn entry(dice: &mut Dice, families: &[Family], centres: &[&str], spreads: &[&str]) -> Entry {
    let (family, centre) = (dice.pick(families), dice.formula(centres));
    let spread = if family.has_spread() {
        dice.formula(spreads)
    } else {
        "1".into()
    };
    Entry::new(family, centre, spread)
}

fn positive_start(dice: &mut Dice) -> Entry {
    let families = [LogNormal, Gamma(dice.size(0.5, 20.0)), Exponential];
    entry(dice, &families, &["{0.5..2}"], &["{0.1..0.6}"])
}

/// A smooth sensor, which may stand beside any other.
pub(super) fn plain_sensor(dice: &mut Dice) -> Entry {
    let families = [
        Normal,
        Normal,
        Normal,
        Laplace,
        StudentT(dice.size(2.0, 10.0)),
    ];
    entry(dice, &families, SMOOTH_SENSORS, &["{0.2..3}"])
}

impl Draft {
    pub(super) fn ordinary(dice: &mut Dice) -> Self {
        let starts = [
            Normal,
            Normal,
            Normal,
            Normal,
            Laplace,
            Uniform,
            StudentT(dice.size(5.0, 12.0)),
        ];
        Self {
            initial: match dice.chance(0.15) {
                true => positive_start(dice),
                false => entry(dice, &starts, &["{-1..1}"], &["{0.3..3}"]),
            },
            transition: entry(dice, &[Normal], SMOOTH_MAPS, &["{0.2..1.5}"]),
            sensor: entry(dice, &[Normal], SMOOTH_SENSORS, &["{0.2..3}"]),
            second_sensor: None,
            rows: 6 + dice.below(5),
            plant: None,
            needs_every_row: false,
        }
    }
}

pub(super) fn steep(draft: &mut Draft, dice: &mut Dice) {
    draft.transition.centre = dice.formula(&[
        "{1..4}*tanh({5..300}*(x + {-0.5..0.5}))",
        "x/2 + {10..25}*x/(1 + x^2) + {2..8}*cos(1.2*k)",
        "{0.2..0.8}*x + {1..3}*atan({10..100}*x)",
        "{2..6}*logistic({10..100}*(x + {-1..1})) - {1..3}",
        "{1.5..2}*x",
    ]);
    draft.sensor.centre = dice.formula(&["x", "x^2/20", "{0.3..1}*x + tanh({3..30}*x)"]);
}

pub(super) fn folding(draft: &mut Draft, dice: &mut Dice) {
    let maps = [
        "{1..3}*sin({1..4}*x + {-3..3})",
        "{2..5}*exp(-{0.5..3}*x^2) - {0.5..2}",
        "{3..8}*x*exp(-x^2)",
        "{0.3..0.7}*x + {0.5..2}*sin({2..5}*x)",
    ];
    draft.transition = entry(dice, &[Normal], &maps, &["{0.05..0.7}"]);
}

pub(super) fn far_modes(draft: &mut Draft, dice: &mut Dice) {
    draft.initial = entry(dice, &[Normal, Normal, Uniform], &["{-1..1}"], &["{3..15}"]);
    let maps = [
        "x",
        "{0.9..1}*x + {-0.05..0.05}",
        "-x + {-0.1..0.1}",
        "x + {0.01..0.3}*cos(k)",
    ];
    draft.transition = entry(dice, &[Normal], &maps, &["{0.02..0.5}"]);
    let sensors = [
        "x^2/10",
        "abs(x)",
        "sqrt(1 + x^2)",
        "sin({0.3..0.8}*x)",
        "x^3/100 - x/2",
    ];
    draft.sensor = entry(dice, &[Normal], &sensors, &["{0.005..0.1}"]);
}

pub(super) fn kinks(draft: &mut Draft, dice: &mut Dice) {
    let place = dice.below(4);
    if place != 0 {
        draft.transition = entry(dice, &[Normal], KINKED, &["{0.05..1.2}"]);
    }
    if place < 2 {
        draft.sensor = entry(dice, &[Normal, Normal, Laplace], KINKED, &["{0.05..1}"]);
    }
    if place == 2 {
        draft.sensor.spread = dice.formula(&["{0.2..1} + {0.1..0.5}*abs(x)", "max({0.2..1}, x/2)"]);
    }
}

pub(super) fn small_noise(draft: &mut Draft, dice: &mut Dice) {
    let place = dice.below(3);
    if place != 0 {
        draft.transition.spread = dice.formula(&["{0.001..0.05}"]);
    }
    if place != 1 {
        draft.sensor.spread = dice.formula(&["{0.001..0.05}"]);
    }
}

pub(super) fn varying_noise(draft: &mut Draft, dice: &mut Dice) {
    let spreads = [
        "sqrt({0.05..1} + {0.05..0.4}*x^2)",
        "{0.1..0.5} + {0.3..1.5}*logistic({1..4}*x)",
        "{0.1..0.6} + {0.05..0.4}*abs(x)",
        "{0.05..0.3} + {0.5..1.5}/(1 + x^2)",
    ];
    match dice.below(4) {
        0 => {
            let maps = ["{0.7..0.98}*x"];
            draft.transition = entry(dice, &[Normal], &maps, &["{0.1..0.8}"]);
            draft.sensor = entry(
                dice,
                &[Normal, StudentT(5.0)],
                &["0"],
                &["{0.3..2}*exp(x/2)"],
            );
        }
        1 => draft.sensor.spread = dice.formula(&spreads),
        _ => draft.transition.spread = dice.formula(&spreads),
    }
}

pub(super) fn heavy_tails(draft: &mut Draft, dice: &mut Dice) {
    let (wild, mild) = (
        [Cauchy, StudentT(dice.size(1.2, 4.0))],
        StudentT(dice.size(4.5, 10.0)),
    );
    draft.rows = 6;
    match dice.below(3) {
        0 => draft.sensor = entry(dice, &wild, SMOOTH_SENSORS, &["{0.05..1}"]),
        1 => {
            draft.transition.family = mild;
            draft.sensor.family = dice.pick(&[Normal, wild[0], wild[1]]);
        }
        _ => {
            draft.initial = entry(dice, &wild, &["{-1..1}"], &["{0.3..2}"]);
            draft.transition.family = dice.pick(&wild);
            draft.transition.spread = dice.formula(&["{0.05..1}"]);
            draft.sensor = entry(
                dice,
                &[Normal, Normal, Laplace],
                &["x", "{0.5..2}*x"],
                &["{0.2..2}"],
            );
            draft.needs_every_row = true;
        }
    }
}

pub(super) fn cornered_noise(draft: &mut Draft, dice: &mut Dice) {
    let maps = dice.pick(&[LINEAR_MAPS, SMOOTH_MAPS, KINKED]);
    draft.transition = entry(dice, &[Laplace, Uniform], maps, &["{0.2..1.5}"]);
    draft.sensor.family = dice.pick(&[Normal, Normal, Laplace, Uniform]);
    draft.rows = 5;
}

pub(super) fn positive(draft: &mut Draft, dice: &mut Dice) {
    let maps = [
        "{0.1..1} + {0.3..0.9}*x",
        "{0.8..2}*x^{0.3..0.9}",
        "{1.5..4}*x/(1 + {0.3..1}*x)",
        "{0.05..0.3} + x*exp({0.5..2.5}*(1 - x))",
    ];
    let steps = [
        LogNormal,
        LogNormal,
        Gamma(dice.size(0.7, 50.0)),
        Gamma(dice.size(2.0, 50.0)),
        Exponential,
    ];
    let sensors = [
        Normal,
        LogNormal,
        Gamma(dice.size(1.0, 30.0)),
        Exponential,
        Poisson,
    ];
    draft.initial = positive_start(dice);
    draft.transition = entry(dice, &steps, &maps, &["{0.05..0.6}"]);
    draft.sensor = entry(dice, &sensors, POSITIVE_FUNCTIONS, &["{0.1..0.8}"]);
}

pub(super) fn counts(draft: &mut Draft, dice: &mut Dice) {
    let of_means = [
        Poisson,
        Poisson,
        NegativeBinomial(dice.size(0.5, 20.0)),
        Exponential,
        Gamma(3.0),
    ];
    let of_chances = [Bernoulli, Binomial(dice.size(2.0, 200.0) as u32)];
    draft.sensor = match dice.chance(0.6) {
        true => entry(
            dice,
            &of_means,
            &["{0.3..100}*exp({0.2..0.8}*x)", "{0.1..1} + x^2"],
            &["1"],
        ),
        false => entry(
            dice,
            &of_chances,
            &["logistic({0.5..2}*x + {-1..1})"],
            &["1"],
        ),
    };
}

pub(super) fn angles(draft: &mut Draft, dice: &mut Dice) {
    let centres = ["x", "{0.5..2}*x + {-3..3}", "atan2(x, {0.5..3})"];
    draft.sensor = entry(dice, &[VonMises, WrappedNormal], &centres, &["{0.15..1.5}"]);
    draft.transition = entry(
        dice,
        &[Normal],
        &["x", "x + {-1.5..1.5}", "{0.7..1}*x"],
        &["{0.1..1}"],
    );
}

pub(super) fn zero_likelihood(draft: &mut Draft, dice: &mut Dice) {
    let chances = [Bernoulli, Binomial(dice.size(2.0, 20.0) as u32)];
    draft.sensor = match dice.below(4) {
        0 => entry(dice, &[Poisson], &["{1..8}*max(x + {-0.5..1}, 0)"], &["1"]),
        1 => entry(dice, &chances, &["clamp({0.2..2}*x + 0.5, 0, 1)"], &["1"]),
        _ => entry(dice, &[Uniform], SMOOTH_SENSORS, &["{0.02..2}"]),
    };
}

pub(super) fn no_noise(draft: &mut Draft, dice: &mut Dice) {
    let maps = dice.pick(&[LINEAR_MAPS, SMOOTH_MAPS, SMOOTH_MAPS, KINKED]);
    draft.transition = Entry::new(dice.pick(&[Exact, Exact, Normal]), dice.formula(maps), 0);
    draft.rows = 6;
}

fn signed(dice: &mut Dice, low: f64, high: f64) -> f64 {
    dice.size(low, high) * dice.pick(&[-1.0, 1.0])
}

pub(super) fn outlier(draft: &mut Draft, dice: &mut Dice) {
    draft.sensor = plain_sensor(dice);
    draft.plant = Some(Plant::Outlier(signed(dice, 6.0, 50.0)));
}

pub(super) fn shift(draft: &mut Draft, dice: &mut Dice) {
    let maps = ["x", "x", "{0.9..1}*x", "x + {0.02..0.1}*sin(x)"];
    draft.transition = entry(dice, &[Normal], &maps, &["{0.03..0.5}"]);
    let sensors = ["x", "x + {0.01..0.05}*x^3"];
    draft.sensor = entry(dice, &[Normal], &sensors, &["{0.2..1}"]);
    draft.plant = Some(Plant::Shift(signed(dice, 8.0, 60.0)));
    draft.rows = 16;
}

pub(super) fn periodic(draft: &mut Draft, dice: &mut Dice) {
    draft.initial = entry(dice, &[Normal, Normal, Uniform], &["{-3..3}"], &["{3..16}"]);
    draft.transition = entry(dice, &[Normal], &["x", "{0.7..1}*x"], &["{0.3..6}"]);
    draft.sensor = match dice.chance(0.6) {
        true => entry(
            dice,
            &[Normal],
            &["sin(x)", "cos({0.5..1.5}*x + {-3..3})"],
            &["{0.03..0.4}"],
        ),
        false => entry(
            dice,
            &[VonMises, WrappedNormal],
            &["x", "{0.5..2}*x"],
            &["{0.05..0.5}"],
        ),
    };
    draft.rows = 1 + dice.below(3);
}

pub(super) fn narrow_feature(draft: &mut Draft, dice: &mut Dice) {
    let (middle, width) = (dice.between(-1.0, 1.0), dice.size(0.002, 0.08));
    let bump = format!("exp(-((x - {middle})/{width})^2)").replace("- -", "+ ");
    draft.initial = entry(dice, &[Normal], &["{-1..1}"], &["{1..4}"]);
    draft.transition = entry(dice, &[Normal], &["{0.3..1}*x"], &["{0.7..1.5}"]);
    draft.sensor = entry(dice, &[Normal], &["0", "{0.1..0.5}*x"], &["{0.1..0.5}"]);
    let height = signed(dice, 0.5, 3.0);
    match dice.below(4) {
        0 => draft.transition.centre += &format!(" + ({height})*{bump}"),
        1 => draft.sensor.spread += &format!(" + {}*{bump}", height.abs()),
        _ => draft.sensor.centre += &format!(" + ({height})*{bump}"),
    }
    draft.plant = Some(Plant::Visit(middle));
    draft.rows = 4;
}

/// The first sensor leaves two modes. The second favours one of them at first, and later the other.
pub(super) fn returning_mode(draft: &mut Draft, dice: &mut Dice) {
    draft.initial = entry(dice, &[Normal], &["{-0.5..0.5}"], &["{3..4}"]);
    draft.transition = entry(dice, &[Normal], &["x"], &["{0.02..0.1}"]);
    draft.sensor = entry(dice, &[Normal], &["x^2", "4*sqrt(1 + x^2)"], &["{0.3..1}"]);
    draft.second_sensor = Some(entry(dice, &[Normal], &["x"], &["{1.2..3}"]));
    draft.plant = Some(Plant::Mirror);
    draft.rows = 16;
}

/// A sensor whose law is made of others, or is on an interval.
pub(super) fn compound_sensor(draft: &mut Draft, dice: &mut Dice) {
    let (share, limit) = (dice.size(0.02, 0.4), dice.between(-1.0, 1.0));
    let of_values = [
        Family::Contaminated(share),
        Family::Truncated(limit),
        Family::Censored(limit),
        Family::Logistic,
    ];
    let of_chances = [
        Family::Beta(dice.size(3.0, 50.0)),
        Family::BetaBinomial(dice.size(2.0, 50.0) as u32),
        Family::Categorical,
    ];
    let of_sizes = [
        Family::ZeroInflated(share),
        Family::Weibull(dice.size(0.7, 5.0)),
    ];
    draft.sensor = match dice.below(9) {
        0..4 => entry(
            dice,
            &of_values,
            &["x", "{0.5..2}*x + {-1..1}", "{1..4}*tanh({0.3..1}*x)"],
            &["{0.2..2}"],
        ),
        4..7 => entry(
            dice,
            &of_chances,
            &["0.01 + 0.98*logistic({0.5..2}*x + {-1..1})"],
            &["1"],
        ),
        _ => entry(dice, &of_sizes, &["{0.5..20}*exp({0.2..0.8}*x)"], &["1"]),
    };
}

/// A move that now and then jumps, or a Weibull one.
pub(super) fn compound_move(draft: &mut Draft, dice: &mut Dice) {
    if dice.chance(0.6) {
        draft.transition.family = Family::Contaminated(dice.size(0.01, 0.3));
        draft.transition.spread = dice.formula(&["{0.05..0.6}"]);
    } else {
        positive(draft, dice);
        draft.transition = Entry::new(
            Family::Weibull(dice.size(1.0, 8.0)),
            &draft.transition.centre,
            1,
        );
    }
}
