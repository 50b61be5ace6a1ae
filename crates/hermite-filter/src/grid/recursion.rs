//! The Bayes recursion for the pair of filters: predict, update, and both again over past rows.

use std::sync::Arc;

use state_space::{ErrorKind, Result};

use crate::control::{Footprint, History, Refinement, TailBound};
use crate::grid::geometry::vector::Vector;
use crate::grid::model::row::SharedRow;
use crate::grid::model::warped::WarpedModel;
use crate::grid::pair::CoarseFinePair;
use crate::grid::precision::Precision;
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::refinement::at_least;
use crate::grid::transition::predict::predict_row;
use crate::grid::update::integrand::Integrand;
use crate::grid::update::prior::GridPrior;

/// The most bytes of priors that one replay may make.
const REPLAY_BYTES: usize = 1 << 30;
/// Speed: the first row's nodes are cheap, and a poor start would raise the next rows' refinement.
const FIRST_SPACING: f64 = 0.7;
/// Margin: a cut that was harmless when it was made counts as forgotten after so many rows that the
/// dynamics blur. The two filters cut at different depths, so their gap shows what is left of it.
const FORGETTING_ROWS: usize = 32;

/// The priors of the two filters at a row: all that is needed to filter on from it, or to smooth it.
#[derive(Clone, Debug)]
pub(crate) struct PriorPair(pub [Arc<GridPrior>; 2]);

impl Footprint for PriorPair {
    fn bytes(&self) -> usize {
        self.0.iter().map(|prior| prior.bytes()).sum()
    }
}

/// What is kept of a row even without its priors.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GridRowSummary {
    pub refinement: Refinement,
    pub tail_bound: TailBound,
    /// As it was first reported.
    pub log_likelihood: f64,
}

pub(crate) type GridHistory = History<PriorPair, GridRowSummary>;

/// New priors and summaries for the rows from `first` on.
#[derive(Default)]
pub(crate) struct Refiltered {
    pub first: usize,
    pub rows: Vec<(PriorPair, GridRowSummary)>,
}

impl Refiltered {
    fn push(&mut self, pair: &CoarseFinePair, log_likelihood: f64) {
        let priors = pair
            .posteriors
            .each_ref()
            .map(|posterior| posterior.integrand.prior.clone());
        let summary = GridRowSummary {
            refinement: pair.refinement,
            tail_bound: pair.tail_bound,
            log_likelihood,
        };
        self.rows.push((PriorPair(priors), summary));
    }

    /// The one row at `position`.
    pub(crate) fn single(position: usize, pair: &CoarseFinePair) -> Self {
        let mut single = Self {
            first: position,
            rows: Vec::new(),
        };
        single.push(pair, 0.0);
        single
    }

    /// Stores the rows up to `last`.
    pub(crate) fn store(self, history: &mut GridHistory, last: usize) {
        for (position, (priors, summary)) in (self.first..=last).zip(self.rows) {
            history.store(position, priors, summary);
        }
    }
}

/// A model and a tolerance.
#[derive(Clone)]
pub(crate) struct Recursion<'m> {
    pub model: WarpedModel<'m>,
    pub tolerance: f64,
}

impl Recursion<'_> {
    /// One filter's prior at `row`, from its belief at the row before or else from the initial stage, and
    /// the share of its own spacing that the next prediction is likely to want.
    fn predict(
        &self,
        before: Option<&GridPosterior>,
        row: &SharedRow,
        precision: &Precision,
    ) -> Result<(Arc<GridPrior>, Vector)> {
        let Some(before) = before else {
            let prior = GridPrior::start(&self.model, row, precision)?;
            return Ok((Arc::new(prior), Vector::repeat(FIRST_SPACING)));
        };
        predict_row(&self.model, before, row, precision)
    }

    /// Conditions on `row` the prior that `prior_of` gives for each filter.
    fn update(
        &self,
        row: &SharedRow,
        refinement: Refinement,
        prior_of: impl Fn(usize, &Precision) -> Result<(Arc<GridPrior>, Vector)> + Sync,
    ) -> Result<CoarseFinePair> {
        CoarseFinePair::new(
            &self.model,
            self.tolerance,
            refinement,
            &|member, precision| {
                let (prior, spacing_hint) = prior_of(member, precision)?;
                Ok((Integrand::new(prior, Some(row), Vec::new()), spacing_hint))
            },
        )
    }

    /// The pair at `row`, from that at the row before, if there is one.
    pub(crate) fn step(
        &self,
        before: Option<&CoarseFinePair>,
        row: &SharedRow,
        refinement: Refinement,
    ) -> Result<CoarseFinePair> {
        let mut pair = self.update(row, refinement, |member, precision| {
            self.predict(before.map(|pair| &pair.posteriors[member]), row, precision)
        })?;
        let tail_bound = before.map_or_else(TailBound::default, |before| before.tail_bound);
        pair.tail_bound = tail_bound.after(pair.posteriors[1].evidence(&self.model));
        Ok(match before {
            Some(before) => pair.after(before),
            None => pair,
        })
    }

    /// Filters again from the last checkpoint at or before `first` up to `last`, each row with at least
    /// its own refinement and `least`. The checkpoint keeps its priors, unless it is the first row.
    pub(crate) fn refilter(
        &self,
        history: &GridHistory,
        (first, last): (usize, usize),
        least: Refinement,
    ) -> Result<(CoarseFinePair, Refiltered)> {
        let first = history.checkpoint(first).unwrap_or_default();
        let row = |position| SharedRow::new(&history.row(position));
        let refinement = |position| at_least(history.summary(position).refinement, least);
        let mut pair = match history.belief(first).filter(|_| first > 0) {
            None => self.step(None, &row(first), refinement(first))?,
            Some(priors) => {
                let kept = |member: usize, _: &Precision| {
                    Ok((priors.0[member].clone(), Vector::repeat(1.0)))
                };
                let mut pair = self.update(&row(first), refinement(first), kept)?;
                pair.tail_bound = history.summary(first).tail_bound;
                if last - first >= FORGETTING_ROWS && pair.is_tail_quiet() {
                    pair.tail_bound = TailBound::default();
                }
                pair
            }
        };
        let (mut refiltered, mut needed) = (
            Refiltered {
                first,
                rows: Vec::new(),
            },
            0,
        );
        refiltered.push(&pair, history.summary(first).log_likelihood);
        for position in first + 1..=last {
            pair = self.step(Some(&pair), &row(position), refinement(position))?;
            refiltered.push(&pair, history.summary(position).log_likelihood);
            needed += refiltered.rows[position - first].0.bytes();
            if needed > REPLAY_BYTES {
                let (quantity, limit) = ("the bytes of a replay", REPLAY_BYTES);
                return Err(ErrorKind::TooLarge {
                    quantity,
                    needed,
                    limit,
                }
                .into());
            }
        }
        Ok((pair, refiltered))
    }
}
