//! The filter.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use state_space::{
    Belief, ErrorKind, Estimate, Filter, Model, Result, Row, SavedBelief, Series, Stage,
};

use crate::belief::MixtureBelief;
use crate::error::{self, MergeError};
use crate::mixture::Mixture;
use crate::moves::Dynamics;
use crate::space::{FEATURES, Space};
use crate::{saved, summation, switching};

/// The paths that are kept apart by default. A speed setting: any number states its own error.
const DEFAULT_PATHS: usize = 256;
const MAX_PATHS: usize = 1 << 20;
/// The filter that measures the error has this many times fewer.
const COARSENING: usize = 4;
/// Each combination of regimes gets at least so many, so that the two filters differ.
const LEAST_PATHS_A_KEY: usize = 2 * COARSENING;

/// All that the filter knows after a row.
#[derive(Clone, Debug)]
pub(crate) struct FilteredRow {
    pub(crate) mixture: Mixture,
    /// Beside linear states, the belief of the filter with fewer paths.
    pub(crate) coarse: Option<Mixture>,
    pub(crate) merge_error: MergeError,
    /// Each state's largest variance so far.
    pub(crate) largest_variances: Vec<f64>,
    pub(crate) estimate: Estimate,
}

/// The filter for states that are regimes or a count, and for regimes beside linear Gaussian states.
///
/// Discrete states alone are summed over exactly. Beside linear states, each likely path of the regimes
/// has a Kalman filter, and the [`error`](Estimate::error) is an estimate from a second run with fewer
/// paths. Memory does not grow with the number of rows.
#[derive(Clone)]
pub struct DiscreteFilter<'m> {
    pub(crate) dynamics: Dynamics<'m>,
    paths: usize,
    pub(crate) last: Option<FilteredRow>,
}

impl fmt::Debug for DiscreteFilter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let estimate = self.last.as_ref().map(|last| &last.estimate);
        formatter
            .debug_struct("DiscreteFilter")
            .field("paths", &self.paths)
            .field("estimate", &estimate)
            .finish_non_exhaustive()
    }
}

impl<'m> DiscreteFilter<'m> {
    /// Starts before the first row. The error names the entry that puts a model outside the class.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        let space = Space::new(model.layout())?;
        let dynamics = Dynamics {
            model: Arc::new(model),
            space,
            evaluator: Default::default(),
            likelihood: Default::default(),
        };
        Ok(Self {
            dynamics,
            paths: DEFAULT_PATHS,
            last: None,
        })
    }

    /// Sets how many paths of the regimes are kept apart beside linear states, and starts again. The
    /// default is 256. Each combination of regimes gets at least 8.
    pub fn with_paths(self, paths: usize) -> Result<Self> {
        if !(1..=MAX_PATHS).contains(&paths) {
            let (option, expected) = ("the number of paths", "between 1 and 1048576");
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value: paths as f64,
            }
            .into());
        }
        Ok(Self {
            paths,
            last: None,
            ..self
        })
    }

    /// Whether every state is discrete, so that no paths are merged.
    pub fn is_exact(&self) -> bool {
        self.dynamics.space.linear.is_empty()
    }

    /// The paths of the filter, and of the one that measures its error.
    pub(crate) fn path_counts(&self) -> [usize; 2] {
        let keys: u64 = self
            .dynamics
            .space
            .digits
            .iter()
            .map(|digit| digit.base)
            .product();
        let paths = self
            .paths
            .max(LEAST_PATHS_A_KEY.saturating_mul(keys as usize));
        [paths, paths / COARSENING]
    }

    pub(crate) fn summarise(&self, mixture: &Mixture) -> Estimate {
        mixture.estimate(&self.dynamics.space, self.dynamics.model.layout())
    }

    fn advance(&mut self, row: &Row<'_>) -> Result<FilteredRow> {
        let stage = if self.last.is_some() {
            Stage::Transition
        } else {
            Stage::Initial
        };
        self.dynamics
            .model
            .layout()
            .check_row_accepting(row, stage, FEATURES)?;
        let next = if self.is_exact() {
            self.sum(stage, row)
        } else {
            self.switch(stage, row)
        };
        let next = next.map_err(|error| error.at_row(row.index()))?;
        if !next
            .estimate
            .mean()
            .iter()
            .chain(next.estimate.covariance())
            .all(|value| value.is_finite())
        {
            let kind = ErrorKind::NotFinite {
                quantity: "the belief's mean or covariance",
            };
            return Err(state_space::Error::from(kind).at_row(row.index()));
        }
        Ok(next)
    }

    fn sum(&mut self, stage: Stage, row: &Row<'_>) -> Result<FilteredRow> {
        let sources = self.last.as_ref().map_or_else(
            || Cow::Owned(Mixture::origin(&self.dynamics.space)),
            |last| Cow::Borrowed(&last.mixture),
        );
        let (mixture, log_likelihood) =
            summation::advance(&mut self.dynamics, stage, row, &sources)?;
        let mut next = self.of_sum(mixture);
        next.estimate.set_log_likelihood(if row.is_observed() {
            log_likelihood
        } else {
            0.0
        });
        Ok(next)
    }

    /// A belief about discrete states alone, with its errors.
    pub(crate) fn of_sum(&self, mixture: Mixture) -> FilteredRow {
        let (mut estimate, share) = (self.summarise(&mixture), error::tail_share(&mixture));
        error::of_sum(&mut estimate, &mixture, &self.dynamics.space, share);
        estimate.set_log_likelihood_error(estimate.error(0).map(|_| share));
        FilteredRow {
            mixture,
            coarse: None,
            merge_error: MergeError::default(),
            largest_variances: Vec::new(),
            estimate,
        }
    }

    fn switch(&mut self, stage: Stage, row: &Row<'_>) -> Result<FilteredRow> {
        let ([paths, fewer], origin, last) = (
            self.path_counts(),
            Mixture::origin(&self.dynamics.space),
            self.last.as_ref(),
        );
        let [sources, coarse_sources] = last.map_or([&origin; 2], |last| {
            [&last.mixture, last.coarse.as_ref().unwrap_or(&last.mixture)]
        });
        let (mixture, log_likelihood) =
            switching::advance(&mut self.dynamics, stage, row, sources, paths)?;
        let (coarse, coarse_likelihood) =
            switching::advance(&mut self.dynamics, stage, row, coarse_sources, fewer)?;
        let mut largest_variances = match last {
            Some(last) => last.largest_variances.clone(),
            // A vague start is gone from the first estimate, but its rounding is not.
            None => {
                let blank = vec![None; row.observations().len()];
                let (start, _) = switching::advance(
                    &mut self.dynamics,
                    stage,
                    &row.with_observations(&blank),
                    sources,
                    paths,
                )?;
                let start = self.summarise(&start);
                (0..self.dynamics.space.states)
                    .map(|state| start.sd(state).powi(2))
                    .collect()
            }
        };
        let (mut estimate, mut merge_error) = (
            self.summarise(&mixture),
            last.map(|last| last.merge_error).unwrap_or_default(),
        );
        merge_error.state(
            &mut estimate,
            &self.summarise(&coarse),
            &self.dynamics.space,
            &largest_variances,
        );
        for (state, largest) in largest_variances.iter_mut().enumerate() {
            *largest = largest.max(estimate.sd(state).powi(2));
        }
        let before = last
            .and_then(|last| last.estimate.log_likelihood_error())
            .unwrap_or(0.0);
        estimate.set_log_likelihood(if row.is_observed() {
            log_likelihood
        } else {
            0.0
        });
        estimate
            .set_log_likelihood_error(Some(before + (log_likelihood - coarse_likelihood).abs()));
        Ok(FilteredRow {
            mixture,
            coarse: Some(coarse),
            merge_error,
            largest_variances,
            estimate,
        })
    }
}

impl Filter for DiscreteFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let next = self.advance(row)?;
        Ok(&self.last.insert(next).estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let blank = vec![None; row.observations().len()];
        let FilteredRow {
            mixture, estimate, ..
        } = self.advance(&row.with_observations(&blank).with_censoring(&[]))?;
        Ok(Box::new(MixtureBelief {
            space: &self.dynamics.space,
            mixture: Cow::Owned(mixture),
            estimate: Cow::Owned(estimate),
        }))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let FilteredRow {
            mixture, estimate, ..
        } = self.last.as_ref()?;
        Some(Box::new(MixtureBelief {
            space: &self.dynamics.space,
            mixture: Cow::Borrowed(mixture),
            estimate: Cow::Borrowed(estimate),
        }))
    }

    fn reset(&mut self) {
        self.last = None;
    }

    fn save(&self) -> Result<SavedBelief> {
        let write = |last: &FilteredRow| {
            saved::write(
                &last.mixture,
                (last.merge_error, &last.estimate),
                &self.dynamics.space,
            )
        };
        Ok(self
            .last
            .as_ref()
            .map_or_else(|| SavedBelief::new(None, Series::new()), write))
    }

    fn resume(&mut self, belief: &SavedBelief) -> Result<()> {
        self.restore(belief)?;
        belief.replay(self)
    }
}

impl DiscreteFilter<'_> {
    /// Takes up a saved law, but not yet the rows after it.
    pub(crate) fn restore(&mut self, belief: &SavedBelief) -> Result<()> {
        let Some(mixture) = saved::read(belief, &self.dynamics.space)? else {
            self.last = None;
            return Ok(());
        };
        self.last = Some(if self.is_exact() {
            self.of_sum(mixture)
        } else {
            let (space, [gap, log_likelihood_error]) =
                (&self.dynamics.space, saved::errors(belief));
            let coarse =
                switching::reduce(mixture.clone(), space.linear.len(), self.path_counts()[1]).0;
            let (mut estimate, mut merge_error, largest_variances) = (
                self.summarise(&mixture),
                MergeError { gap },
                vec![0.0; space.states],
            );
            merge_error.state(
                &mut estimate,
                &self.summarise(&coarse),
                space,
                &largest_variances,
            );
            estimate.set_log_likelihood_error(Some(log_likelihood_error));
            FilteredRow {
                mixture,
                coarse: Some(coarse),
                merge_error,
                largest_variances,
                estimate,
            }
        });
        Ok(())
    }
}
