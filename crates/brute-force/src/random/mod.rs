//! Seeded random problems.

mod dice;
mod diffusions;
mod equations;
mod kinds;
mod latent;
mod linear;
mod one_state;
mod several;

use dice::Dice;
use kinds::Harden;
use one_state::RandomCase;

use crate::dense::DenseCase;
use crate::flow::FlowCase;
use crate::product::Product;
use crate::{Case, Problem, Solution, Unresolved};

enum Maker {
    OneState(Harden),
    Other(fn(&mut Dice) -> RandomProblem),
}

use Maker::{OneState, Other};

/// The kinds that take the numbers below [`BLOCK`] in turn.
const FIRST_KINDS: [(&str, Harden); 17] = [
    ("smooth", |_, _| {}),
    ("long", |draft, _| draft.rows = 30),
    ("steep map", kinds::steep),
    ("folding map", kinds::folding),
    ("far modes", kinds::far_modes),
    ("kinks", kinds::kinks),
    ("small noise", kinds::small_noise),
    ("varying noise", kinds::varying_noise),
    ("heavy tails", kinds::heavy_tails),
    ("cornered noise", kinds::cornered_noise),
    ("positive state", kinds::positive),
    ("counts", kinds::counts),
    ("angles", kinds::angles),
    ("zero likelihood", kinds::zero_likelihood),
    ("no noise", kinds::no_noise),
    ("outlier", kinds::outlier),
    ("lasting shift", kinds::shift),
];

/// Each further kind has this many numbers of its own, so adding a kind renumbers no model.
const BLOCK: usize = 1_000_000;

/// The further kinds, each with the rounds that pass between two of its models: the slow ones are rarer.
const FURTHER_KINDS: &[(&str, usize, Maker)] = &[
    ("periodic sensor", 1, OneState(kinds::periodic)),
    ("narrow feature", 1, OneState(kinds::narrow_feature)),
    ("returning mode", 1, OneState(kinds::returning_mode)),
    ("diffusion", 1, Other(diffusions::one_state)),
    ("two rotated", 2, Other(|dice| several::rotated(2, dice))),
    ("two coupled", 2, Other(several::coupled)),
    ("two one way", 2, Other(|dice| several::one_way(2, dice))),
    (
        "two transformed",
        2,
        Other(|dice| several::transformed(2, dice)),
    ),
    ("two diffusing", 4, Other(diffusions::two_states)),
    ("three rotated", 6, Other(|dice| several::rotated(3, dice))),
    ("three one way", 6, Other(|dice| several::one_way(3, dice))),
    (
        "three transformed",
        6,
        Other(|dice| several::transformed(3, dice)),
    ),
    ("equations", 2, Other(equations::system)),
    ("linear states", 2, Other(linear::rotated)),
    ("compound sensor", 1, OneState(kinds::compound_sensor)),
    ("compound move", 2, OneState(kinds::compound_move)),
];

/// The names of the kinds of model.
pub fn kinds() -> impl Iterator<Item = &'static str> {
    FIRST_KINDS
        .iter()
        .map(|kind| kind.0)
        .chain(FURTHER_KINDS.iter().map(|kind| kind.0))
}

/// The numbers of a seed's models with their kinds, round by round. The first round has every kind.
pub fn numbers() -> impl Iterator<Item = (usize, &'static str)> {
    (0..BLOCK / FIRST_KINDS.len()).flat_map(|round| {
        let first = (round * FIRST_KINDS.len()..).zip(FIRST_KINDS.map(|kind| kind.0));
        let further = (1..)
            .zip(FURTHER_KINDS)
            .filter(move |(_, kind)| round % kind.1 == 0);
        first.chain(further.map(move |(block, kind)| (block * BLOCK + round / kind.1, kind.0)))
    })
}

/// A model in the form that its brute force takes.
#[derive(Clone, Debug)]
enum Source {
    One(Case),
    Dense(DenseCase),
    Product(Product),
    Flow(FlowCase),
}

/// A random model, with data simulated from it.
#[derive(Clone, Debug)]
pub struct RandomProblem {
    /// The model and the data.
    pub problem: Problem,
    /// What is hard about the model: one of [`kinds`].
    pub kind: &'static str,
    /// Its further complications, such as gaps or tiny units.
    pub features: Vec<&'static str>,
    /// Whether the data hold something that the model would not do, such as an outlier.
    pub is_planted: bool,
    /// The tolerance to ask of the exact filter. More states get a looser one, as a user would give.
    pub tolerance: f64,
    source: Source,
}

/// The tolerance for one, two and three states.
const TOLERANCES: [f64; 3] = [1e-8, 1e-6, 1e-4];

impl RandomProblem {
    /// The problem of this number among those of a seed, if any kind has that number.
    pub fn new(seed: u64, number: usize) -> Option<Self> {
        let dice = &mut Dice(sde_sim::stream(seed, &[number as u64]));
        let (kind, random) = match (number / BLOCK).checked_sub(1) {
            None => {
                let (kind, harden) = FIRST_KINDS[number % FIRST_KINDS.len()];
                (kind, Self::of_one_state(harden, dice))
            }
            Some(block) => match *FURTHER_KINDS.get(block)? {
                (kind, _, OneState(harden)) => (kind, Self::of_one_state(harden, dice)),
                (kind, _, Other(make)) => (kind, make(dice)),
            },
        };
        Some(Self { kind, ..random })
    }

    fn of(problem: Problem, source: Source, features: Vec<&'static str>, tolerance: f64) -> Self {
        Self {
            problem,
            kind: "",
            features,
            is_planted: false,
            tolerance,
            source,
        }
    }

    fn of_one_state(harden: Harden, dice: &mut Dice) -> Self {
        let RandomCase {
            mut case,
            features,
            is_planted,
        } = RandomCase::new(harden, dice);
        if case.has_light_tails() {
            case.records
                .extend(case.records.last().map(crate::Record::ahead));
        }
        Self {
            is_planted,
            ..Self::of(case.problem(), Source::One(case), features, TOLERANCES[0])
        }
    }

    /// The exact answers, to within the [`tolerance`](Self::tolerance) or better.
    pub fn solve(&self) -> Result<Solution, Unresolved> {
        /// The share of the filter's tolerance that the brute force may use where it can choose.
        const SHARE: f64 = 0.2;
        match &self.source {
            Source::One(case) => case.solve(),
            Source::Dense(case) => case.solve(SHARE * self.tolerance),
            Source::Product(product) => product.solve(SHARE * self.tolerance),
            Source::Flow(case) => case.solve(SHARE * self.tolerance),
        }
    }
}
