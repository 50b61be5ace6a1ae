//! The ways in which a step comes down to one integral, or to two.

use formula::Expr;
use holonomic::{Rational, RationalFunction};
use state_space::{ErrorKind, Layout, Result, Stage};

use super::builder::Builder;
use super::draw::{Draw, Location, constant};
use super::row_formula::observed;
use super::{Core, Coupling, Parameter, RowFormula};
use crate::integrand::{Factor, INNER, OUTER, Prior, Shape};
use crate::offline::Route;

/// Each way of coupling takes what it needs out of the draws, and leaves their Gaussian part.
pub(super) struct Planner<'a> {
    pub layout: &'a Layout,
    pub states: &'a [String],
    pub moves: Vec<Draw>,
    pub sensors: Vec<Draw>,
    pub gains: Vec<f64>,
}

type Coupled = (Coupling, Option<Core>);

impl Planner<'_> {
    pub(crate) fn couple(&mut self, stage: Stage, route: Route) -> Result<Coupled> {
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
        let states = self.states;
        let hard =
            (self.moves.iter()).find(|draw| draw.shape != Shape::Normal || !draw.is_affine(states));
        let mut builder = Builder::new(self.layout, hard.unwrap_or(&self.moves[0]).id);
        if states.len() > 1 {
            return Err(builder.unsupported(match prior {
                Prior::Moments => "one state, for the general route",
                Prior::Natural => "several states to leave one integral: one nonlinear drift or heavy-tailed noise with linear normal sensors, or a linear normal transition",
            }));
        }
        // The general route keeps the paper's variables; the fast one is free to choose better ones.
        let is_fast = prior == Prior::Natural;
        let draw = self.moves.remove(0);
        let mut offset = draw.locations[0].offset.clone();
        if is_fast && self.sensors.iter().all(|sensor| sensor.is_affine(states)) {
            self.measure_from(&draw, std::mem::replace(&mut offset, Expr::ZERO));
        }
        let mut state = RationalFunction::variable(INNER);
        let location = builder.free("u", &offset)?
            + builder.function(&draw.locations[0].varying(states), &[], OUTER)?;
        let precision = builder.precision(&draw.covariance[0], &[], OUTER)?;
        let (shape, residual) = (draw.shape.clone(), &state - &location);
        builder.factors.push(Factor {
            shape,
            residual,
            precision,
        });
        (self.sensors.drain(..)).try_for_each(|sensor| builder.add_sensor(&sensor, &[]))?;
        if is_fast && draw.shape != Shape::Normal {
            // Over the noise in place of the state, the law's poles stay where they are.
            state = state + location;
            builder.factors = builder
                .factors
                .iter()
                .map(|factor| factor.at(&state))
                .collect();
        }
        self.gains[0] = 1.0;
        builder.entry = draw.id;
        let refusal = builder.unsupported(
            "normal noise in the transition, or in a sensor that grows with the state: otherwise E exp(ξx) diverges for ξ ≠ 0, and the system is singular at ξ = 0",
        );
        let core = builder.finish(
            2,
            prior,
            "the previous state",
            &[state],
            &RationalFunction::zero(),
        )?;
        if stage == Stage::Transition && !core.integrand.decays() {
            return Err(refusal);
        }
        Ok((Coupling::Joint, Some(core)))
    }

    /// Makes `η` the state less an offset. Linear sensors take the offset into their own, which
    /// spares the integral a variable.
    fn measure_from(&mut self, draw: &Draw, offset: Expr) {
        for location in self
            .sensors
            .iter_mut()
            .flat_map(|sensor| &mut sensor.locations)
        {
            location.offset = (location.offset.clone()
                + location.slopes[0].clone() * offset.clone())
            .simplified();
        }
        self.moves.push(Draw {
            locations: vec![Location::new(&offset, self.states)],
            covariance: vec![Expr::ZERO],
            ..draw.clone()
        });
    }
}
