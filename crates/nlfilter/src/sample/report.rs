//! What a posterior tells.

use std::fmt;

use serde::{Serialize, Serializer};

use super::diagnostics::{mean_and_variance, mixing, weighted_size};
use super::target::Weighted;
use crate::table::{Key, Sink};
use crate::text::{significant, write_aligned};
use crate::{BySeries, Result};

/// The posterior of the free parameters. It displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Posterior {
    /// The method that gave the likelihood.
    pub method: &'static str,
    /// How the draws were made: `importance` or `mcmc`.
    pub sampler: &'static str,
    /// The logarithm of the marginal likelihood. Its difference between two models is a log Bayes factor.
    pub log_evidence: f64,
    /// The standard error of that, with the likelihood's own error where it is not random.
    pub log_evidence_error: f64,
    /// The free parameters, in the model's order.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<Marginal>,
    /// The model's definitions that depend on parameters alone.
    #[serde(serialize_with = "by_name")]
    pub derived: Vec<Marginal>,
    /// Reasons to trust the posterior less.
    pub warnings: Vec<String>,
    /// Equally weighted draws in a random order, each with a value for every free parameter.
    #[serde(skip)]
    pub draws: Vec<Vec<f64>>,
}

/// The posterior of one quantity.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Marginal {
    /// Its name in the model.
    #[serde(skip)]
    pub name: String,
    /// Its mean.
    pub mean: f64,
    /// Its standard deviation.
    pub sd: f64,
    /// Its 5% quantile.
    #[serde(rename = "q0.05")]
    pub lower: f64,
    /// Its median.
    #[serde(rename = "q0.5")]
    pub median: f64,
    /// Its 95% quantile.
    #[serde(rename = "q0.95")]
    pub upper: f64,
    /// The number of independent draws that this summary is worth.
    #[serde(rename = "ess")]
    pub effective_size: f64,
    /// Values, each with the posterior's density and the prior's there.
    #[serde(skip)]
    pub(crate) curve: Vec<[f64; 3]>,
}

impl Marginal {
    /// Summarises a quantity that has one of `values` at each sample.
    pub(super) fn new(name: &str, weighted: &Weighted, values: &[f64]) -> Self {
        let weights = &weighted.weights;
        let (mean, variance) = mean_and_variance(weights, values);
        let [lower, median, upper] = quantiles(weights, values, [0.05, 0.5, 0.95]);
        Self {
            name: name.into(),
            mean,
            sd: variance.sqrt(),
            lower,
            median,
            upper,
            effective_size: match weighted.chains {
                0 => weighted_size(weights, values),
                chains => mixing(values, chains).0,
            },
            curve: Vec::new(),
        }
    }

    fn cells(&self) -> Vec<String> {
        let numbers = [self.mean, self.sd, self.lower, self.median, self.upper];
        let cells = [self.name.clone()]
            .into_iter()
            .chain(numbers.map(|it| significant(it, 4)));
        cells
            .chain([format!("{:.0}", self.effective_size)])
            .collect()
    }
}

pub(super) fn quantiles<const N: usize>(
    weights: &[f64],
    values: &[f64],
    levels: [f64; N],
) -> [f64; N] {
    let mut pairs: Vec<_> = values
        .iter()
        .zip(weights)
        .filter(|it| *it.1 > 0.0)
        .collect();
    pairs.sort_by(|a, b| a.0.total_cmp(b.0));
    levels.map(|mut left| {
        let reached = pairs.iter().find(|(_, weight)| {
            left -= *weight;
            left <= 0.0
        });
        reached
            .or(pairs.last())
            .map_or(f64::NAN, |(value, _)| **value)
    })
}

fn by_name<S: Serializer>(marginals: &[Marginal], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(marginals.iter().map(|it| (&it.name, it)))
}

impl fmt::Display for Posterior {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let header = [
            "parameter",
            "mean",
            "sd",
            "5%",
            "50%",
            "95%",
            "effective draws",
        ];
        let mut rows = vec![header.map(String::from).to_vec()];
        rows.extend(self.parameters.iter().map(Marginal::cells));
        if !self.derived.is_empty() {
            rows.extend([vec![], vec!["derived".into()]]);
            rows.extend(self.derived.iter().map(Marginal::cells));
        }
        write_aligned(formatter, &rows, 1..7)?;
        writeln!(formatter, "\nmethod        {}", self.method)?;
        writeln!(formatter, "sampler       {}", self.sampler)?;
        let (evidence, error) = (self.log_evidence, self.log_evidence_error);
        writeln!(formatter, "log-evidence  {evidence:.3} ± {error:.3}")
    }
}

impl BySeries<Posterior> {
    /// Writes a table with a row for each draw and a column for each free parameter. For many series, a
    /// first column names them.
    pub fn write_draws(&self, mut sink: Sink<'_>) -> Result<()> {
        let Some((series, first)) = self.iter().next() else {
            return Ok(());
        };
        let names: Vec<&str> = first.parameters.iter().map(|it| it.name.as_str()).collect();
        let key = if names.contains(&"series") {
            "series name"
        } else {
            "series"
        };
        sink.header(series.map(|_| key).as_slice(), &names)?;
        for (series, posterior) in self.iter() {
            for draw in &posterior.draws {
                sink.row(series.map(Key::Text).as_slice(), draw)?;
            }
        }
        Ok(sink.flush()?)
    }
}
