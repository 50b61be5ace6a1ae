//! Log-likelihoods that pass through the caller's hands, as when a cluster adds them up.

use std::ops::Add;

use model_file::ModelFile;
use serde::{Deserialize, Serialize};

use super::axis::{Axis, model_at};
use super::likelihood::{Evaluation, Likelihood, Request, add_errors};
use crate::Result;

/// The log-likelihood of some data. Those of independent data add with `+`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogLikelihood {
    /// Its value.
    #[serde(rename = "loglik")]
    pub value: f64,
    /// How far that may be from the exact value, if that is known. For a random one, its standard error.
    #[serde(rename = "loglik_error", default)]
    pub error: Option<f64>,
    /// Whether it depends on a seed.
    #[serde(default)]
    pub is_random: bool,
    /// The name of the method that gave it.
    #[serde(default)]
    pub method: Option<String>,
    /// Independent parts that sum to the value, such as the rows', in the same order every time. With
    /// more of them than parameters, a fit takes fewer passes.
    #[serde(default)]
    pub terms: Vec<f64>,
    /// The first reason to trust it less.
    #[serde(default)]
    pub warning: Option<String>,
}

impl From<f64> for LogLikelihood {
    fn from(value: f64) -> Self {
        Self {
            value,
            terms: vec![value],
            ..Self::default()
        }
    }
}

impl Add for LogLikelihood {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.terms.extend(other.terms);
        let is_random = self.is_random || other.is_random;
        Self {
            value: self.value + other.value,
            error: add_errors(self.error, other.error, is_random),
            is_random,
            method: self.method.or(other.method),
            terms: self.terms,
            warning: self.warning.or(other.warning),
        }
    }
}

/// A caller's log-likelihood of a model. The number is a seed, which only a random one need use.
pub type LogLikelihoodFunction<'a> = dyn Fn(&ModelFile, u64) -> Result<LogLikelihood> + Sync + 'a;

pub(super) struct Supplied<'a> {
    pub model: &'a ModelFile,
    pub axes: &'a [Axis],
    pub function: &'a LogLikelihoodFunction<'a>,
}

impl Likelihood for Supplied<'_> {
    fn evaluate(&self, values: &[f64], request: Request<'_>) -> Result<Evaluation> {
        let found = (self.function)(&model_at(self.model, self.axes, values)?, request.replicate)?;
        let is_alike = |near: &Evaluation| near.terms.len() == found.terms.len();
        if !request.near.is_none_or(is_alike) {
            let rule = "a log-likelihood must have the same number of terms every time";
            return Err(crate::Error::Usage { rule });
        }
        Ok(Evaluation {
            total: found.value,
            error: found.error,
            terms: found.terms,
            warning: found.warning,
            ..Evaluation::default()
        })
    }
}
