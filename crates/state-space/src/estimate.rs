//! The numbers that a filter reports for a row.

use nalgebra::{DMatrix, DVector};

/// A reason to trust an estimate less than usual.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Warning {
    /// The error of the mean may pass the tolerance that was asked for.
    #[error("the tolerance was not met: {cause}")]
    ToleranceNotMet {
        /// What stood in the way.
        cause: &'static str,
    },
    /// The method usually states its error, and here cannot.
    #[error("no bound on the error: {cause}")]
    NoBound {
        /// What stood in the way.
        cause: &'static str,
    },
    /// The belief's tails are too heavy for a moment to exist.
    #[error("the belief's tails are too heavy for its {moment} to exist")]
    MomentDoesNotExist {
        /// The moment, such as "sd" or "mean and sd".
        moment: &'static str,
    },
    /// Almost all of the weight fell on a few particles.
    #[error("the particles collapsed to an effective sample of {effective_size:.1}")]
    Collapse {
        /// The effective sample size.
        effective_size: f64,
    },
    /// A sigma point's negative weight made a covariance impossible.
    #[error("a negative weight gave a negative variance, and was overruled: raise beta or kappa")]
    NegativeVariance,
    /// A series diverged, and a lower order was used.
    #[error("the expansion diverged, so order {order} was used")]
    Diverged {
        /// The order that was kept.
        order: usize,
    },
}

/// The summary of a belief: mean, covariance, the error of the mean, and the row's log-likelihood.
#[derive(Clone, Debug, PartialEq)]
pub struct Estimate {
    mean: Vec<f64>,
    covariance: Vec<f64>,
    error: Vec<Option<f64>>,
    has_mean: Vec<bool>,
    /// Empty until a state is diffuse.
    is_diffuse: Vec<bool>,
    /// By state. Empty until a state has any.
    probabilities: Vec<Vec<f64>>,
    log_likelihood: f64,
    log_likelihood_error: Option<f64>,
    warning: Option<Warning>,
}

impl Estimate {
    /// A blank estimate of so many states, for a filter to fill.
    pub fn new(states: usize) -> Self {
        Self {
            mean: vec![0.0; states],
            covariance: vec![0.0; states * states],
            error: vec![None; states],
            has_mean: vec![true; states],
            is_diffuse: Vec::new(),
            probabilities: Vec::new(),
            log_likelihood: 0.0,
            log_likelihood_error: None,
            warning: None,
        }
    }

    /// The mean of each state. Where [`has_mean`](Self::has_mean) is false, this is only a central value.
    #[inline]
    pub fn mean(&self) -> &[f64] {
        &self.mean
    }

    /// Whether a state's mean exists. That of a Cauchy law does not.
    #[inline]
    pub fn has_mean(&self, state: usize) -> bool {
        self.has_mean[state]
    }

    /// A state's standard deviation, which is infinite where it does not exist.
    #[inline]
    pub fn sd(&self, state: usize) -> f64 {
        self.covariance[state * (self.mean.len() + 1)]
            .max(0.0)
            .sqrt()
    }

    /// The covariance matrix, row by row.
    #[inline]
    pub fn covariance(&self) -> &[f64] {
        &self.covariance
    }

    /// The mean as a vector.
    pub fn mean_vector(&self) -> DVector<f64> {
        DVector::from_row_slice(&self.mean)
    }

    /// The covariance as a matrix.
    pub fn covariance_matrix(&self) -> DMatrix<f64> {
        DMatrix::from_row_slice(self.mean.len(), self.mean.len(), &self.covariance)
    }

    /// Whether the data have not yet fixed a state that had a [diffuse](crate::Form::Diffuse) start, so
    /// that its mean and sd say nothing.
    #[inline]
    pub fn is_diffuse(&self, state: usize) -> bool {
        self.is_diffuse.get(state) == Some(&true)
    }

    /// Whether any state is still diffuse.
    #[inline]
    pub fn has_diffuse(&self) -> bool {
        !self.is_diffuse.is_empty()
    }

    /// The probability of each value of a [regime](crate::Domain::Regime). Empty for other states.
    #[inline]
    pub fn probabilities(&self, state: usize) -> &[f64] {
        self.probabilities.get(state).map_or(&[], Vec::as_slice)
    }

    /// The probabilities of a regime of `count` values, for a filter to write.
    pub fn probabilities_mut(&mut self, state: usize, count: usize) -> &mut [f64] {
        self.probabilities.resize(self.mean.len(), Vec::new());
        self.probabilities[state].resize(count, 0.0);
        &mut self.probabilities[state]
    }

    /// Says whether a state is still diffuse.
    #[inline]
    pub fn set_diffuse(&mut self, state: usize, is_diffuse: bool) {
        if is_diffuse != self.is_diffuse(state) {
            self.is_diffuse.resize(self.mean.len(), false);
            self.is_diffuse[state] = is_diffuse;
            if !self.is_diffuse.contains(&true) {
                self.is_diffuse.clear();
            }
        }
    }

    /// How far a state's mean may be from the exact filter's, if the method can tell.
    #[inline]
    pub fn error(&self, state: usize) -> Option<f64> {
        self.error[state]
    }

    /// The log-density of this row's observations given the earlier rows: 0 if nothing was observed.
    #[inline]
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// How far the sum of the log-likelihoods up to this row may be from the exact one, if the method
    /// can tell. For a random method it is a standard error.
    #[inline]
    pub fn log_likelihood_error(&self) -> Option<f64> {
        self.log_likelihood_error
    }

    /// Why this row deserves less trust, if it does.
    #[inline]
    pub fn warning(&self) -> Option<&Warning> {
        self.warning.as_ref()
    }

    /// The mean and the covariance, for a filter to write.
    #[inline]
    pub fn moments_mut(&mut self) -> (&mut [f64], &mut [f64]) {
        (&mut self.mean, &mut self.covariance)
    }

    /// Sets the error of a state's mean.
    #[inline]
    pub fn set_error(&mut self, state: usize, error: Option<f64>) {
        self.error[state] = error;
    }

    /// Says whether a state's mean exists.
    #[inline]
    pub fn set_has_mean(&mut self, state: usize, has_mean: bool) {
        self.has_mean[state] = has_mean;
    }

    /// Sets the row's log-likelihood.
    #[inline]
    pub fn set_log_likelihood(&mut self, log_likelihood: f64) {
        self.log_likelihood = log_likelihood;
    }

    /// Sets the error of the sum of the log-likelihoods up to this row.
    #[inline]
    pub fn set_log_likelihood_error(&mut self, error: Option<f64>) {
        self.log_likelihood_error = error;
    }

    /// Sets or clears the row's warning.
    #[inline]
    pub fn set_warning(&mut self, warning: Option<Warning>) {
        self.warning = warning;
    }
}
