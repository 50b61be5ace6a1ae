//! Simulating a whole model, a row at a time.

use std::sync::Arc;

use rayon::prelude::*;
use state_space::{Features, Model, Result, Row, Series, Stage, States};

use crate::{Plan, Sampler, Stepping, stream};

/// All that has draws, as a diffuse start has not.
const FEATURES: Features = Features::GENERAL_SENSORS
    .union(Features::GENERAL_STATE_LAWS)
    .union(Features::DISCRETE_STATES);

/// The true state and the observations at one row.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Draw {
    state: Vec<f64>,
    observations: Vec<Option<f64>>,
}

impl Draw {
    /// The state.
    pub fn state(&self) -> &[f64] {
        &self.state
    }

    /// The observations as they would be recorded, ready for a [`Timeline`](state_space::Timeline): a
    /// path starts at 0 and accumulates. One is missing where the row lacks an input that it needs.
    pub fn observations(&self) -> &[Option<f64>] {
        &self.observations
    }
}

/// Draws states and observations from a model.
#[derive(Clone)]
pub struct Simulator<'m> {
    model: Arc<dyn Model + 'm>,
    seed: u64,
    series: u64,
    rows: u64,
    plan: Plan,
    sampler: Sampler,
    draw: Draw,
    /// The level of each observation that is a path.
    paths: Vec<f64>,
    next_state: Vec<f64>,
    readings: Vec<f64>,
    unobserved: Vec<Option<f64>>,
}

impl<'m> Simulator<'m> {
    /// A simulator before its first row, with seed 0.
    pub fn new(model: impl Model + 'm) -> Self {
        let (states, observations) = (
            model.layout().states().len(),
            model.layout().observations().len(),
        );
        Self {
            model: Arc::new(model),
            seed: 0,
            series: 0,
            rows: 0,
            plan: Plan::new(Stepping::default()),
            sampler: Sampler::default(),
            draw: Draw {
                state: vec![0.0; states],
                observations: vec![None; observations],
            },
            paths: vec![0.0; observations],
            next_state: vec![0.0; states],
            readings: vec![0.0; observations],
            unobserved: vec![None; observations],
        }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets how diffusions are crossed.
    #[must_use]
    pub fn with_stepping(self, stepping: Stepping) -> Self {
        let plan = Plan::new(stepping);
        Self { plan, ..self }
    }

    /// Draws the next row, at the time and with the inputs of `row`, whose observations are ignored.
    /// A failure changes nothing.
    pub fn step(&mut self, row: &Row<'_>) -> Result<&Draw> {
        let (model, row) = (&*self.model, &row.with_observations(&self.unobserved));
        let (stage, from) = match self.rows {
            0 => (Stage::Initial, &[][..]),
            _ => (Stage::Transition, &self.draw.state[..]),
        };
        model.layout().check_row_accepting(row, stage, FEATURES)?;
        // The leading label keeps these streams apart from those of a filter with the same seed.
        let rng = &mut stream(self.seed, &[u64::MAX, self.series, self.rows]);
        let (plan, sampler, state) = (&mut self.plan, &mut self.sampler, &mut self.next_state);
        plan.prepare(model, stage, row, States::single(from), rng)?;
        sampler.draw(plan, model, row, States::single(from), state, rng);
        if let Some(target) = state.iter().position(|value| !value.is_finite()) {
            return Err(sampler.explain(plan, model, row, from, (target, state[target])));
        }

        plan.prepare(model, Stage::Observation, row, States::single(state), rng)?;
        sampler.draw(
            plan,
            model,
            row,
            States::single(state),
            &mut self.readings,
            rng,
        );
        let targets = || {
            model
                .layout()
                .entries(Stage::Observation)
                .iter()
                .flat_map(|entry| {
                    let has_inputs = entry
                        .inputs()
                        .iter()
                        .all(|&input| row.inputs()[input].is_finite());
                    entry
                        .targets()
                        .iter()
                        .map(move |&target| (target, has_inputs, entry.is_increment()))
                })
        };
        for (target, has_inputs, _) in targets() {
            if has_inputs && !self.readings[target].is_finite() {
                return Err(sampler.explain(
                    plan,
                    model,
                    row,
                    state,
                    (target, self.readings[target]),
                ));
            }
        }

        for (target, has_inputs, is_path) in targets() {
            let mut reading = self.readings[target];
            if is_path && has_inputs {
                self.paths[target] += if self.rows == 0 { 0.0 } else { reading };
                reading = self.paths[target];
            }
            self.draw.observations[target] = has_inputs.then_some(reading);
        }
        std::mem::swap(&mut self.draw.state, state);
        self.rows += 1;
        Ok(&self.draw)
    }

    /// Goes back to before the first row of the series with this number. Series are independent, and
    /// a new simulator is on series 0.
    pub fn restart(&mut self, series: u64) {
        (self.series, self.rows) = (series, 0);
        self.paths.fill(0.0);
    }

    /// Draws series 0 to `count − 1` over the times and inputs of `rows`, on rayon's threads. The
    /// result is the same for any number of them.
    pub fn replicate(&self, rows: &Series, count: usize) -> Result<Vec<Vec<Draw>>> {
        let simulate = |simulator: &mut Self, series: usize| {
            simulator.restart(series as u64);
            rows.rows()
                .map(|row| simulator.step(&row).cloned())
                .collect()
        };
        let all: Vec<Result<Vec<Draw>>> = (0..count)
            .into_par_iter()
            .map_with(self.clone(), simulate)
            .collect();
        all.into_iter().collect()
    }
}
