//! A row's observations, as affine readings with independent normal noises.

use formula::Expr;
use kalman_core::{Innovation, exact};
use state_space::{EntryId, ErrorKind, Form, Law, Result, Row, Stage};

use super::polynomial::StatePolynomial;
use super::start::square_root;
use crate::model::Diffusion;

const NOISY: ErrorKind = ErrorKind::Unsupported {
    requirement: "normal noise in every sensor",
};

/// `value` = `slopes` · x + noise of this `variance`.
pub(super) struct Reading<'a> {
    pub slopes: &'a [f64],
    pub value: f64,
    pub variance: f64,
}

impl Reading<'_> {
    /// Whether the reading says anything, given its prediction and that prediction's whole variance.
    /// A reading without noise of what is known already must agree with it.
    #[inline]
    pub(crate) fn is_news(&self, predicted: f64, variance: f64) -> Result<bool, ErrorKind> {
        let size = predicted.abs() + self.value.abs();
        // The terms that cancelled in the variance were no larger than the mean's, or were cleared.
        Ok(self.variance > 0.0
            || exact::judge(self.value - predicted, variance.sqrt(), size, size)?)
    }
}

/// The log-density of a normal law at this `value` from its mean.
#[inline]
pub(super) fn log_normal(value: f64, variance: f64) -> f64 {
    Innovation { value, variance }.log_density()
}

#[derive(Clone, Debug)]
struct Sensor {
    id: EntryId,
    means: Vec<StatePolynomial>,
    /// The sd, or the whole covariance.
    spreads: Vec<StatePolynomial>,
    /// For each target: its slopes, its intercept, and its row of the covariance.
    table: Vec<f64>,
    means_vary: bool,
    spreads_vary: bool,
}

/// Every observation entry of a model.
#[derive(Clone, Debug)]
pub(super) struct Sensors {
    sensors: Vec<Sensor>,
    /// The states that a reading's slopes refer to.
    states: Vec<usize>,
    scratch: Vec<f64>,
}

impl Sensors {
    /// Fails unless each entry is affine with normal noise. Slopes refer to all of the model's states.
    pub(crate) fn new(model: &Diffusion) -> Result<Self> {
        let entries = model.layout().entries_with_ids(Stage::Observation);
        let sensors = entries.map(|(id, _)| Sensor::new(model, id).map_err(model.blame(id)));
        let unfilled = Self {
            sensors: sensors.collect::<Result<_>>()?,
            states: Vec::new(),
            scratch: Vec::new(),
        };
        unfilled.with_states(model, (0..model.layout().states().len()).collect())
    }

    /// Lets slopes refer to these states only, which must include all that the sensors feel.
    pub(crate) fn with_states(mut self, model: &Diffusion, states: Vec<usize>) -> Result<Self> {
        for sensor in &mut self.sensors {
            let blame = model.blame(sensor.id);
            sensor.fill_constants(model, &states).map_err(blame)?;
        }
        Ok(Self { states, ..self })
    }

    pub(crate) fn feels(&self, state: usize) -> bool {
        let mut means = self.sensors.iter().flat_map(|sensor| &sensor.means);
        means.any(|mean| mean.states.contains(&state))
    }

    /// Shows `absorb` each reading of the row, and adds up the log-densities that it returns.
    #[inline]
    pub(crate) fn read(
        &mut self,
        model: &Diffusion,
        row: &Row<'_>,
        mut absorb: impl FnMut(Reading<'_>) -> Result<f64, ErrorKind>,
    ) -> Result<f64> {
        let (n, mut total) = (self.states.len(), 0.0);
        for sensor in &mut self.sensors {
            let (entry, blame) = (model.layout().entry(sensor.id), model.blame(sensor.id));
            if !entry.is_observed(row) {
                continue;
            }
            sensor.refresh(model, &self.states, row).map_err(&blame)?;
            let scale = if entry.is_increment() { row.dt() } else { 1.0 };
            let (targets, table) = (entry.targets(), &mut self.scratch);
            let width = n + 1 + targets.len();
            table.clear();
            table.extend(sensor.table.iter().map(|value| value * scale));
            for (i, &target) in targets.iter().enumerate() {
                let Some(value) = row.observations()[target] else {
                    continue;
                };
                let (own, later) = table[i * width..].split_at_mut(width);
                own[n] -= value;
                let variance = own[n + 1 + i];
                // What this noise explains of the later ones is taken out of them.
                for other in later.chunks_exact_mut(width) {
                    let share = other[n + 1 + i] / variance;
                    (other.iter_mut().zip(&*own)).for_each(|(it, own)| *it -= share * own);
                }
                let reading = Reading {
                    slopes: &own[..n],
                    value: -own[n],
                    variance,
                };
                total += absorb(reading).map_err(&blame)?;
            }
        }
        Ok(total)
    }
}

impl Sensor {
    fn new(model: &Diffusion, id: EntryId) -> Result<Self, ErrorKind> {
        let entry = model.layout().entry(id);
        if !matches!(entry.form(), Form::Draw(Law::Normal) | Form::JointNormal) {
            return Err(NOISY);
        }
        let read = |formulas: &[Expr], degree, reason| -> Result<Vec<_>, _> {
            let each = |formula| StatePolynomial::new(model, formula, degree, reason);
            formulas.iter().map(each).collect()
        };
        let (means, spreads) = model.arguments(id).split_at(entry.targets().len());
        let means = read(means, 1, "a sensor must be affine in the states")?;
        let spreads = read(spreads, 0, "a sensor's noise must not depend on the state")?;
        Ok(Self {
            id,
            means_vary: means.iter().any(|mean| mean.varies_by_row),
            spreads_vary: spreads.iter().any(|spread| spread.varies_by_row),
            means,
            spreads,
            table: Vec::new(),
        })
    }

    fn fill_constants(&mut self, model: &Diffusion, states: &[usize]) -> Result<(), ErrorKind> {
        let (count, any_row) = (self.means.len(), Row::new(0, &[]));
        self.table = vec![0.0; count * (states.len() + 1 + count)];
        if !self.means_vary {
            self.fill_means(model, states, &any_row)?;
        }
        if !self.spreads_vary {
            self.fill_spreads(model, states.len(), &any_row)?;
            (self.table[states.len() + 1] > 0.0)
                .then_some(())
                .ok_or(NOISY)?;
        }
        Ok(())
    }

    #[inline]
    fn refresh(
        &mut self,
        model: &Diffusion,
        states: &[usize],
        row: &Row<'_>,
    ) -> Result<(), ErrorKind> {
        if self.means_vary {
            self.fill_means(model, states, row)?;
        }
        if self.spreads_vary {
            self.fill_spreads(model, states.len(), row)?;
        }
        Ok(())
    }

    fn fill_means(
        &mut self,
        model: &Diffusion,
        states: &[usize],
        row: &Row<'_>,
    ) -> Result<(), ErrorKind> {
        let (n, count) = (states.len(), self.means.len());
        for (mean, line) in (self.means.iter()).zip(self.table.chunks_exact_mut(n + 1 + count)) {
            line[..=n].fill(0.0);
            mean.visit_terms(model, row, &|_| 0.0, |factors, value| {
                let place = states.iter().position(|state| factors.contains(state));
                line[place.unwrap_or(n)] = value;
            })?;
        }
        Ok(())
    }

    fn fill_spreads(
        &mut self,
        model: &Diffusion,
        n: usize,
        row: &Row<'_>,
    ) -> Result<(), ErrorKind> {
        if model.layout().entry(self.id).form() != Form::JointNormal {
            let sd = self.spreads[0].value(model, row)?;
            self.table[n + 1] = Law::Normal.with(&[0.0, sd])?.variance();
            return Ok(());
        }
        let count = self.means.len();
        let covariance = self.spreads.iter().map(|spread| spread.value(model, row));
        let covariance: Vec<_> = covariance.collect::<Result<_, _>>()?;
        if square_root(&covariance, count, "the covariance")?
            .pivots
            .len()
            < count
        {
            return Err(NOISY);
        }
        let lines = self.table.chunks_exact_mut(n + 1 + count);
        for (line, own) in lines.zip(covariance.chunks_exact(count)) {
            line[n + 1..].copy_from_slice(own);
        }
        Ok(())
    }
}
