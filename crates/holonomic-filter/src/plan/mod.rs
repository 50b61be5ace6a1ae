//! Decides how a step is done, for one set of observed columns.
//!
//! Whatever is linear and Gaussian is conditioned in closed form. What remains is one integral,
//! unless both the transition and a sensor are beyond that; then it is the paper's double integral.

mod builder;
mod draw;
mod planner;
mod row_formula;

use formula::Expr;
use state_space::{EntryId, Form, Law, Layout, Result, Stage};

use crate::SymbolicModel;
use crate::integrand::Integrand;
use crate::offline::Route;
use draw::{Draw, Location};
use planner::Planner;
use row_formula::observed;
pub(crate) use row_formula::{RowFormula, STEP_NAME};

/// Where a row's value of a parameter comes from.
#[derive(Clone, Debug)]
pub(crate) enum Parameter {
    Row(RowFormula),
    /// The linear sensors amount to one reading `e` of `φ(s) + γ·s`, with precision `κ`.
    Reading,
    Slope,
    Precision,
}

/// The integral of a step, and how a row fills it.
#[derive(Clone, Debug)]
pub(crate) struct Core {
    pub integrand: Integrand,
    /// The entry to blame if the algebra or the quadrature fails.
    pub entry: EntryId,
    pub parameters: Vec<Parameter>,
    /// The integrand's variable is `s` less this.
    pub centre: f64,
    /// What has been taken off each statistic, lest its variance be a difference of large squares.
    pub levels: [f64; 2],
    /// The name and the meaning of each parameter and of the prior's variables.
    pub meanings: Vec<(String, String)>,
}

/// What the core integrates over. The state is linear and Gaussian once `s` and a scalar `η` are known.
#[derive(Clone, Debug)]
pub(crate) enum Coupling {
    /// There is no core.
    Gaussian,
    /// `s = direction · state − shift`, which the remaining sensors see.
    Sensor {
        direction: Vec<RowFormula>,
        shift: RowFormula,
    },
    /// `s = direction · previous state`, and the drift's nonlinear part is `η = φ(s)`.
    Drift { direction: Vec<RowFormula> },
    /// `η` is one state's heavy-tailed noise.
    Noise,
    /// `s` is the previous state and `η` the new one, less an offset.
    Joint,
}

/// Targets that are `offset + slopes · source + gain · η` plus jointly Gaussian noise. A sensor's
/// offset has the observed value taken off.
#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub entry: EntryId,
    pub targets: Vec<usize>,
    pub offsets: Vec<RowFormula>,
    pub slopes: Vec<Vec<RowFormula>>,
    pub covariance: Vec<RowFormula>,
}

/// A law's scale, whose sign is lost when it is squared, and so is checked on each row.
#[derive(Clone, Debug)]
pub(crate) struct Scale {
    pub entry: EntryId,
    pub law: Law,
    pub value: RowFormula,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub moves: Vec<Block>,
    /// How much of `η` each state receives.
    pub gains: Vec<f64>,
    pub sensors: Vec<Block>,
    pub coupling: Coupling,
    pub core: Option<Core>,
    pub scales: Vec<Scale>,
}

impl Plan {
    pub(crate) fn new(
        model: &SymbolicModel,
        stage: Stage,
        is_observed: &[bool],
        route: Route,
    ) -> Result<Self> {
        let layout = model.layout();
        let moves = layout
            .entries_with_ids(stage)
            .map(|(id, _)| Draw::new(model, id, &|_| true));
        let moves = moves.collect::<Result<Vec<_>>>()?;
        let sensors = (layout.entries_with_ids(Stage::Observation))
            .filter(|(_, entry)| entry.targets().iter().any(|&column| is_observed[column]))
            .map(|(id, _)| Draw::new(model, id, &|column| is_observed[column]))
            .collect::<Result<Vec<_>>>()?;
        let scale = |draw: &Draw| match (layout.entry(draw.id).form(), model.arguments(draw.id)) {
            (Form::Draw(law), [.., scale]) => Some(Scale {
                entry: draw.id,
                law,
                value: RowFormula::new(scale, layout),
            }),
            _ => None,
        };
        let scales = moves.iter().chain(&sensors).filter_map(scale).collect();
        let gains = vec![0.0; layout.states().len()];
        let mut planner = Planner {
            layout,
            states: layout.states(),
            moves,
            sensors,
            gains,
        };
        let (coupling, core) = planner.couple(stage, route)?;
        Ok(Self {
            moves: planner
                .moves
                .iter()
                .map(|draw| block(draw, layout))
                .collect(),
            sensors: planner
                .sensors
                .iter()
                .map(|draw| block(draw, layout))
                .collect(),
            gains: planner.gains,
            coupling,
            core,
            scales,
        })
    }
}

fn block(draw: &Draw, layout: &Layout) -> Block {
    let compile = |formulas: &[Expr]| {
        formulas
            .iter()
            .map(|formula| RowFormula::new(formula, layout))
            .collect()
    };
    let offset = |(location, &target): (&Location, &usize)| match draw.id.stage {
        Stage::Observation => location.offset.clone() - observed(layout, target),
        _ => location.offset.clone(),
    };
    Block {
        entry: draw.id,
        targets: draw.targets.clone(),
        offsets: compile(
            &draw
                .locations
                .iter()
                .zip(&draw.targets)
                .map(offset)
                .collect::<Vec<_>>(),
        ),
        slopes: draw
            .locations
            .iter()
            .map(|location| compile(&location.slopes))
            .collect(),
        covariance: compile(&draw.covariance),
    }
}
