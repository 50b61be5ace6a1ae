//! Decides how a step is done, for one set of observed columns.
//!
//! Whatever is linear and Gaussian is conditioned in closed form. What remains is one integral,
//! unless both the transition and a sensor are beyond that; then it is the paper's double integral.

mod builder;
mod draw;
mod row_formula;

use formula::Expr;
use holonomic::{Rational, RationalFunction};
use state_space::{EntryId, ErrorKind, Form, Law, Layout, Result, Stage};

use crate::SymbolicModel;
use crate::integrand::{Factor, INNER, Integrand, OUTER, Prior, Shape};
use crate::offline::Route;
use builder::Builder;
use draw::{Draw, Location, constant};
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
    /// `s` is the previous state and `η` the new one.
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
    pub fn new(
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

/// Each way of coupling takes what it needs out of the draws, and leaves their Gaussian part.
struct Planner<'a> {
    layout: &'a Layout,
    states: &'a [String],
    moves: Vec<Draw>,
    sensors: Vec<Draw>,
    gains: Vec<f64>,
}

type Coupled = (Coupling, Option<Core>);

impl Planner<'_> {
    fn couple(&mut self, stage: Stage, route: Route) -> Result<Coupled> {
        let (states, is_scalar) = (self.states, self.states.len() == 1);
        self.match_unseen_variances()?;
        if route == Route::General && stage == Stage::Transition && !self.sensors.is_empty() {
            return self.joint(stage, Prior::Moments);
        }
        let is_linear = |draw: &Draw| draw.shape == Shape::Normal && draw.is_affine(states);
        let (hard_sensor, hard_move) = (
            !self.sensors.iter().all(is_linear),
            !self.moves.iter().all(is_linear),
        );
        let heavy: Vec<usize> = (0..self.moves.len())
            .filter(|&at| self.moves[at].shape != Shape::Normal)
            .collect();
        let is_additive = self
            .moves
            .iter()
            .all(|draw| draw.has_additive_noise(states));
        match (hard_move, hard_sensor, &heavy[..]) {
            (false, false, _) => Ok((Coupling::Gaussian, None)),
            (false, true, _) => self.sensor(),
            (true, false, []) if is_additive || (is_scalar && self.sensors.is_empty()) => {
                self.drift()
            }
            (true, false, &[at]) if self.moves.iter().all(|draw| draw.is_affine(states)) => {
                self.noise(at)
            }
            _ => self.joint(stage, Prior::Natural),
        }
    }

    fn is_seen(&self, state: usize) -> bool {
        self.sensors.iter().any(|sensor| {
            sensor
                .locations
                .iter()
                .any(|location| location.uses(state, self.states))
                || sensor
                    .covariance
                    .iter()
                    .any(|entry| entry.contains(&self.states[state]))
        })
    }

    /// Noise that no sensor sees enters the moments only by its variance.
    fn match_unseen_variances(&mut self) -> Result<()> {
        for at in 0..self.moves.len() {
            let Shape::Student(freedom) = self.moves[at].shape.clone() else {
                continue;
            };
            if self.is_seen(self.moves[at].targets[0]) {
                continue;
            }
            let (draw, excess) = (&mut self.moves[at], &freedom - Rational::from(2));
            if excess <= Rational::ZERO {
                let requirement = "a variance for the state, and this law has none on a row that does not observe it";
                return Err(self
                    .layout
                    .error_in(draw.id, ErrorKind::Unsupported { requirement }));
            }
            draw.shape = Shape::Normal;
            draw.covariance[0] = draw.covariance[0].clone() * Expr::from(freedom / excess);
        }
        Ok(())
    }

    fn compile(&self, formulas: &[Expr]) -> Vec<RowFormula> {
        formulas
            .iter()
            .map(|formula| RowFormula::new(formula, self.layout))
            .collect()
    }

    fn sensor(&mut self) -> Result<Coupled> {
        let is_linear = |draw: &Draw| draw.shape == Shape::Normal && draw.is_affine(self.states);
        let (linear, hard): (Vec<Draw>, Vec<Draw>) =
            self.sensors.iter().cloned().partition(is_linear);
        self.sensors = linear;
        let (mut builder, s) = (
            Builder::new(self.layout, hard[0].id),
            RationalFunction::variable(INNER),
        );
        let (direction, shift, subject) = match &hard[..] {
            // Measured from the observed value, the integral has one variable less and stays centred.
            [only] if only.is_affine(self.states) => {
                let precision = builder.precision(&only.covariance[0], &[], INNER)?;
                builder.factors.push(Factor {
                    shape: only.shape.clone(),
                    residual: s.clone(),
                    precision,
                });
                let shift =
                    observed(self.layout, only.targets[0]) - only.locations[0].offset.clone();
                (
                    only.locations[0].slopes.clone(),
                    shift,
                    "the predicted location less the observed value",
                )
            }
            _ => {
                let formulas = hard.iter().flat_map(|sensor| {
                    let locations = sensor
                        .locations
                        .iter()
                        .map(|location| location.varying(self.states));
                    locations
                        .chain(sensor.covariance.iter().cloned())
                        .map(|formula| (sensor.id, formula))
                });
                let direction = builder.direction(&formulas.collect::<Vec<_>>())?;
                hard.iter()
                    .try_for_each(|sensor| builder.add_sensor(sensor, &direction))?;
                (
                    direction.into_iter().map(Expr::from).collect(),
                    Expr::ZERO,
                    "the predicted state",
                )
            }
        };
        let coupling = Coupling::Sensor {
            direction: self.compile(&direction),
            shift: RowFormula::new(&shift, self.layout),
        };
        Ok((
            coupling,
            Some(builder.finish(1, Prior::Natural, subject, &[s], &RationalFunction::zero())?),
        ))
    }

    fn drift(&mut self) -> Result<Coupled> {
        let (states, is_scalar) = (self.states, self.states.len() == 1);
        let mut parts = Vec::new();
        for draw in &mut self.moves {
            for (location, &state) in draw.locations.iter_mut().zip(&draw.targets) {
                if is_scalar {
                    // With the linear part in φ too, the sensors read φ alone: one variable less.
                    location.rest = location.varying(states);
                    location.slopes[0] = Expr::ZERO;
                }
                if is_scalar || !location.is_affine() {
                    parts.push((draw.id, location.rest.clone(), state));
                }
            }
        }
        let mut builder = Builder::new(self.layout, parts[0].0);
        let direction = builder.direction(
            &parts
                .iter()
                .map(|(id, part, _)| (*id, part.clone()))
                .collect::<Vec<_>>(),
        )?;
        let phi = builder.function(&parts[0].1, &direction, INNER)?;
        self.gains[parts[0].2] = 1.0;
        for (id, part, state) in &parts[1..] {
            builder.entry = *id;
            let own = builder.function(part, &direction, INNER)?;
            let ratio = phi
                .recip()
                .and_then(|inverse| (own * inverse).as_constant());
            let ratio = ratio.ok_or_else(|| {
                builder.unsupported(
                    "the nonlinear parts of several states to be multiples of one another",
                )
            })?;
            self.gains[*state] = ratio.to_f64().value();
        }
        let mut extra_variance = RationalFunction::zero();
        if !self.moves[0].has_additive_noise(states) {
            let variance = std::mem::replace(&mut self.moves[0].covariance[0], Expr::ZERO);
            extra_variance = builder.function(&variance, &direction, INNER)?;
        }
        let s = RationalFunction::variable(INNER);
        if parts.iter().any(|&(.., state)| self.is_seen(state)) {
            let mut residual = builder.parameter(
                "e",
                "the sensors' joint reading of the drift",
                Parameter::Reading,
            )? - &phi;
            if !is_scalar {
                residual = residual
                    - builder.parameter("g", "that reading's slope", Parameter::Slope)? * &s;
            }
            let precision = match self.constant_precision() {
                Some(precision) => RationalFunction::constant(precision),
                None => builder.parameter("p", "that reading's precision", Parameter::Precision)?,
            };
            builder.factors.push(Factor {
                shape: Shape::Penalty,
                residual,
                precision,
            });
        }
        let statistics = if is_scalar { vec![phi] } else { vec![s, phi] };
        let direction = self.compile(&direction.into_iter().map(Expr::from).collect::<Vec<_>>());
        let core = builder.finish(
            1,
            Prior::Natural,
            "the previous state",
            &statistics,
            &extra_variance,
        )?;
        Ok((Coupling::Drift { direction }, Some(core)))
    }

    /// The precision with which independent sensors read one state's drift, if it never changes.
    fn constant_precision(&self) -> Option<Rational> {
        let noise = |sensor: &Draw| match (&sensor.locations[..], self.states.len()) {
            ([location], 1) => {
                Some(sensor.covariance[0].clone() / location.slopes[0].clone().pow(2.into()))
            }
            _ => None,
        };
        let noises = self.sensors.iter().map(noise).collect::<Option<Vec<_>>>()?;
        let joint = Expr::ONE / Expr::sum(noises.into_iter().map(|noise| Expr::ONE / noise));
        constant(&(Expr::ONE / (self.moves[0].covariance[0].clone() + joint)))
    }

    fn noise(&mut self, at: usize) -> Result<Coupled> {
        let draw = &mut self.moves[at];
        let (mut builder, noise) = (
            Builder::new(self.layout, draw.id),
            RationalFunction::variable(INNER),
        );
        let precision = builder.precision(
            &std::mem::replace(&mut draw.covariance[0], Expr::ZERO),
            &[],
            INNER,
        )?;
        builder.factors.push(Factor {
            shape: draw.shape.clone(),
            residual: noise.clone(),
            precision,
        });
        self.gains[draw.targets[0]] = 1.0;
        let core = builder.finish(
            1,
            Prior::Natural,
            "the noise that the sensors imply",
            &[noise],
            &RationalFunction::zero(),
        )?;
        Ok((Coupling::Noise, Some(core)))
    }

    fn joint(&mut self, stage: Stage, prior: Prior) -> Result<Coupled> {
        let hard = self
            .moves
            .iter()
            .find(|draw| draw.shape != Shape::Normal || !draw.is_affine(self.states));
        let mut builder = Builder::new(self.layout, hard.unwrap_or(&self.moves[0]).id);
        if self.states.len() > 1 {
            return Err(builder.unsupported(match prior {
                Prior::Moments => "one state, for the general route",
                Prior::Natural => "several states to leave one integral: one nonlinear drift or heavy-tailed noise with linear normal sensors, or a linear normal transition",
            }));
        }
        let (draw, x) = (self.moves.remove(0), RationalFunction::variable(INNER));
        let offset = builder.free("u", &draw.locations[0].offset)?;
        let residual =
            &x - offset - builder.function(&draw.locations[0].varying(self.states), &[], OUTER)?;
        let precision = builder.precision(&draw.covariance[0], &[], OUTER)?;
        builder.factors.push(Factor {
            shape: draw.shape,
            residual,
            precision,
        });
        self.sensors
            .drain(..)
            .try_for_each(|sensor| builder.add_sensor(&sensor, &[]))?;
        self.gains[0] = 1.0;
        builder.entry = draw.id;
        let refusal = builder.unsupported(
            "normal noise in the transition, or in a sensor that grows with the state: otherwise E exp(ξx) diverges for ξ ≠ 0, and the system is singular at ξ = 0",
        );
        let core = builder.finish(
            2,
            prior,
            "the previous state",
            &[x],
            &RationalFunction::zero(),
        )?;
        if stage == Stage::Transition && !core.integrand.decays() {
            return Err(refusal);
        }
        Ok((Coupling::Joint, Some(core)))
    }
}
