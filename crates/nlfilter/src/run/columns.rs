//! The columns of the output, and how a belief fills them.

use std::collections::HashSet;

use model_file::{Function, ModelFile};
use state_space::{Belief, ErrorKind, Estimate, Model, Row};

use super::RunOptions;
use super::pass::Fault;
use crate::{Error, Result};

/// Where one belief's cells go: mean, sd and error for each state, and later the extras.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Block {
    pub moments: usize,
    extras: usize,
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
}

/// A row of output is its keys, then one cell for each other name. NaN is an empty cell.
pub(super) struct Columns {
    keys: Vec<String>,
    cells: Vec<String>,
    pub filtered: Block,
    pub smoothed: Block,
    pub log_likelihood: usize,
    pub predictions: usize,
    /// The cells that predict one observation: its forecast's, then its residual.
    pub forecast_width: usize,
    prediction_width: usize,
    pairs: Vec<(usize, usize)>,
    quantiles: Vec<f64>,
    pub functions: Vec<Function>,
}

impl Columns {
    pub(crate) fn new(model: &ModelFile, options: &RunOptions, by: Option<&str>) -> Result<Self> {
        let states = model.layout().states();
        let paired = if options.covariance { states.len() } else { 0 };
        let pairs = (0..paired).flat_map(|first| (first + 1..paired).map(move |to| (first, to)));
        let functions = (options.expectations.iter()).map(|(_, formula)| model.function(formula));
        let keys = by.into_iter().chain([model.time_column().unwrap_or("k")]);
        let forecast_width = options.forecast.map_or(0, |_| 2 + options.quantiles.len());
        let mut columns = Self {
            keys: keys.map(String::from).collect(),
            cells: Vec::new(),
            filtered: Block::default(),
            smoothed: Block::default(),
            log_likelihood: 0,
            predictions: 0,
            forecast_width,
            prediction_width: forecast_width + usize::from(options.residuals),
            pairs: pairs.collect(),
            quantiles: options.quantiles.clone(),
            functions: functions.collect::<Result<_, _>>()?,
        };
        columns.filtered.moments = columns.name_moments(states, "");
        if options.smooth {
            columns.smoothed.moments = columns.name_moments(states, "_smooth");
        }
        columns.log_likelihood = columns.cells.len();
        columns.cells.push("loglik".into());
        columns.filtered.extras = columns.name_extras(states, options, "");
        if options.smooth {
            columns.smoothed.extras = columns.name_extras(states, options, "_smooth");
        }
        columns.predictions = columns.name_predictions(model.layout().observations(), options);
        let mut seen = HashSet::new();
        let repeated = columns
            .keys()
            .chain(columns.cells())
            .find(|name| !seen.insert(*name));
        match repeated.map(String::from) {
            Some(name) => Err(Error::RepeatedOutput { name }),
            None => Ok(columns),
        }
    }

    /// The series' column, if there is one, and the time's.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().map(String::as_str)
    }

    /// The names after the keys.
    pub(crate) fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str)
    }

    pub(crate) fn cell_name(&self, cell: usize) -> &str {
        &self.cells[cell]
    }

    /// The number of cells after the keys.
    pub(crate) fn width(&self) -> usize {
        self.cells.len()
    }

    /// The first of the cells that predict an observation.
    pub(crate) fn predictions_of(&self, observation: usize) -> usize {
        self.predictions + observation * self.prediction_width
    }

    /// Whether some column asks more of a belief than its estimate.
    pub(crate) fn needs_belief(&self) -> bool {
        !(self.quantiles.is_empty() && self.functions.is_empty())
    }

    /// Fills the cells that an estimate holds. A method that lets NaN through fails here.
    #[inline]
    pub(crate) fn fill_moments(
        &self,
        block: Block,
        estimate: &Estimate,
        cells: &mut [f64],
    ) -> Result<(), Fault> {
        let count = estimate.mean().len();
        let triples = cells[block.moments..].chunks_exact_mut(3);
        for (state, (triple, &mean)) in triples.zip(estimate.mean()).enumerate() {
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
        for (cell, &(first, second)) in cells[block.extras..].iter_mut().zip(&self.pairs) {
            *cell = estimate.covariance()[first * count + second];
        }
        Ok(())
    }

    /// Fills the quantiles and expectations. `absent` hears of each cell whose value does not exist.
    pub(crate) fn fill_queries(
        &self,
        block: Block,
        belief: &dyn Belief,
        row: &Row<'_>,
        functions: &mut [Function],
        cells: &mut [f64],
        absent: &mut Vec<Absence>,
    ) -> Result<(), Fault> {
        let mut cell = block.extras + self.pairs.len();
        let mut put = |answer: state_space::Result<f64>| {
            cells[cell] = self.accept(cell, answer, Cause::DoesNotExist, absent)?;
            cell += 1;
            Ok::<(), Fault>(())
        };
        for state in 0..belief.estimate().mean().len() {
            for &probability in &self.quantiles {
                put(belief.quantile(state, probability))?;
            }
        }
        for function in functions {
            put(belief.expectation(&mut |states, out| function.evaluate(row, states, out)))?;
        }
        Ok(())
    }

    /// The value of a cell, which is empty, for `cause`, if the belief says that there is none.
    pub(crate) fn accept(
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

    fn name_moments(&mut self, states: &[String], twin: &str) -> usize {
        let start = self.cells.len();
        for state in states {
            (self.cells)
                .extend(["mean", "sd", "error"].map(|part| format!("{state}{twin}_{part}")));
        }
        start
    }

    fn name_extras(&mut self, states: &[String], options: &RunOptions, twin: &str) -> usize {
        let start = self.cells.len();
        for &(first, second) in &self.pairs {
            (self.cells).push(format!("cov_{}_{}{twin}", states[first], states[second]));
        }
        for state in states {
            (self.cells).extend(self.quantiles.iter().map(|p| format!("{state}{twin}_q{p}")));
        }
        let expectations = options.expectations.iter();
        (self.cells).extend(expectations.map(|(name, _)| format!("{name}{twin}")));
        start
    }

    fn name_predictions(&mut self, observations: &[String], options: &RunOptions) -> usize {
        let start = self.cells.len();
        for name in observations {
            if options.forecast.is_some() {
                (self.cells).extend(["mean", "sd"].map(|part| format!("{name}_forecast_{part}")));
                (self.cells).extend(
                    self.quantiles
                        .iter()
                        .map(|p| format!("{name}_forecast_q{p}")),
                );
            }
            if options.residuals {
                self.cells.push(format!("{name}_residual"));
            }
        }
        start
    }
}
