//! Maximum likelihood for a model's free parameters.

pub(crate) mod axis;
mod check;
mod conclusion;
pub(crate) mod data;
pub(crate) mod derivatives;
pub(crate) mod likelihood;
pub(crate) mod objective;
pub(crate) mod optimum;
mod profile;
mod quadratic;
pub(crate) mod quasi_newton;
mod report;
pub(crate) mod search;
pub(crate) mod starts;
mod stochastic;
mod supplied;
mod uncertainty;

use model_file::ModelFile;

pub use axis::MAX_FREE_PARAMETERS;
pub use report::{Fit, FittedParameter, Maximum};
pub use supplied::{LogLikelihood, LogLikelihoodFunction};

use crate::methods::{self, Choice};
use crate::table::Table;
use crate::{BySeries, Error, Observer, Result};
use conclusion::Conclusion;
use data::{Job, for_each_series};
use likelihood::{Filtered, Likelihood, Request};
use objective::Space;

/// The most [starts](FitOptions::starts).
const MAX_STARTS: usize = 10_000;

/// What to do besides one search for each series.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FitOptions {
    /// Fit one set of parameters to all series together.
    pub pool: bool,
    /// Search from so many spread starts too, and list the distinct maxima.
    pub starts: usize,
    /// Find each parameter's 95% profile-likelihood interval.
    pub profile: bool,
}

impl FitOptions {
    fn check(&self) -> Result<()> {
        (self.starts <= MAX_STARTS)
            .then_some(())
            .ok_or_else(|| Error::BadOption {
                option: "starts",
                expected: "at most 10000",
                value: self.starts.to_string(),
            })
    }
}

/// Climbs from the model's values to a maximum of the likelihood, for each series of `table`.
pub fn fit(
    model: &ModelFile,
    table: Table,
    method: &Choice,
    observer: &dyn Observer,
) -> Result<BySeries<Fit>> {
    fit_with(model, table, &FitOptions::default(), method, observer)
}

/// [`fit`] with options. Pooled series give one answer, as a table of one series does.
pub fn fit_with(
    model: &ModelFile,
    table: Table,
    options: &FitOptions,
    method: &Choice,
    observer: &dyn Observer,
) -> Result<BySeries<Fit>> {
    options.check()?;
    let (axes, model) = axis::free_axes(model)?;
    let job = Job {
        model: &model,
        axes: &axes,
        method,
        pool: options.pool,
        work: &|likelihood| fit_series(likelihood, options),
        warnings: |fit: &Fit| &fit.warnings,
    };
    for_each_series(job, table, observer)
}

fn fit_series(likelihood: &Filtered<'_>, options: &FitOptions) -> Result<Fit> {
    let space = Space {
        axes: likelihood.axes,
        log_prior: None,
        observer: likelihood.observer,
    };
    let search = |space: Space<'_>, start: &[f64]| search::search(space, likelihood, start);
    let found = starts::search_all(space, options.starts, &search, |it| &it.optimum)?;
    let best = &found[0];
    let conclusion = Conclusion {
        model: likelihood.model,
        method: best.exact.chosen.name(),
        objective: space.with(&best.searched),
        exact: &best.exact,
        is_random: best.exact.is_random(),
        optima: found.iter().map(|it| &it.optimum).collect(),
    };
    let (mut fit, uncertainty) = conclusion.fit(options.starts, options.profile)?;
    if fit.log_likelihood_error.is_none() && !best.exact.chosen.method.about().is_exact {
        match check::check(&best.exact, &best.optimum, &uncertainty) {
            Ok(note) => fit.notes.push(note),
            Err(warning) => fit.warnings.push(warning),
        }
    }
    space.observer.check().map(|()| fit)
}

/// The log-likelihood of all series of `table` together, at the model's own values.
pub fn log_likelihood(
    model: &ModelFile,
    table: Table,
    method: &Choice,
    observer: &dyn Observer,
) -> Result<LogLikelihood> {
    let work = |likelihood: &Filtered<'_>| {
        let pass = likelihood.evaluate(&[], Request::default())?;
        Ok(LogLikelihood {
            value: pass.total,
            error: pass.error,
            is_random: likelihood.is_random(),
            method: Some(likelihood.chosen.name().into()),
            terms: pass.terms,
            warning: pass.warning,
        })
    };
    let job = Job {
        model,
        axes: &[],
        method,
        pool: true,
        work: &work,
        warnings: |it: &LogLikelihood| it.warning.as_slice(),
    };
    let found = for_each_series(job, table, observer)?;
    Ok(found.only().cloned().unwrap_or_default())
}

/// Fits the model's free parameters to a log-likelihood of the caller's own.
///
/// `function` is called from several threads at once. Where it fails the search stays away, but a failure
/// at the model's own values is returned. To stop the search, cancel it through `observer`.
///
/// ```
/// use nlfilter::{ModelFile, fit};
///
/// let text = "[parameters]\nm = { value = 0 }\n[initial]\nx = 'm'\n[transition]\nx = 'x'\n\
///             [observation]\ny = 'normal(x, 1)'";
/// let model = ModelFile::from_bytes("model", text.as_bytes())?;
/// let own = |model: &ModelFile, _| Ok((-2.0 * (model.parameters()[0].value() - 3.0).powi(2)).into());
/// let found = fit::maximize(&model, &own, &fit::FitOptions::default(), &())?;
/// assert!((found.parameters[0].value - 3.0).abs() < 1e-6);
/// assert!((found.parameters[0].standard_error.unwrap() - 0.5).abs() < 1e-4);
/// # Ok::<(), nlfilter::Error>(())
/// ```
pub fn maximize(
    model: &ModelFile,
    function: &LogLikelihoodFunction<'_>,
    options: &FitOptions,
    observer: &dyn Observer,
) -> Result<Fit> {
    options.check()?;
    let (axes, model) = axis::free_axes(model)?;
    let first = function(&model, 0)?;
    let likelihood = supplied::Supplied {
        model: &model,
        axes: &axes,
        function,
    };
    let space = Space {
        axes: &axes,
        log_prior: None,
        observer,
    };
    let search = |space: Space<'_>, start: &[f64]| {
        let objective = space.with(&likelihood);
        let start = objective.at(start.into(), Request::default())?;
        match first.is_random {
            true => stochastic::maximise(&objective, start, None),
            false => optimum::maximise(&objective, start),
        }
    };
    let optima = starts::search_all(space, options.starts, &search, |it| it)?;
    let about = methods::list().find(|about| Some(about.name) == first.method.as_deref());
    let conclusion = Conclusion {
        model: &model,
        method: about.map_or("supplied", |about| about.name),
        objective: space.with(&likelihood),
        exact: &likelihood,
        is_random: first.is_random,
        optima: optima.iter().collect(),
    };
    let (mut fit, _) = conclusion.fit(options.starts, options.profile)?;
    if let Some(about) = about.filter(|it| !it.is_exact && fit.log_likelihood_error.is_none()) {
        let name = about.name;
        (fit.warnings).push(format!(
            "{name} cannot tell the error of its likelihood, and the fit was not checked"
        ));
    }
    (fit.warnings.iter()).for_each(|warning| observer.warning(warning));
    Ok(fit)
}
