//! The likelihood of one series, as a function of the free parameters.

use model_file::ModelFile;
use state_space::{ErrorKind, Estimate};

use super::axis::Axis;
use super::derivatives::moved;
use crate::Result;
use crate::methods::Chosen;
use crate::table::Rows;
use crate::text::significant;

/// One pass of the filter.
pub(super) struct Evaluation {
    pub total: f64,
    pub warning: Option<String>,
    /// Each row's part of the total.
    pub terms: Vec<f64>,
    /// The largest error of a mean, in sds.
    error: f64,
}

pub(super) struct Likelihood<'a> {
    pub axes: &'a [Axis],
    /// The cost at the start.
    pub first_cost: f64,
    model: &'a ModelFile,
    chosen: &'a Chosen,
    rows: &'a Rows<'a>,
    /// How rough the method's own error may make the cost.
    roughness: f64,
}

impl<'a> Likelihood<'a> {
    /// Fails if the filter does at the starting values.
    pub(crate) fn new(
        model: &'a ModelFile,
        chosen: &'a Chosen,
        axes: &'a [Axis],
        rows: &'a Rows<'a>,
    ) -> Result<Self> {
        let mut likelihood = Self {
            axes,
            first_cost: 0.0,
            model,
            chosen,
            rows,
            roughness: 0.0,
        };
        let first = likelihood.filter(&likelihood.values(&likelihood.start()))?;
        likelihood.first_cost = -first.total;
        // An approximation's error is large but smooth. An exact method's changes as it adapts.
        if chosen.method.about().is_exact && first.warning.is_none() {
            likelihood.roughness = 0.1 * first.error;
        }
        Ok(likelihood)
    }

    pub(crate) fn start(&self) -> Vec<f64> {
        self.axes.iter().map(|axis| axis.start).collect()
    }

    pub(crate) fn values(&self, point: &[f64]) -> Vec<f64> {
        let along = self.axes.iter().zip(point);
        along
            .map(|(axis, &position)| axis.value(position))
            .collect()
    }

    /// The change in a cost of this size that could be no more than numerical error.
    pub(crate) fn noise(&self, cost: f64) -> f64 {
        (self.roughness.clamp(1e-9, 1e-5)).max(32.0 * f64::EPSILON * cost.abs())
    }

    /// Minus the log-likelihood, which is infinite where the model or the filter fails.
    pub(crate) fn cost(&self, point: &[f64]) -> f64 {
        let evaluation = self.filter(&self.values(point));
        evaluation.map_or(f64::INFINITY, |evaluation| -evaluation.total)
    }

    /// Describes each place right beside `point` where the model or the filter fails.
    pub(crate) fn edges(&self, point: &[f64]) -> impl Iterator<Item = String> {
        let sides = |axis| [(axis, -1.0, "below", "min"), (axis, 1.0, "above", "max")];
        (0..point.len()).flat_map(sides).filter_map(move |(index, sign, side, bound)| {
            let axis = &self.axes[index];
            let step = 1e-6 * axis.start.abs().max(point[index].abs()).max(1e-6);
            let (name, value) = (&axis.name, significant(axis.value(point[index]), 4));
            self.cost(&moved(point, &[(index, sign * step)])).is_infinite().then(|| format!(
                "the model fails just {side} `{name}` = {value}: if that is its limit, give it a `{bound}`"
            ))
        })
    }

    pub(crate) fn filter(&self, values: &[f64]) -> Result<Evaluation> {
        let named = self
            .axes
            .iter()
            .map(|axis| &axis.name)
            .zip(values.iter().copied());
        let model = self.model.with_values(named)?;
        let mut engine = self.chosen.start(&model, false)?;
        let mut evaluation = Evaluation {
            total: 0.0,
            warning: None,
            terms: Vec::with_capacity(self.rows.series.len()),
            error: 0.0,
        };
        // Kahan's sum: differences of totals are the derivatives, so their rounding matters.
        let mut lost = 0.0;
        for (position, row) in self.rows.series.rows().enumerate() {
            let fail = |error| self.rows.place(position).failure(&model, error);
            let estimate = engine.filter().step(&row).map_err(fail)?;
            let term = estimate.log_likelihood() - lost;
            let total = evaluation.total + term;
            if !total.is_finite() {
                let quantity = "the log-likelihood";
                return Err(fail(ErrorKind::NotFinite { quantity }.into()).into());
            }
            (lost, evaluation.total) = (total - evaluation.total - term, total);
            evaluation.terms.push(estimate.log_likelihood());
            evaluation.error = evaluation.error.max(relative_error(estimate));
            if let Some(warning) = estimate.warning() {
                let describe = || format!("{}: {warning}", self.rows.place(position));
                evaluation.warning.get_or_insert_with(describe);
            }
        }
        Ok(evaluation)
    }
}

fn relative_error(estimate: &Estimate) -> f64 {
    let states = 0..estimate.mean().len();
    let errors = states.filter_map(|state| Some(estimate.error(state)? / estimate.sd(state)));
    errors.filter(|error| error.is_finite()).fold(0.0, f64::max)
}
