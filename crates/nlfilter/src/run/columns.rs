//! The columns of the output, and how a belief fills them.

use std::collections::HashSet;

use model_file::{Function, ModelFile};
use state_space::{Belief, Domain, ErrorKind, Estimate, Model, Row};

use super::RunOptions;
use super::pass::Fault;
use crate::{Error, Result};

/// Where one belief's cells go: mean, sd and error for each state, and later the extras. Those are the
/// regimes' probabilities, the covariances, the quantiles and the expectations, in that order.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Block {
    pub moments: usize,
    extras: usize,
}

/// What a cell holds, which says how it is averaged over draws of the parameters.
#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    Mean,
    /// It follows its mean.
    Sd,
    /// It follows its mean and sd.
    Error,
    /// With the cells of the two means.
    Covariance(usize, usize),
    /// A probability or an expectation.
    Average,
    LogLikelihood,
    /// With the position of its probability.
    Quantile(usize),
    Residual,
}

/// A cell that is left empty, and why.
pub(super) type Absence = (usize, Cause);

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("does not exist, so its cell is empty")]
    DoesNotExist,
    /// For what always exists, as a probability does.
    #[error("cannot be computed reliably, so its cell is empty")]
    OutOfReach,
    #[error(
        "needs inputs, so its cell is empty: end the table with rows that give the inputs and no observations"
    )]
    NeedsInputs,
    #[error(
        "is empty, as a law that is given by its log-density has no distribution function or moments"
    )]
    NoDistribution,
}

/// A row of output is its keys, then one cell for each other name. NaN is an empty cell.
#[derive(Default)]
pub(super) struct Columns {
    keys: Vec<String>,
    cells: Vec<String>,
    pub roles: Vec<Role>,
    /// The number of states that are shown. The hidden ones come after them.
    pub states: usize,
    recorded_inputs: usize,
    pub filtered: Block,
    pub smoothed: Block,
    pub log_likelihood: usize,
    pub predictions: usize,
    /// The cells that predict one observation: its forecast's, then its residual.
    pub forecast_width: usize,
    prediction_width: usize,
    /// Each regime with each of its values.
    regimes: Vec<(usize, usize)>,
    pairs: Vec<(usize, usize)>,
    pub quantiles: Vec<f64>,
    pub functions: Vec<Function>,
}

impl Columns {
    pub(super) fn new(model: &ModelFile, options: &RunOptions, by: Option<&str>) -> Result<Self> {
        let (layout, states) = (model.layout(), model.layout().visible_states());
        let paired = if options.covariance { states.len() } else { 0 };
        let pairs = (0..paired).flat_map(|first| (first + 1..paired).map(move |to| (first, to)));
        let regimes = (0..states.len()).flat_map(|state| {
            let values = if let Domain::Regime(values) = layout.domain(state) {
                values
            } else {
                0
            };
            (0..values).map(move |value| (state, value))
        });
        let functions = (options.expectations.iter()).map(|(_, formula)| model.function(formula));
        let keys = by.into_iter().chain([model.time_column().unwrap_or("k")]);
        let forecast_width = options.forecast.map_or(0, |_| 2 + options.quantiles.len());
        let mut columns = Self {
            keys: keys.map(String::from).collect(),
            states: states.len(),
            recorded_inputs: layout.recorded_inputs().len(),
            forecast_width,
            prediction_width: forecast_width + usize::from(options.residuals),
            regimes: regimes.collect(),
            pairs: pairs.collect(),
            quantiles: options.quantiles.clone(),
            functions: functions.collect::<Result<_, _>>()?,
            ..Self::default()
        };
        columns.filtered.moments = columns.name_moments(states, "");
        if options.smooth {
            columns.smoothed.moments = columns.name_moments(states, "_smooth");
        }
        columns.log_likelihood = columns.width();
        columns.add("loglik".into(), Role::LogLikelihood);
        columns.filtered.extras = columns.name_extras(columns.filtered, states, options, "");
        if options.smooth {
            columns.smoothed.extras =
                columns.name_extras(columns.smoothed, states, options, "_smooth");
        }
        columns.predictions = columns.name_predictions(layout.observations(), options);
        let mut seen = HashSet::new();
        let repeated = (columns.keys().chain(columns.cells())).find(|name| !seen.insert(*name));
        match repeated.map(String::from) {
            Some(name) => Err(Error::RepeatedOutput { name }),
            None => Ok(columns),
        }
    }

    /// The series' column, if there is one, and the time's.
    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().map(String::as_str)
    }

    /// The names after the keys.
    pub(super) fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str)
    }

    pub(super) fn cell_name(&self, cell: usize) -> &str {
        &self.cells[cell]
    }

    /// The number of cells after the keys.
    pub(super) fn width(&self) -> usize {
        self.cells.len()
    }

    /// The cell of each value's probability, if the state is a regime.
    pub(super) fn probabilities_of(
        &self,
        block: Block,
        state: usize,
    ) -> impl Iterator<Item = usize> {
        let cells = (block.extras..).zip(&self.regimes);
        cells.filter_map(move |(cell, regime)| (regime.0 == state).then_some(cell))
    }

    /// The first of a state's quantiles.
    pub(super) fn quantiles_of(&self, block: Block, state: usize) -> usize {
        block.extras + self.regimes.len() + self.pairs.len() + state * self.quantiles.len()
    }

    /// The first of the expectations.
    pub(super) fn expectations_of(&self, block: Block) -> usize {
        self.quantiles_of(block, self.states)
    }

    pub(super) fn copy_expectations_to_smoothed(&self, cells: &mut [f64]) {
        let start = self.expectations_of(self.filtered);
        cells.copy_within(
            start..start + self.functions.len(),
            self.expectations_of(self.smoothed),
        );
    }

    /// The first of the cells that predict an observation.
    pub(super) fn predictions_of(&self, observation: usize) -> usize {
        self.predictions + observation * self.prediction_width
    }

    /// Whether some column asks more of a belief than this estimate holds.
    #[inline]
    pub(super) fn needs_belief(&self, estimate: &Estimate) -> bool {
        let is_lacking = |&(state, _): &(usize, usize)| estimate.probabilities(state).is_empty();
        !(self.quantiles.is_empty() && self.functions.is_empty())
            || self.regimes.iter().any(is_lacking)
    }

    /// Fills the cells that an estimate holds. A method that lets NaN through fails here.
    #[inline]
    pub(super) fn fill_moments(
        &self,
        block: Block,
        estimate: &Estimate,
        cells: &mut [f64],
    ) -> Result<(), Fault> {
        let count = estimate.mean().len();
        let triples = cells[block.moments..][..3 * self.states].chunks_exact_mut(3);
        for (state, (triple, &mean)) in triples.zip(estimate.mean()).enumerate() {
            if estimate.is_diffuse(state) {
                triple.fill(f64::NAN);
                continue;
            }
            if !mean.is_finite() || estimate.covariance()[state * (count + 1)].is_nan() {
                let quantity = "the estimate";
                return Err(ErrorKind::NotFinite { quantity }.into());
            }
            let error = estimate.error(state).unwrap_or(f64::NAN);
            [triple[0], triple[2]] = match estimate.has_mean(state) {
                true => [mean, error],
                false => [f64::NAN; 2],
            };
            triple[1] = estimate.sd(state);
        }
        let (probabilities, covariances) = cells[block.extras..].split_at_mut(self.regimes.len());
        for (cell, &(state, value)) in probabilities.iter_mut().zip(&self.regimes) {
            *cell = estimate
                .probabilities(state)
                .get(value)
                .copied()
                .unwrap_or(f64::NAN);
        }
        for (cell, &(first, second)) in covariances.iter_mut().zip(&self.pairs) {
            *cell = match estimate.is_diffuse(first) || estimate.is_diffuse(second) {
                true => f64::NAN,
                false => estimate.covariance()[first * count + second],
            };
        }
        Ok(())
    }

    /// Fills what [`fill_moments`](Self::fill_moments) could not. `absent` hears of each cell whose value
    /// does not exist, unless a diffuse start or a lag from before the first row is the cause.
    pub(super) fn fill_queries(
        &self,
        block: Block,
        belief: &dyn Belief,
        row: &Row<'_>,
        functions: &mut [Function],
        cells: &mut [f64],
        absent: &mut Vec<Absence>,
    ) -> Result<(), Fault> {
        let estimate = belief.estimate();
        for (cell, &(state, value)) in (block.extras..).zip(&self.regimes) {
            if cells[cell].is_nan() {
                let probability = belief.expectation(&mut |states, out| {
                    let is_value = states
                        .coordinate(state)
                        .iter()
                        .map(|&it| f64::from(it == value as f64));
                    out.iter_mut().zip(is_value).for_each(|(out, it)| *out = it);
                });
                cells[cell] = self.accept(cell, probability, Cause::OutOfReach, absent)?;
            }
        }
        for state in 0..self.states {
            for (cell, &probability) in (self.quantiles_of(block, state)..).zip(&self.quantiles) {
                cells[cell] = match estimate.is_diffuse(state) {
                    true => f64::NAN,
                    false => self.accept(
                        cell,
                        belief.quantile(state, probability),
                        Cause::DoesNotExist,
                        absent,
                    )?,
                };
            }
        }
        for (cell, function) in (self.expectations_of(block)..).zip(functions) {
            if estimate.has_diffuse() && reads_diffuse(function, row, estimate) {
                cells[cell] = f64::NAN;
                continue;
            }
            let answer = belief.expectation(&mut |states, out| function.evaluate(row, states, out));
            let lacks_lag = || {
                row.inputs()[self.recorded_inputs..]
                    .iter()
                    .any(|lag| lag.is_nan())
            };
            cells[cell] = match answer {
                Ok(value) if value.is_finite() => value,
                _ if estimate.has_diffuse() || lacks_lag() => f64::NAN,
                answer => self.accept(cell, answer, Cause::DoesNotExist, absent)?,
            };
        }
        Ok(())
    }

    /// The value of a cell, which is empty, for `cause`, if the belief says that there is none.
    pub(super) fn accept(
        &self,
        cell: usize,
        answer: state_space::Result<f64>,
        cause: Cause,
        absent: &mut Vec<Absence>,
    ) -> Result<f64, Fault> {
        let quantity = "the value";
        let error = match answer {
            Ok(value) if value.is_finite() => return Ok(value),
            Ok(_) => ErrorKind::NotFinite { quantity }.into(),
            Err(error) if matches!(error.kind(), ErrorKind::DoesNotExist { .. }) => {
                absent.push((cell, cause));
                return Ok(f64::NAN);
            }
            Err(error) => error,
        };
        Err(Fault::in_output(&self.cells[cell], error))
    }

    fn add(&mut self, name: String, role: Role) {
        self.cells.push(name);
        self.roles.push(role);
    }

    fn add_quantiles(&mut self, stem: &str) {
        for index in 0..self.quantiles.len() {
            self.add(
                format!("{stem}_q{}", self.quantiles[index]),
                Role::Quantile(index),
            );
        }
    }

    fn name_moments(&mut self, states: &[String], suffix: &str) -> usize {
        let start = self.width();
        for state in states {
            for (part, role) in [
                ("mean", Role::Mean),
                ("sd", Role::Sd),
                ("error", Role::Error),
            ] {
                self.add(format!("{state}{suffix}_{part}"), role);
            }
        }
        start
    }

    fn name_extras(
        &mut self,
        block: Block,
        states: &[String],
        options: &RunOptions,
        suffix: &str,
    ) -> usize {
        let start = self.width();
        for (state, value) in self.regimes.clone() {
            self.add(format!("{}{suffix}_p{value}", states[state]), Role::Average);
        }
        for (first, second) in self.pairs.clone() {
            let role = Role::Covariance(block.moments + 3 * first, block.moments + 3 * second);
            self.add(
                format!("cov_{}_{}{suffix}", states[first], states[second]),
                role,
            );
        }
        for state in states {
            self.add_quantiles(&format!("{state}{suffix}"));
        }
        for (name, _) in &options.expectations {
            self.add(format!("{name}{suffix}"), Role::Average);
        }
        start
    }

    fn name_predictions(&mut self, observations: &[String], options: &RunOptions) -> usize {
        let start = self.width();
        for name in observations {
            if options.forecast.is_some() {
                self.add(format!("{name}_forecast_mean"), Role::Mean);
                self.add(format!("{name}_forecast_sd"), Role::Sd);
                self.add_quantiles(&format!("{name}_forecast"));
            }
            if options.residuals {
                self.add(format!("{name}_residual"), Role::Residual);
            }
        }
        start
    }
}

/// Whether a formula changes with a state that is still diffuse.
fn reads_diffuse(function: &mut Function, row: &Row<'_>, estimate: &Estimate) -> bool {
    // Values far to both sides, and unlike each other, so that neither a threshold nor a sum hides them.
    const SHIFTS: [f64; 3] = [0.37, 1e6, -1e6];
    let values = estimate
        .mean()
        .iter()
        .enumerate()
        .flat_map(|(state, &mean)| {
            SHIFTS.map(|shift| {
                if estimate.is_diffuse(state) {
                    shift * (2.0 + state as f64).sqrt()
                } else {
                    mean
                }
            })
        });
    let (values, mut found): (Vec<f64>, _) = (values.collect(), [0.0; SHIFTS.len()]);
    function.evaluate(
        row,
        state_space::States::new(&values, SHIFTS.len()),
        &mut found,
    );
    found.iter().any(|&value| value != found[0])
}
