//! Forecasts of a model whose readings feed back through lags, which only simulation can give.

use model_file::Function;
use sde_sim::{Sampler, Stepping, fill_normal, stream};
use state_space::{
    Belief, Domain, Entry, ErrorKind, Estimate, Evaluator, Form, Generator, Lagged, Layout, Model,
    Result, Stage, States, factor_semidefinite,
};

use super::Plan;
use super::columns::Block;
use crate::methods::Engine;
use crate::table::{Clock, Record};

/// So many paths put a mean within half a per cent of an sd. A long forecast makes do with fewer.
const MOST_PATHS: usize = 40_000;
const FEWEST_PATHS: usize = 1000;

/// The most draws of a state that a forecast makes while it has more than the fewest paths.
const MOST_DRAWS: usize = 20_000_000;

/// Equally likely continuations of a series.
pub(super) struct Ensemble {
    /// One for each path, since each has its own lags.
    clocks: Vec<Clock>,
    /// Path by path.
    states: Vec<f64>,
    /// Each observation's draws, and then the values of each expectation's formula.
    columns: Vec<Vec<f64>>,
    /// For each observation, the order below which its moments exist.
    tail_indices: Vec<f64>,
    functions: Vec<Function>,
    generator: Generator,
}

/// Whether an entry reads an earlier observation.
pub(super) fn feeds_back(layout: &Layout, entry: &Entry) -> bool {
    let mut lags = (entry.inputs().iter())
        .filter_map(|input| input.checked_sub(layout.recorded_inputs().len()));
    lags.any(|lag| matches!(layout.lags()[lag].source, Lagged::Observation(_)))
}

impl Ensemble {
    /// Draws the state at the last of the `rows` that `engine` has taken, to go `ahead` rows on.
    pub(super) fn start(
        plan: &Plan,
        engine: &mut Engine,
        clock: &Clock,
        rows: usize,
        ahead: usize,
    ) -> Result<Self> {
        let layout = plan.model.layout();
        let (size, mut generator) = (layout.states().len(), stream(0, &[rows as u64]));
        let affordable =
            |rows: usize| (MOST_DRAWS / (rows * size).max(1)).clamp(FEWEST_PATHS, MOST_PATHS);
        let states = match engine.smoother().filter(|_| plan.draws_from_smoother()) {
            Some(smoother) => {
                let paths = smoother.draw_paths(affordable(rows + ahead), &mut generator)?;
                let last = paths.at(paths.rows() - 1);
                let path = |path| (0..size).map(move |state| last.coordinate(state)[path]);
                (0..paths.count()).flat_map(path).collect()
            }
            None => match engine
                .filter()
                .belief()
                .filter(|it| !it.estimate().has_diffuse())
            {
                Some(belief) => draw_states(&*belief, affordable(ahead), &mut generator)?,
                None => {
                    let quantity = "a forecast from a state that the data have not yet fixed";
                    return Err(ErrorKind::DoesNotExist { quantity }.into());
                }
            },
        };
        let (count, observations) = (states.len() / size, layout.observations().len());
        Ok(Self {
            clocks: vec![clock.clone(); count],
            states,
            columns: vec![vec![f64::NAN; count]; observations + plan.columns.functions.len()],
            tail_indices: vec![f64::INFINITY; observations],
            functions: plan.columns.functions.clone(),
            generator,
        })
    }

    pub(super) fn count(&self) -> usize {
        self.clocks.len()
    }

    /// Moves every path to the time of `record`, and draws its readings.
    pub(super) fn advance(&mut self, plan: &Plan, record: &Record<'_>) -> Result<()> {
        let (model, layout, rng) = (&plan.model, plan.model.layout(), &mut self.generator);
        let (mut steps, mut sampler) =
            (sde_sim::Plan::new(Stepping::default()), Sampler::default());
        let (size, observations) = (layout.states().len(), layout.observations().len());
        let (mut from, mut draws, mut readings) = (
            vec![0.0; size],
            vec![0.0; observations],
            vec![None; observations],
        );
        let mut evaluator = Evaluator::default();
        for (path, (clock, state)) in self
            .clocks
            .iter_mut()
            .zip(self.states.chunks_mut(size))
            .enumerate()
        {
            let row = clock.advance(record)?;
            layout.check_row_accepting(&row, Stage::Transition, state_space::Features::ALL)?;
            from.copy_from_slice(state);
            steps.prepare(model, Stage::Transition, &row, States::single(&from), rng)?;
            sampler.draw(&steps, model, &row, States::single(&from), state, rng);
            if let Some(target) = state.iter().position(|value| !value.is_finite()) {
                return Err(sampler.explain(&steps, model, &row, &from, (target, state[target])));
            }
            let state = States::single(state);
            steps.prepare(model, Stage::Observation, &row, state, rng)?;
            sampler.draw(&steps, model, &row, state, &mut draws, rng);
            for (id, entry) in layout.entries_with_ids(Stage::Observation) {
                let has_inputs =
                    (entry.inputs().iter()).all(|&input| row.inputs()[input].is_finite());
                for &target in entry.targets() {
                    let is_drawn = has_inputs && !entry.is_increment() && draws[target].is_finite();
                    readings[target] = is_drawn.then_some(draws[target]);
                    self.columns[target][path] = readings[target].unwrap_or(f64::NAN);
                }
                if let (0, Form::Draw(law)) = (path, entry.form()) {
                    evaluator.prepare(model, Stage::Observation, &row);
                    let law = law.at(evaluator.arguments(model, id, &row, state), 0);
                    self.tail_indices[entry.targets()[0]] = law.map_or(0.0, |law| law.tail_index());
                }
            }
            for (function, values) in self
                .functions
                .iter_mut()
                .zip(&mut self.columns[observations..])
            {
                function.evaluate(&row, state, &mut values[path..=path]);
            }
            clock.record(&readings);
        }
        Ok(())
    }

    /// Fills a block's cells on the states: all but the expectations.
    pub(super) fn fill_states(&self, plan: &Plan, block: Block, cells: &mut [f64]) -> Estimate {
        let (layout, columns) = (plan.model.layout(), &plan.columns);
        let (size, count) = (layout.states().len(), self.count() as f64);
        let draws_of = |state: usize| self.states[state..].iter().step_by(size).copied().collect();
        let draws: Vec<Vec<f64>> = (0..size).map(draws_of).collect();
        let mut estimate = Estimate::new(size);
        let (means, covariance) = estimate.moments_mut();
        means
            .iter_mut()
            .zip(&draws)
            .for_each(|(out, draws)| *out = mean(draws));
        for (cell, out) in covariance.iter_mut().enumerate() {
            let (a, b) = (cell / size, cell % size);
            let products = draws[a]
                .iter()
                .zip(&draws[b])
                .map(|(x, y)| (x - means[a]) * (y - means[b]));
            *out = products.sum::<f64>() / count;
        }
        for (state, draws) in draws.iter().enumerate() {
            estimate.set_error(state, Some(estimate.sd(state) / count.sqrt()));
            if let Domain::Regime(values) = layout.domain(state) {
                for (value, out) in estimate
                    .probabilities_mut(state, values)
                    .iter_mut()
                    .enumerate()
                {
                    *out =
                        draws.iter().filter(|&&draw| draw == value as f64).count() as f64 / count;
                }
            }
        }
        for (state, draws) in draws.iter().enumerate().take(columns.states) {
            fill_quantiles(
                draws,
                &columns.quantiles,
                &mut cells[columns.quantiles_of(block, state)..],
            );
        }
        estimate
    }

    /// Fills a block's expectations that are still empty.
    pub(super) fn fill_expectations(&self, plan: &Plan, block: Block, cells: &mut [f64]) {
        let values = &self.columns[self.tail_indices.len()..];
        for (cell, values) in cells[plan.columns.expectations_of(block)..]
            .iter_mut()
            .zip(values)
        {
            if cell.is_nan() {
                *cell = mean(values);
            }
        }
    }

    /// Fills the forecasts of the observations whose entries `is_wanted` picks.
    pub(super) fn fill_forecasts(
        &self,
        plan: &Plan,
        is_wanted: impl Fn(&Entry) -> bool,
        cells: &mut [f64],
    ) {
        let entries = plan.model.layout().entries(Stage::Observation).iter();
        for &column in entries
            .filter(|entry| is_wanted(entry))
            .flat_map(Entry::targets)
        {
            let (draws, cells) = (
                &self.columns[column],
                &mut cells[plan.columns.predictions_of(column)..],
            );
            let centre = mean(draws);
            let variance = draws
                .iter()
                .map(|draw| (draw - centre).powi(2))
                .sum::<f64>()
                / draws.len() as f64;
            let if_exists = |order: f64, value: f64| {
                if self.tail_indices[column] > order {
                    value
                } else {
                    f64::NAN
                }
            };
            (cells[0], cells[1]) = (if_exists(1.0, centre), if_exists(2.0, variance.sqrt()));
            fill_quantiles(draws, &plan.columns.quantiles, &mut cells[2..]);
        }
    }
}

/// Draws of one state by its quantiles, or of several from the Gaussian that their belief is.
fn draw_states(belief: &dyn Belief, count: usize, generator: &mut Generator) -> Result<Vec<f64>> {
    let (mean, covariance) = (belief.estimate().mean(), belief.estimate().covariance());
    let size = mean.len();
    if size == 1 {
        // So many strata lose under a thousandth of the variance, and a quantile is costly.
        const STRATA: usize = 2000;
        let strata = count.min(STRATA);
        let quantile = |stratum: usize| belief.quantile(0, (stratum as f64 + 0.5) / strata as f64);
        let values: Vec<f64> = (0..strata).map(quantile).collect::<Result<_>>()?;
        return Ok(values.repeat(count / strata));
    }
    let (mut root, mut noise) = (vec![0.0; size * size], vec![0.0; count * size]);
    let quantity = "the belief's covariance";
    factor_semidefinite(covariance, &mut root, &mut vec![0; size])
        .ok_or(ErrorKind::NotSemidefinite { quantity })?;
    fill_normal(&mut noise, generator);
    let draw = |noise: &[f64], state: usize| {
        mean[state]
            + root[state * size..]
                .iter()
                .zip(noise)
                .map(|(a, b)| a * b)
                .sum::<f64>()
    };
    Ok((noise
        .chunks(size)
        .flat_map(|noise| (0..size).map(move |state| draw(noise, state))))
    .collect())
}

fn mean(draws: &[f64]) -> f64 {
    draws[0] + draws.iter().map(|draw| draw - draws[0]).sum::<f64>() / draws.len() as f64
}

fn fill_quantiles(draws: &[f64], probabilities: &[f64], cells: &mut [f64]) {
    let (mut draws, is_whole) = (draws.to_vec(), draws.iter().all(|draw| draw.is_finite()));
    for (cell, probability) in cells.iter_mut().zip(probabilities) {
        let rank = ((probability * draws.len() as f64) as usize).min(draws.len() - 1);
        *cell = if is_whole {
            *draws.select_nth_unstable_by(rank, f64::total_cmp).1
        } else {
            f64::NAN
        };
    }
}
