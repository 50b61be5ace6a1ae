//! What a fit tells.

use std::fmt;

use model_file::ModelFile;
use serde::{Serialize, Serializer};

use crate::Result;
use crate::text::{significant, write_aligned};

/// The parameters that make the data most likely. It displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fit {
    /// The method that gave the likelihood.
    pub method: &'static str,
    /// The log-likelihood at the estimates.
    #[serde(rename = "loglik")]
    pub log_likelihood: f64,
    /// How far that may be from the exact value, if the method can tell. For a random likelihood it is a
    /// standard error.
    #[serde(rename = "loglik_error")]
    pub log_likelihood_error: Option<f64>,
    /// Akaike's information criterion: lower is better.
    pub aic: f64,
    /// Whether the search ended at a maximum.
    pub converged: bool,
    /// The free parameters, in the model's order.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<FittedParameter>,
    /// The estimates' covariance, in that order. A parameter with no standard error has none.
    pub covariance: Vec<Vec<Option<f64>>>,
    /// The model's definitions that depend on parameters alone.
    #[serde(serialize_with = "by_name")]
    pub derived: Vec<FittedParameter>,
    /// The distinct maxima, best first, if there were [several starts](super::FitOptions::starts).
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub maxima: Vec<Maximum>,
    /// Reasons to trust the fit less.
    pub warnings: Vec<String>,
    /// What is worth knowing, and no cause for doubt.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
}

/// The estimate of one parameter, or of a function of the parameters.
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
    /// The 95% profile-likelihood interval, if it was [asked for](super::FitOptions::profile). An end that
    /// the data do not set is the parameter's bound, or infinite.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<[f64; 2]>,
}

/// A local maximum of the likelihood.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Maximum {
    /// The log-likelihood there.
    #[serde(rename = "loglik")]
    pub log_likelihood: f64,
    /// The number of starts that led to it.
    pub starts: usize,
    /// Each free parameter's name and value.
    #[serde(serialize_with = "as_map")]
    pub parameters: Vec<(String, f64)>,
}

impl Fit {
    /// `model` with the fitted values.
    pub fn apply_to(&self, model: &ModelFile) -> Result<ModelFile> {
        let values = self.parameters.iter().map(|it| (&it.name, it.value));
        Ok(model.with_values(values)?)
    }
}

fn by_name<S: Serializer>(parameters: &[FittedParameter], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(parameters.iter().map(|it| (&it.name, it)))
}

fn as_map<S: Serializer>(values: &[(String, f64)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(values.iter().map(|(name, value)| (name, value)))
}

impl FittedParameter {
    fn cells(&self) -> Vec<String> {
        let error = self.standard_error;
        let error = error.map_or("none".into(), |error| significant(error, 4));
        let ends = self
            .interval
            .iter()
            .flatten()
            .map(|&end| significant(end, 5));
        let cells = [self.name.clone(), significant(self.value, 6), error];
        cells.into_iter().chain(ends).collect()
    }
}

impl fmt::Display for Fit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_intervals = self.parameters.iter().any(|it| it.interval.is_some());
        let header = ["parameter", "value", "standard error", "2.5%", "97.5%"].map(String::from);
        let mut rows = vec![header[..if has_intervals { 5 } else { 3 }].to_vec()];
        rows.extend(self.parameters.iter().map(FittedParameter::cells));
        if !self.derived.is_empty() {
            rows.extend([vec![], vec!["derived".into()]]);
            rows.extend(self.derived.iter().map(FittedParameter::cells));
        }
        write_aligned(formatter, &rows, 1..5)?;
        writeln!(formatter, "\nmethod          {}", self.method)?;
        writeln!(formatter, "log-likelihood  {:.6}", self.log_likelihood)?;
        // A smaller error is beyond the digits shown.
        if let Some(error) = self.log_likelihood_error.filter(|&error| error >= 5e-7) {
            writeln!(formatter, "its error       {}", significant(error, 2))?;
        }
        writeln!(formatter, "AIC             {:.6}", self.aic)?;
        if !self.maxima.is_empty() {
            let names = self.parameters.iter().map(|it| it.name.as_str());
            let header = ["log-likelihood", "starts"].into_iter().chain(names);
            let mut rows = vec![header.map(String::from).collect::<Vec<_>>()];
            rows.extend(self.maxima.iter().map(|maximum| {
                let values = maximum.parameters.iter().map(|it| significant(it.1, 5));
                let lead = [
                    format!("{:.4}", maximum.log_likelihood),
                    maximum.starts.to_string(),
                ];
                lead.into_iter().chain(values).collect()
            }));
            writeln!(formatter, "\ndistinct maxima")?;
            write_aligned(formatter, &rows, 0..usize::MAX)?;
        }
        (self.notes.iter()).try_for_each(|note| writeln!(formatter, "\n{note}"))
    }
}
