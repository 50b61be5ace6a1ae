//! A coarse belief and a fine one, whose gap measures the error.
//!
//! The twins share no nodes, and each carries its own errors from row to row through the true dynamics.
//! So their gap shrinks as the filter forgets, and grows when an unlikely observation lifts a tail.

use std::sync::Arc;

use state_space::{Estimate, Result, Warning};

use super::integrand::Integrand;
use super::posterior::{Posterior, Summary};
use super::precision::{Effort, Precision};
use super::prior::{Density, Prior};
use super::space::Vector;
use super::threads;
use super::warped::Warped;

#[derive(Debug)]
pub(super) struct Twins {
    /// The coarse one, then the fine one.
    pub posteriors: [Posterior; 2],
    summaries: [Summary; 2],
    pub effort: Effort,
    /// The logarithm of the most by which the rows may have lifted a tail.
    pub surprise: f64,
    /// The rounding that the belief has met lately, as a share of its width.
    rounding: f64,
    /// A share of the gap at the rows before, which guards against twins that cross by chance.
    echo: f64,
    /// Whether the gap is no more than the row would make of the gap before it.
    pub is_inherited: bool,
}

/// Gives a twin's integrand, and the foresight for [`Posterior::summarise`].
type MakeTwin<'a> = dyn Fn(usize, &Precision) -> Result<(Integrand, Vector)> + Sync + 'a;

impl Twins {
    pub(crate) fn new(
        model: &Warped<'_>,
        tolerance: f64,
        effort: Effort,
        make: &MakeTwin<'_>,
    ) -> Result<Self> {
        let precisions = Precision::twins(tolerance, effort);
        let [coarse, fine] = threads::for_twins(|twin| {
            let (integrand, foresight) = make(twin, &precisions[twin])?;
            let mut posterior = Posterior::new(model, integrand, &precisions[twin])?;
            let summary = posterior.summarise(model, &foresight)?;
            Ok((posterior, summary))
        })?;
        Ok(Self {
            surprise: fine.0.survey.surprise * f64::from(fine.0.integrand.prior.bytes() > 0),
            rounding: fine.1.rounding,
            posteriors: [coarse.0, fine.0],
            summaries: [coarse.1, fine.1],
            effort,
            echo: 0.0,
            is_inherited: false,
        })
    }

    /// Remembers the twins from which these came.
    pub(crate) fn after(mut self, before: &Self) -> Self {
        self.rounding = self.rounding.max(0.9 * before.rounding);
        self.echo = 0.4 * before.gap().max(before.echo);
        self.is_inherited = self.gap() < 10.0 * self.echo * (2.0 * self.surprise).exp();
        self
    }

    pub(crate) fn priors(&self) -> [Arc<Prior>; 2] {
        self.posteriors
            .each_ref()
            .map(|posterior| posterior.integrand.prior.clone())
    }

    pub(crate) fn mean(&self) -> Vector {
        self.summaries[1].mean
    }

    pub(crate) fn is_clipped(&self) -> bool {
        self.summaries.iter().any(|summary| summary.is_clipped)
    }

    /// Whether the rows may have lifted a tail by more than the effort allows for.
    pub(crate) fn is_too_shallow(&self) -> bool {
        self.surprise > self.effort.surprise + 8.0
    }

    /// Whether noise blurs every direction, so that a few rows forget an error.
    pub(crate) fn forgets_quickly(&self) -> bool {
        let density = &self.posteriors[1].integrand.prior.density;
        !matches!(density, Density::Predicted(field) if field.cells.has_sinc())
    }

    pub(crate) fn bytes(&self) -> usize {
        self.posteriors.iter().map(Posterior::bytes).sum()
    }

    /// The largest difference in a mean or an sd, in sds, or in the log-likelihood.
    fn gap(&self) -> f64 {
        let [coarse, fine] = &self.summaries;
        let differences = (coarse.mean - fine.mean)
            .abs()
            .sup(&((coarse.sd - fine.sd).abs() * 0.5));
        let beyond_rounding = differences - fine.mean.abs() * 64.0 * f64::EPSILON;
        let in_sds =
            beyond_rounding.zip_map(
                &fine.sd,
                |difference, sd| if sd > 0.0 { difference / sd } else { 0.0 },
            );
        let is_filtered = self.posteriors[1].integrand.future.is_empty();
        let in_mass =
            (coarse.ln_mass - fine.ln_mass).abs() - 16.0 * f64::EPSILON * fine.ln_mass.abs();
        in_sds
            .max()
            .max(if is_filtered { in_mass } else { 0.0 })
            .max(0.0)
    }

    /// The error, in sds, that neither twin can see: mass beyond the depth of both, and the fine one's aim.
    fn unseen(&self) -> f64 {
        let precision = self.posteriors[1].loosest();
        let prior = &self.posteriors[1].integrand.prior.precision;
        let depth = precision.depth.min(prior.depth);
        10.0 * ((self.surprise - depth).min(0.0).exp() + (-precision.accuracy).exp())
    }

    /// What the error may be, in sds: the tolerance, unless rounding stands in its way.
    fn allowance(&self) -> f64 {
        self.posteriors[1].precision.tolerance + 8.0 * self.rounding + 1e-13
    }

    /// The error over what it may be.
    pub(crate) fn excess(&self) -> f64 {
        (2.0 * self.gap() + self.unseen()) / self.allowance()
    }

    pub(crate) fn estimate(&self, states: usize) -> Estimate {
        let [coarse, fine] = &self.summaries;
        let mut estimate = Estimate::new(states);
        let (mean, covariance) = estimate.moments_mut();
        mean.copy_from_slice(&fine.mean.as_slice()[..states]);
        for (at, value) in covariance.iter_mut().enumerate() {
            let (row, column) = (at / states, at % states);
            *value = fine.covariance[(row.max(column), row.min(column))];
        }
        let error = 2.0 * self.gap().max(self.echo) + self.unseen();
        for state in 0..states {
            let own = (coarse.mean[state] - fine.mean[state]).abs();
            let rounding =
                fine.sd[state] * self.rounding + 2.0 * f64::EPSILON * fine.mean[state].abs();
            estimate.set_error(state, Some((error * fine.sd[state]).max(own) + rounding));
        }
        if self.posteriors[1].integrand.row.is_some() {
            estimate.set_log_likelihood(fine.ln_mass);
        }
        estimate.set_warning(
            (error > self.allowance()).then(|| Warning::ToleranceNotMet {
                cause: self.cause(),
            }),
        );
        estimate
    }

    fn cause(&self) -> &'static str {
        if self.is_too_shallow() {
            "the observations lie too far out in the belief's tail"
        } else if self.is_clipped() {
            "the belief needs more nodes than the budget allows"
        } else {
            "replaying the recent rows with more nodes did not settle the belief"
        }
    }
}
