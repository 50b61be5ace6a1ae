//! The posterior of a model's free parameters.

mod chains;
mod diagnostics;
mod importance;
mod mixture;
mod prior;
mod report;
mod target;

use model_file::ModelFile;
use numerics::normal;
use rayon::prelude::*;

pub use report::{Marginal, Posterior};

use crate::fit::axis::{self, Axis};
use crate::fit::data::{Job, for_each_series};
use crate::fit::likelihood::Filtered;
use crate::fit::objective::Space;
use crate::fit::search::search;
use crate::methods::Choice;
use crate::table::Table;
use crate::{BySeries, Error, Observer, Result};
use importance::Outcome;
use prior::Prior;
use target::{Target, Weighted};

/// The most [draws](SampleOptions::draws).
const MAX_DRAWS: usize = 1_000_000;

/// Fewer effective draws are too few to place a 5% quantile, or to show that a sampler has failed.
const LEAST_EFFECTIVE: usize = 400;

/// The filter's tolerance. Its error in a weight is then far below the noise of a million draws.
const TOLERANCE: f64 = 1e-3;

/// A larger share of doubtful likelihoods could move a 5% quantile visibly.
const DOUBTFUL_SHARE: f64 = 0.01;

/// How to sample.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SampleOptions {
    /// The number of draws to keep, and of effective draws to reach. The default is 1000.
    pub draws: usize,
    /// The same seed gives the same draws, on any number of cores.
    pub seed: u64,
    /// Give all series one set of parameters.
    pub pool: bool,
}

impl Default for SampleOptions {
    fn default() -> Self {
        Self {
            draws: 1000,
            seed: 0,
            pool: false,
        }
    }
}

/// Draws from the posterior of the free parameters, for each series of `table`.
///
/// A parameter's `prior` is cut to its bounds. Without one, both bounds must be finite, and it is flat.
pub fn sample(
    model: &ModelFile,
    table: Table,
    options: &SampleOptions,
    method: &Choice,
    observer: &dyn Observer,
) -> Result<BySeries<Posterior>> {
    if !(1..=MAX_DRAWS).contains(&options.draws) {
        return Err(Error::BadOption {
            option: "draws",
            expected: "from 1 to 1000000",
            value: options.draws.to_string(),
        });
    }
    let (priors, axes, model) = prior::priors(model)?;
    let job = Job {
        model: &model,
        axes: &axes,
        method,
        pool: options.pool,
        work: &|likelihood| sample_series(likelihood, &priors, options),
        warnings: |it: &Posterior| &it.warnings,
    };
    for_each_series(job, table, observer)
}

fn sample_series(
    likelihood: &Filtered<'_>,
    priors: &[Prior],
    options: &SampleOptions,
) -> Result<Posterior> {
    let axes = likelihood.axes;
    let log_prior = |index: usize, at: f64| {
        priors[index].log_density(axes[index].value(at)) + axes[index].slope(at).ln()
    };
    let space = Space {
        axes,
        log_prior: Some(&log_prior),
        observer: likelihood.observer,
    };
    let mut found = search(space, likelihood, &axis::starts(axes))?;
    let likelihood = found.searched.loosened(TOLERANCE).unwrap_or(found.searched);
    let objective = space.with(&likelihood);
    let mode = &mut found.optimum.here;
    *mode = objective.at(mode.position.clone(), Default::default())?;
    let target = Target::new(objective, &found.optimum, priors, likelihood.is_random())?;
    let wanted = options.draws.max(LEAST_EFFECTIVE);
    let weighted = match importance::sample(&target, wanted, options.seed)? {
        Outcome::Sampled(weighted) => weighted,
        Outcome::Failed(proposal, starts) => {
            chains::sample(&target, (proposal, starts), wanted, options.seed)?
        }
    };
    summarise(&likelihood, priors, weighted, options)
}

fn summarise(
    likelihood: &Filtered<'_>,
    priors: &[Prior],
    weighted: Weighted,
    options: &SampleOptions,
) -> Result<Posterior> {
    let (axes, samples) = (likelihood.axes, &weighted.samples);
    let values: Vec<Vec<f64>> = (samples.iter())
        .map(|it| axis::values(axes, it.position.as_slice()))
        .collect();
    let column = |rows: &[Vec<f64>], index: usize| -> Vec<f64> {
        rows.iter()
            .map(|row| row.get(index).copied().unwrap_or(f64::NAN))
            .collect()
    };
    let parameter = |(index, axis): (usize, &Axis)| {
        let mut marginal = Marginal::new(&axis.name, &weighted, &column(&values, index));
        marginal.curve = curve(
            &weighted,
            (index, axis),
            &priors[index],
            marginal.effective_size,
        );
        marginal
    };
    let names: Vec<&str> = likelihood
        .model
        .derived()
        .into_iter()
        .map(|it| it.0)
        .collect();
    let derive = |values: &Vec<f64>| {
        let model = axis::model_at(likelihood.model, axes, values);
        model.map_or(Vec::new(), |model| {
            model.derived().iter().map(|it| it.1).collect()
        })
    };
    let derived: Vec<Vec<f64>> = values
        .par_iter()
        .filter(|_| !names.is_empty())
        .map(derive)
        .collect();
    let derived = (names.iter().enumerate())
        .map(|(index, name)| Marginal::new(name, &weighted, &column(&derived, index)));
    let weighed = || weighted.weights.iter().zip(samples);
    let bias: f64 = weighed()
        .map(|(weight, it)| weight * it.error.unwrap_or(0.0))
        .sum();
    let bias = if likelihood.is_random() { 0.0 } else { bias };
    let draws = importance::resample(
        &weighted.weights,
        options.draws,
        &mut sde_sim::stream(options.seed, &[2]),
    );
    Ok(Posterior {
        method: likelihood.chosen.name(),
        sampler: if weighted.chains == 0 {
            "importance"
        } else {
            "mcmc"
        },
        log_evidence: weighted.log_evidence.0,
        log_evidence_error: weighted.log_evidence.1 + bias,
        parameters: axes.iter().enumerate().map(parameter).collect(),
        derived: derived.collect(),
        warnings: warnings(likelihood, &weighted),
        draws: draws
            .into_iter()
            .map(|index| values[index].clone())
            .collect(),
    })
}

fn warnings(likelihood: &Filtered<'_>, weighted: &Weighted) -> Vec<String> {
    let (mut warnings, about) = (weighted.warnings.clone(), likelihood.chosen.method.about());
    let (name, weighed) = (about.name, || {
        weighted.weights.iter().zip(&weighted.samples)
    });
    if !about.is_exact && weighed().all(|(_, sample)| sample.error.is_none()) {
        warnings.push(format!(
            "{name} cannot tell the error of its likelihood, so this posterior may be far from the exact one"
        ));
    }
    let mut doubts = weighed().filter_map(|(weight, it)| Some((*weight, it.doubt.as_ref()?)));
    let share: f64 = doubts.clone().map(|(weight, _)| weight).sum();
    if let Some((_, doubt)) = doubts
        .find(|it| it.0 > 0.0)
        .filter(|_| share > DOUBTFUL_SHARE)
    {
        warnings.push(format!(
            "{name} warned on {:.0}% of the posterior, as in {doubt}",
            100.0 * share
        ));
    }
    if let (share, Some(failure)) = &weighted.failures
        && *share > 2.0 * DOUBTFUL_SHARE
    {
        warnings.push(format!(
            "{name} failed at {:.0}% of the values tried, which the posterior therefore lacks, as in {failure}",
            100.0 * share
        ));
    }
    if !(0.0..0.5).contains(&weighted.log_evidence.1) {
        warnings.push("the evidence is too uncertain to compare models by".into());
    }
    warnings
}

/// A kernel estimate of a parameter's density, made on its axis so that it keeps within the bounds.
fn curve(
    weighted: &Weighted,
    (index, axis): (usize, &Axis),
    prior: &Prior,
    size: f64,
) -> Vec<[f64; 3]> {
    const POINTS: u8 = 120;
    let weights = &weighted.weights;
    let positions: Vec<f64> = weighted
        .samples
        .iter()
        .map(|it| it.position[index])
        .collect();
    let levels = [0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.998];
    let marks = report::quantiles(weights, &positions, levels);
    // Silverman's rule, with the sd of the densest fifth so that separate modes stay separate.
    let spread = marks[1..6]
        .windows(2)
        .map(|it| it[1] - it[0])
        .fold(f64::MAX, f64::min)
        / 0.52;
    let width = (spread * size.powf(-0.2)).max((marks[6] - marks[0]) / f64::from(POINTS));
    let point = |step: u8| {
        let at = marks[0] + (marks[6] - marks[0]) * f64::from(step) / f64::from(POINTS);
        let kernels = weights
            .iter()
            .zip(&positions)
            .map(|(weight, it)| weight * normal::pdf((at - it) / width));
        let value = axis.value(at);
        [
            value,
            kernels.sum::<f64>() / (width * axis.slope(at)),
            prior.log_density(value).exp(),
        ]
    };
    (0..=POINTS).map(point).collect()
}
