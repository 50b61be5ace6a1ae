//! A model's observations as sites, and their likelihoods as functions of one signal.

mod profile;
mod tilted;

use std::fmt;
use std::sync::Arc;

use kalman_core::dense::is_finite;
use numerics::normal::LN_SQRT_2PI;
use state_space::{
    Entry, EntryId, ErrorKind, Evaluator, Form, Layout, Likelihood, Model, Result, Row, Stage,
    States,
};

use crate::dynamics::{is_linear_gaussian, read_entry};
use crate::matrix::Cholesky;
use crate::site::{Factor, Site};
pub(crate) use profile::Profile;
pub(crate) use tilted::{Cavity, Quadrature};

/// The cost of a call to the model, and of each point in it, in roughly nanoseconds.
const CALL_COST: u64 = 200;
const POINT_COST: u64 = 12;

const NEEDS_NOISE: ErrorKind = ErrorKind::Unsupported {
    requirement: "some noise in every reading",
};

/// A model, with the scratch space for its observations.
#[derive(Clone)]
pub(crate) struct Sensors<'m> {
    pub model: Arc<dyn Model + 'm>,
    /// The work done so far, in roughly nanoseconds.
    pub work: u64,
    evaluator: Evaluator,
    likelihood: Likelihood,
    /// A batch of states, which is all zeros between uses.
    states: Vec<f64>,
}

impl fmt::Debug for Sensors<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Sensors").finish_non_exhaustive()
    }
}

fn is_gaussian(entry: &Entry) -> bool {
    is_linear_gaussian(entry) && !entry.takes_censored_readings()
}

impl<'m> Sensors<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Result<Self> {
        let layout = model.layout();
        for (id, entry) in layout.entries_with_ids(Stage::Observation) {
            if entry.form() == Form::Exact {
                return Err(layout.error_in(id, NEEDS_NOISE));
            }
            if !is_gaussian(entry) && layout.signal_count(id) > 1 {
                let requirement = "each reading to depend on one weighted sum of the states";
                return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
            }
        }
        Ok(Self {
            model,
            work: 0,
            evaluator: Evaluator::default(),
            likelihood: Likelihood::default(),
            states: Vec::new(),
        })
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.model.layout()
    }

    /// The sites of a row. The factors of those that are not Gaussian start flat.
    pub(crate) fn sites(&mut self, row: &Row<'_>) -> Result<Vec<Site>> {
        let (model, evaluator) = (&*self.model, &mut self.evaluator);
        let (layout, mut sites) = (model.layout(), Vec::new());
        evaluator.prepare(model, Stage::Observation, row);
        for (id, entry) in layout.entries_with_ids(Stage::Observation) {
            if !entry.is_observed(row) {
                continue;
            }
            if is_gaussian(entry) {
                sites.extend(gaussian_sites(model, evaluator, id, row)?);
                continue;
            }
            let mut weights = Vec::new();
            evaluator.signals(model, id, row, &mut weights);
            weights.resize(layout.states().len(), 0.0);
            if !is_finite(&weights) {
                let quantity = "the weight of a state";
                return Err(layout.error_in(id, ErrorKind::NotFinite { quantity }));
            }
            sites.push(Site::new(Some(id), weights, Factor::default()));
        }
        sites.shrink_to_fit();
        Ok(sites)
    }

    /// The likelihood of one entry at one row, as a function of the signal with these weights.
    pub(crate) fn along<'a>(
        &'a mut self,
        entry: EntryId,
        row: Row<'a>,
        weights: &[f64],
    ) -> Signal<'a, 'm> {
        (self.evaluator).prepare(&*self.model, Stage::Observation, &row);
        let sizes = weights.iter().copied().enumerate();
        let (state, weight) =
            (sizes.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))).unwrap_or_default();
        Signal {
            sensors: self,
            entry,
            row,
            state,
            scale: if weight == 0.0 { 0.0 } else { weight.recip() },
        }
    }
}

/// The exact sites of a normal entry: its observed targets, whitened.
fn gaussian_sites(
    model: &dyn Model,
    evaluator: &mut Evaluator,
    id: EntryId,
    row: &Row<'_>,
) -> Result<Vec<Site>> {
    let (layout, mut means) = (model.layout(), Vec::new());
    let (targets, width) = (layout.entry(id).targets(), layout.states().len() + 1);
    let covariance = read_entry(model, evaluator, (id, row), &mut means)?;
    let (mut seen, mut rows) = (Vec::new(), Vec::new());
    for (place, &target) in targets.iter().enumerate() {
        if let Some(value) = row.observations()[target] {
            seen.push(place);
            rows.push(value - means[place * width]);
            rows.extend_from_slice(&means[place * width..][1..width]);
        }
    }
    let pairs = seen.iter().flat_map(|i| seen.iter().map(move |j| (i, j)));
    let noise: Vec<f64> = pairs
        .map(|(i, j)| covariance[i * targets.len() + j])
        .collect();
    let noise = Cholesky::new(&noise, seen.len()).filter(|noise| noise.rank() == seen.len());
    let noise = noise.ok_or_else(|| layout.error_in(id, NEEDS_NOISE))?;
    let log_scale = -LN_SQRT_2PI - noise.half_log_determinant() / seen.len() as f64;
    let site = |row: &[f64]| {
        let factor = Factor {
            anchor: row[0],
            log_scale,
            precision: 1.0,
            ..Factor::default()
        };
        Site::new(None, row[1..].to_vec(), factor)
    };
    Ok(noise.whiten(&rows).chunks(width).map(site).collect())
}

/// One reading's likelihood. It is evaluated along the state with the largest weight.
pub(crate) struct Signal<'a, 'm> {
    sensors: &'a mut Sensors<'m>,
    entry: EntryId,
    row: Row<'a>,
    state: usize,
    scale: f64,
}

impl Signal<'_, '_> {
    /// The log-likelihood at each signal, with −∞ where it is undefined.
    pub(crate) fn log_likelihood(&mut self, signals: &[f64], out: &mut [f64]) {
        self.raw_log_likelihood(signals, out);
        for value in out {
            *value = value.max(f64::NEG_INFINITY);
        }
    }

    pub(crate) fn log_likelihoods(&mut self, signals: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; signals.len()];
        self.log_likelihood(signals, &mut values);
        values
    }

    /// Why the likelihood is zero or undefined at `signal`.
    #[cold]
    pub(crate) fn failure_at(&mut self, signal: f64) -> state_space::Error {
        let (entry, row) = (self.entry, self.row);
        let model = &*self.sensors.model;
        let mut state = vec![0.0; model.layout().states().len()];
        state[self.state] = signal * self.scale;
        let outcome = (self.sensors.evaluator).check_arguments(model, entry, &row, &state);
        (outcome.err()).unwrap_or_else(|| self.error(ErrorKind::ImpossibleObservation))
    }

    fn error(&self, kind: ErrorKind) -> state_space::Error {
        let error = self.sensors.layout().error_in(self.entry, kind);
        error.at_row(self.row.index())
    }

    fn raw_log_likelihood(&mut self, signals: &[f64], out: &mut [f64]) {
        let (entry, row) = (self.entry, self.row);
        out.fill(0.0);
        self.evaluate(signals, |model, evaluator, likelihood, states| {
            likelihood.add_entry(model, evaluator, entry, &row, states, out);
        });
    }

    fn evaluate<T>(
        &mut self,
        signals: &[f64],
        function: impl FnOnce(&dyn Model, &mut Evaluator, &mut Likelihood, States<'_>) -> T,
    ) -> T {
        let Sensors {
            model,
            work,
            evaluator,
            likelihood,
            states,
        } = &mut *self.sensors;
        let (len, n) = (signals.len(), model.layout().states().len());
        *work += CALL_COST + POINT_COST * len as u64;
        if states.len() < n * len {
            states.resize(n * len, 0.0);
        }
        let column = self.state * len..(self.state + 1) * len;
        for (state, signal) in states[column.clone()].iter_mut().zip(signals) {
            *state = signal * self.scale;
        }
        let outcome = function(
            &**model,
            evaluator,
            likelihood,
            States::new(&states[..n * len], len),
        );
        states[column].fill(0.0);
        outcome
    }
}
