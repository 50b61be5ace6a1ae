//! From a Gaussian law and its correction to an estimate, with its error and warning.

use kalman_core::dense::is_finite;
use state_space::{ErrorKind, Estimate, Result, Warning};

use crate::chain::{Fit, Marginal};
use crate::expansion::Correction;

/// The largest error that is stated, in sds. Past it the series that gives the error cannot be trusted.
pub(crate) const LARGEST_ERROR: f64 = 0.1;
/// The error of the quadratures, in sds.
const QUADRATURE_ERROR: f64 = 1e-8;
/// Sweeps that still move this far, in sds, have not converged.
const UNCONVERGED: f64 = 1e-2;
/// Another mode that could move a mean this far, in sds, gets a warning: its weight is only a rough one.
const NOTABLE_DOUBT: f64 = 1e-2;

/// How hard to work, from the tolerance that was asked for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Accuracy {
    pub tolerance: Option<f64>,
}

impl Accuracy {
    /// The size of what may be neglected, in sds. The series seldom reaches the lower limit.
    fn target(self) -> f64 {
        self.tolerance.map_or(1e-4, |it| it.clamp(1e-5, 1e-2))
    }

    /// Where a filter's sweeps stop.
    pub(crate) fn sweeps(self) -> f64 {
        0.5 * self.target()
    }

    /// Where the sweeps over a whole series stop. An optimiser takes differences of their result.
    pub(crate) fn series_sweeps(self) -> f64 {
        1e-2 * self.target()
    }

    /// The smallest triple term that is summed.
    pub(crate) fn triples(self) -> f64 {
        1e-4 * self.target()
    }
}

/// Errors that all states share, in sds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Slack {
    pub convergence: f64,
    pub rounding: f64,
    pub series: f64,
    pub doubt: f64,
}

impl Slack {
    pub(crate) fn new(fit: &Fit, ambiguity: f64, accuracy: Accuracy) -> Self {
        Self {
            // Sites that were passed over may each be a little short of their match.
            convergence: fit.remainder + accuracy.sweeps(),
            rounding: fit.rounding,
            series: QUADRATURE_ERROR,
            doubt: ambiguity,
        }
    }

    pub(crate) fn is_converged(&self) -> bool {
        self.convergence < UNCONVERGED
    }

    pub(crate) fn total(&self) -> f64 {
        self.convergence + self.rounding + self.series + self.doubt
    }

    /// Why no error can be stated, if none can.
    pub(crate) fn warning(&self) -> Option<Warning> {
        let causes = [
            (
                self.doubt > NOTABLE_DOUBT,
                "the posterior may have several modes, and EP keeps one",
            ),
            (
                self.rounding > UNCONVERGED,
                "too many digits are lost to a very wide start or a very sharp sensor",
            ),
            (!self.is_converged(), "EP did not converge"),
            (
                self.total().is_nan() || self.total() > LARGEST_ERROR,
                "the posterior is too far from normal for EP's corrections",
            ),
        ];
        let cause = causes.into_iter().find(|cause| cause.0)?.1;
        Some(Warning::NoBound { cause })
    }
}

/// The estimate of a row. If `is_exact`, no factor is approximate.
pub(crate) fn estimate(
    marginal: &Marginal,
    correction: &Correction,
    (shared, is_exact): (Slack, bool),
    accuracy: Accuracy,
) -> Result<Estimate> {
    let n = marginal.mean.len();
    let mut estimate = Estimate::new(n);
    let mut shared = shared;
    if is_exact {
        (shared.convergence, shared.series) = (0.0, 0.0);
    }
    let mut worst = shared;
    for state in (0..n).filter(|&state| marginal.sd(state) > 0.0 && !marginal.is_flat(state)) {
        let sd = marginal.sd(state);
        // The corrections are one order of a series, so the mean's is at least the variance's square.
        let stretch = correction.covariance[state * (n + 1)] / (sd * sd);
        let series = correction.errors[state] / sd + stretch * stretch;
        worst.series = if series.is_nan() {
            series
        } else {
            worst.series.max(series)
        };
        worst.doubt = worst
            .doubt
            .max(shared.doubt + correction.doubts[state] / sd);
        estimate.set_error(
            state,
            Some(sd * (shared.total() + series) + correction.doubts[state]),
        );
    }
    // Corrections fade out where their series is no guide.
    let trust = match worst.series / LARGEST_ERROR {
        ..=1.0 => 1.0,
        excess @ ..3.0 => 0.5 * (3.0 - excess),
        _ => 0.0,
    };
    let (mean, covariance) = estimate.moments_mut();
    mean.copy_from_slice(&marginal.mean);
    for i in 0..n {
        for j in 0..=i {
            let change =
                correction.covariance[i * n + j].midpoint(correction.covariance[j * n + i]);
            let element =
                marginal.covariance[i * n + j] + if trust > 0.0 { trust * change } else { 0.0 };
            (covariance[i * n + j], covariance[j * n + i]) = (element, element);
        }
        mean[i] += if trust > 0.0 {
            trust * correction.mean[i]
        } else {
            0.0
        };
    }
    if !(is_finite(mean) && is_finite(covariance)) {
        let quantity = "the estimate";
        return Err(ErrorKind::NotFinite { quantity }.into());
    }
    let warning = worst.warning();
    for state in 0..n {
        estimate.set_diffuse(state, marginal.is_flat(state));
        let error = estimate.error(state).or(Some(0.0));
        estimate.set_error(
            state,
            error.filter(|_| warning.is_none() && !marginal.is_flat(state)),
        );
    }
    let cause = "EP's corrections are larger than that";
    let is_missed = accuracy
        .tolerance
        .is_some_and(|it| worst.total() - worst.rounding > it);
    estimate.set_warning(warning.or(is_missed.then_some(Warning::ToleranceNotMet { cause })));
    Ok(estimate)
}

/// Marks every uncertain state as not yet fixed, where the readings so far only bound a flat start.
pub(crate) fn mark_unfixed(estimate: &mut Estimate) {
    for state in 0..estimate.mean().len() {
        if estimate.sd(state) > 0.0 {
            estimate.set_diffuse(state, true);
            estimate.set_error(state, None);
        }
    }
    estimate.set_warning(None);
}
