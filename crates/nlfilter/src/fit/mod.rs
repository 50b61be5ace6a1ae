//! Maximum likelihood for a model's free parameters.

mod axis;
mod derivatives;
mod likelihood;
mod newton;
mod uncertainty;

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use model_file::ModelFile;
use rayon::prelude::*;
use serde::{Serialize, Serializer};

use crate::methods::{self, Choice, Chosen, Outputs};
use crate::observer::Muted;
use crate::table::{Dataset, Reader, Rows, Schema, Table, quote};
use crate::text::{significant, write_aligned};
use crate::{BySeries, Error, Observer, Result};
use axis::Axis;
use likelihood::Likelihood;

/// The most free parameters: the cost of a step grows with their square.
pub const MAX_FREE_PARAMETERS: usize = 100;

/// The parameters that make the data most likely. It displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fit {
    /// The method that gave the likelihood.
    pub method: &'static str,
    /// The log-likelihood at the estimates.
    #[serde(rename = "loglik")]
    pub log_likelihood: f64,
    /// Akaike's information criterion: lower is better.
    pub aic: f64,
    /// Whether the search ended at a maximum.
    pub converged: bool,
    /// The free parameters, in the model's order.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<FittedParameter>,
    /// Reasons to trust the fit less.
    pub warnings: Vec<String>,
}

/// The estimate of one parameter.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FittedParameter {
    /// Its name in the model.
    #[serde(skip)]
    pub name: String,
    /// Its most likely value.
    pub value: f64,
    /// From the Hessian. There is none on a bound, or where the data do not determine the value.
    pub standard_error: Option<f64>,
}

impl Fit {
    /// `model` with the fitted values.
    pub fn apply_to(&self, model: &ModelFile) -> Result<ModelFile> {
        let values = self.parameters.iter().map(|it| (&it.name, it.value));
        Ok(model.with_values(values)?)
    }
}

/// Climbs from the model's values to a maximum of the likelihood, for each series of `table`.
pub fn fit(
    model: &ModelFile,
    table: Table,
    method: &Choice,
    observer: &dyn Observer,
) -> Result<BySeries<Fit>> {
    let axes: Vec<Axis> = model.parameters().iter().filter_map(Axis::of).collect();
    if !(1..=MAX_FREE_PARAMETERS).contains(&axes.len()) {
        return Err(Error::FreeParameters { count: axes.len() });
    }
    // A value on its bound may make the model simpler than it is anywhere else.
    let model = model.with_values(axes.iter().map(|axis| (&axis.name, axis.value(axis.start))))?;
    let chosen = choose(&model, method)?;
    let mut dataset = Dataset::read(Reader::open(table, Schema::of(&model))?, observer)?;
    let faults = dataset.take_faults();
    let (done, total) = (AtomicUsize::new(0), faults.len());
    let fit_series = |(series, fault): (usize, Result<()>)| {
        let rows = fault.and_then(|()| Rows::new(&model, &dataset, series));
        let watcher = if total == 1 {
            observer
        } else {
            &Muted(observer)
        };
        let outcome = rows.and_then(|rows| fit_one(&model, &chosen, &axes, &rows, watcher));
        let done = 1 + done.fetch_add(1, Ordering::Relaxed);
        let share = done as f64 / total as f64;
        observer.progress(Some(share), &format_args!("{done} of {total} series"));
        (dataset.groups[series].name.clone(), outcome)
    };
    let outcomes: Vec<_> = faults.into_par_iter().enumerate().map(fit_series).collect();
    let fits = BySeries::collect(outcomes, observer)?;
    for (name, fit) in fits.iter() {
        let series = name.map_or(String::new(), |name| format!("series {}: ", quote(name)));
        (fit.warnings.iter()).for_each(|text| observer.warning(&format_args!("{series}{text}")));
    }
    Ok(fits)
}

fn choose(model: &ModelFile, method: &Choice) -> Result<Chosen> {
    let chosen = method.resolve(model, Outputs::default())?;
    if chosen.method.about().is_deterministic {
        return Ok(chosen);
    }
    let able = methods::all().filter(|it| it.about().is_deterministic && it.check(model).is_ok());
    Err(Error::LacksOutput {
        method: chosen.name(),
        output: "the likelihood without random noise that fitting needs",
        alternatives: able.map(|method| method.about().name).collect(),
    })
}

fn fit_one(
    model: &ModelFile,
    chosen: &Chosen,
    axes: &[Axis],
    rows: &Rows<'_>,
    observer: &dyn Observer,
) -> Result<Fit> {
    let likelihood = Likelihood::new(model, chosen, axes, rows)?;
    let summit = newton::climb(&likelihood, observer)?;
    let mut warnings = Vec::new();
    let (parameters, curves_down) = uncertainty::assess(&likelihood, &summit, &mut warnings);
    let converged = summit.has_converged && curves_down;
    if !converged {
        let advice = "the fit did not converge: try other starting values, or bounds";
        warnings.insert(0, advice.into());
        warnings.extend(likelihood.edges(&summit.point));
    }
    let values: Vec<f64> = parameters.iter().map(|it| it.value).collect();
    let last = likelihood.filter(&values)?;
    warnings.extend(last.warning);
    Ok(Fit {
        method: chosen.name(),
        log_likelihood: last.total,
        aic: 2.0 * (axes.len() as f64 - last.total),
        converged,
        parameters,
        warnings,
    })
}

fn by_name<S: Serializer>(parameters: &[FittedParameter], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(parameters.iter().map(|it| (&it.name, it)))
}

impl fmt::Display for Fit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = vec![
            ["parameter", "value", "standard error"]
                .map(String::from)
                .to_vec(),
        ];
        for parameter in &self.parameters {
            let error = parameter.standard_error;
            let error = error.map_or("none".into(), |error| significant(error, 4));
            rows.push(vec![
                parameter.name.clone(),
                significant(parameter.value, 6),
                error,
            ]);
        }
        write_aligned(formatter, &rows, 1..3)?;
        writeln!(formatter, "\nmethod          {}", self.method)?;
        writeln!(formatter, "log-likelihood  {:.6}", self.log_likelihood)?;
        writeln!(formatter, "AIC             {:.6}", self.aic)
    }
}
