//! From the end of a search to a [`Fit`].

use model_file::ModelFile;

use super::axis;
use super::likelihood::{Likelihood, Request};
use super::objective::Objective;
use super::optimum::Optimum;
use super::profile::Profiler;
use super::report::{Fit, FittedParameter, Maximum};
use super::uncertainty::Uncertainty;
use super::{starts, stochastic};
use crate::Result;

/// A likelihood, and the ends of the searches on it, best first.
pub(super) struct Conclusion<'a> {
    pub model: &'a ModelFile,
    pub method: &'static str,
    /// What the best search ran on.
    pub objective: Objective<'a>,
    pub exact: &'a dyn Likelihood,
    pub is_random: bool,
    pub optima: Vec<&'a Optimum>,
}

impl Conclusion<'_> {
    fn report(&self, uncertainty: &Uncertainty) -> Result<Fit> {
        let (axes, optimum) = (self.objective.space.axes, self.optima[0]);
        let evaluate = |request: Request<'_>| self.exact.evaluate(&uncertainty.values, request);
        let last = match self.is_random {
            true => stochastic::averaged(&evaluate)?,
            false => evaluate(Request::default())?,
        };
        let mut warnings = Vec::new();
        let mut converged = optimum.has_converged && uncertainty.curves_down;
        if !converged {
            let advice = match self.is_random {
                true => "more --particles, other starting values, or bounds",
                false => "other starting values, --starts, or bounds",
            };
            warnings.push(format!("the fit did not converge: try {advice}"));
        }
        warnings.extend(uncertainty.warnings.iter().cloned());
        if !converged {
            let edges = self.objective.edges(&optimum.here);
            let has_moved = optimum.here.position != axis::starts(axes);
            if let Some(edge) = edges.first().filter(|_| !has_moved).cloned() {
                return Err(crate::Error::StartOnEdge { edge });
            }
            warnings.extend(edges);
        }
        let searched = &optimum.here.pass;
        let allowed = 0.05 + 5.0 * (last.error.unwrap_or(0.0) + searched.error.unwrap_or(0.0));
        if converged && !self.is_random && (last.total - searched.total).abs() > allowed {
            converged = false;
            warnings.insert(0, format!(
                "the fit did not converge: the search saw a log-likelihood of {:.4}, and a closer look does not",
                searched.total
            ));
        }
        warnings.extend(last.warning);
        let between = |i, j| uncertainty.between(axes, &optimum.here.position, i, j);
        let parameter = |index: usize| FittedParameter {
            name: axes[index].name.clone(),
            value: uncertainty.values[index],
            standard_error: between(index, index).map(f64::sqrt),
            interval: None,
        };
        let row = |i| (0..axes.len()).map(|j| between(i, j)).collect();
        Ok(Fit {
            method: self.method,
            log_likelihood: last.total,
            log_likelihood_error: last.error,
            aic: 2.0 * (axes.len() as f64 - last.total),
            converged,
            parameters: (0..axes.len()).map(parameter).collect(),
            covariance: (0..axes.len()).map(row).collect(),
            derived: self.derived(uncertainty)?,
            maxima: Vec::new(),
            warnings,
            notes: Vec::new(),
        })
    }

    fn derived(&self, uncertainty: &Uncertainty) -> Result<Vec<FittedParameter>> {
        let fitted = axis::model_at(self.model, self.objective.space.axes, &uncertainty.values)?;
        let derive = |model: &ModelFile| model.derived().iter().map(|it| it.1).collect();
        let errors = uncertainty.of_derived(&self.objective, (self.model, self.optima[0]), derive);
        let quantities = fitted.derived().into_iter().zip(errors);
        let quantities = quantities.map(|((name, value), standard_error)| FittedParameter {
            name: name.into(),
            value,
            standard_error,
            interval: None,
        });
        Ok(quantities.collect())
    }

    /// The noise, in nats, that a difference of two costs may hold.
    fn noise(&self) -> f64 {
        let error = self.optima[0].here.pass.error;
        4.0 * error.filter(|_| self.is_random).unwrap_or(0.0)
    }

    fn add_maxima(&self, fit: &mut Fit) {
        let axes = self.objective.space.axes;
        let ends = self.optima.iter().enumerate();
        let ends = ends.filter(|(rank, it)| *rank == 0 || it.has_converged);
        let maxima = starts::distinct(&self.objective, ends.map(|(_, it)| &it.here), self.noise());
        for (point, starts) in maxima {
            let names = axes.iter().map(|axis| axis.name.clone());
            fit.maxima.push(Maximum {
                log_likelihood: point.pass.total,
                starts,
                parameters: names.zip(axis::values(axes, &point.position)).collect(),
            });
        }
    }

    fn add_intervals(&self, fit: &mut Fit, uncertainty: &Uncertainty) -> Result<()> {
        let profiler = Profiler {
            objective: self.objective,
            optimum: self.optima[0],
            covariance: &uncertainty.covariance,
            is_random: self.is_random,
        };
        for (parameter, ends) in fit.parameters.iter_mut().zip(profiler.intervals()?) {
            let (name, excess) = (&parameter.name, ends[0].excess.max(ends[1].excess));
            if excess > 0.01 + self.noise() {
                fit.converged = false;
                fit.warnings.push(format!(
                    "the profile of `{name}` found a log-likelihood higher by {excess:.2}, so this is not the best maximum: try --starts"
                ));
            }
            if ends.iter().any(|end| !end.is_sure) {
                fit.warnings.push(format!(
                    "the interval of `{name}` stops where the model or the method fails, and may be too short"
                ));
            }
            parameter.interval = Some(ends.map(|end| end.value));
        }
        Ok(())
    }

    /// The fit, with all that the options ask for.
    pub(super) fn fit(&self, starts: usize, profile: bool) -> Result<(Fit, Uncertainty)> {
        let uncertainty = Uncertainty::at(&self.objective, self.optima[0]);
        let mut fit = self.report(&uncertainty)?;
        if starts > 0 {
            self.add_maxima(&mut fit);
        }
        if profile {
            self.add_intervals(&mut fit, &uncertainty)?;
        }
        self.objective.space.observer.check()?;
        Ok((fit, uncertainty))
    }
}
