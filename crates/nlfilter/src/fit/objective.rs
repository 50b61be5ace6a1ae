//! The cost that a search lowers: minus a log-likelihood, over unbounded axes.

use std::sync::Arc;

use super::axis::{self, Axis};
use super::likelihood::{Evaluation, Likelihood, Request};
use crate::text::significant;
use crate::{Observer, Result};

/// The log-density of a prior at a position on one axis.
pub(crate) type LogPrior<'a> = &'a (dyn Fn(usize, f64) -> f64 + Sync);

/// Work, in nanoseconds, that is never too much for a trial: about a pass on a small grid.
const FREE_WORK: u64 = 20_000_000;

/// A pass of less work than this is repeated freely for a few more digits.
const CHEAP_WORK: u64 = 1_000_000;

/// Further along a logarithmic axis, a value's square underflows and the cost only seems level.
const FURTHEST: f64 = 340.0;

/// Where a search runs, whichever likelihood it uses.
#[derive(Clone, Copy)]
pub(crate) struct Space<'a> {
    pub axes: &'a [Axis],
    /// With a prior, the search is for the posterior's mode.
    pub log_prior: Option<LogPrior<'a>>,
    pub observer: &'a dyn Observer,
}

/// A position at which the cost is finite.
#[derive(Clone)]
pub(crate) struct Point {
    pub position: Vec<f64>,
    pub cost: f64,
    pub pass: Arc<Evaluation>,
}

#[derive(Clone, Copy)]
pub(crate) struct Objective<'a> {
    pub space: Space<'a>,
    pub likelihood: &'a dyn Likelihood,
}

impl Point {
    /// The position after some moves along axes.
    pub(crate) fn moved(&self, moves: &[(usize, f64)]) -> Vec<f64> {
        let mut position = self.position.clone();
        moves.iter().for_each(|&(axis, by)| position[axis] += by);
        position
    }

    /// The position after a move along every axis.
    pub(crate) fn after<'s>(&self, step: impl IntoIterator<Item = &'s f64>) -> Vec<f64> {
        let along = self.position.iter().zip(step);
        along.map(|(from, by)| from + by).collect()
    }

    /// The change in the cost nearby that could be no more than numerical error.
    ///
    /// An adaptive method's error changes by jumps, which are a small part of what it states. An
    /// approximation's error may be large, but is smooth: hence the upper limit.
    pub(crate) fn noise(&self) -> f64 {
        let roughness = 0.1 * self.pass.error.unwrap_or(0.0);
        (roughness.clamp(1e-9, 1e-5)).max(32.0 * f64::EPSILON * self.cost.abs())
    }

    /// The least difference in cost that is taken for real far from here.
    pub(crate) fn margin(&self) -> f64 {
        (100.0 * self.noise()).max(1e-6)
    }

    pub(crate) fn is_cheap(&self) -> bool {
        self.pass.work < CHEAP_WORK
    }

    /// A request that gives up at so many times this point's work.
    pub(crate) fn within(&self, times: u64) -> Request<'_> {
        Request {
            near: Some(&self.pass),
            work: Some((self.pass.work + FREE_WORK / 8).saturating_mul(times.max(8))),
            ..Request::default()
        }
    }

    /// The same, for a trial that is of no use unless it about matches this point or gains `gain` on it.
    ///
    /// Its early rows may lose what its later ones win back. That loss is of the order of the gain, plus
    /// a random walk over the rows.
    pub(crate) fn rival(&self, times: u64, gain: f64) -> Request<'_> {
        let walk = 2.0 * (self.pass.terms.len() as f64).sqrt();
        Request {
            slack: Some(20.0 + walk + 2.0 * gain),
            ..self.within(times)
        }
    }
}

impl<'a> Space<'a> {
    pub(crate) fn with(self, likelihood: &'a dyn Likelihood) -> Objective<'a> {
        Objective {
            space: self,
            likelihood,
        }
    }

    pub(crate) fn log_prior(&self, axis: usize, position: f64) -> f64 {
        (self.log_prior).map_or(0.0, |log_prior| log_prior(axis, position))
    }
}

impl Objective<'_> {
    pub(crate) fn at(&self, position: Vec<f64>, request: Request<'_>) -> Result<Point> {
        let along = position.iter().enumerate();
        let log_prior: f64 = along.map(|(i, &at)| self.space.log_prior(i, at)).sum();
        let rule = "the likelihood or the prior is zero or undefined at the parameters' values";
        let values = axis::values(self.space.axes, &position);
        let mut along = self.space.axes.iter().zip(&position);
        let is_in_range = along.all(|(axis, at)| !axis.is_bounded() || at.abs() < FURTHEST);
        let pass = (log_prior.is_finite() && is_in_range)
            .then(|| self.likelihood.evaluate(&values, request))
            .transpose()?;
        let pass = (pass.filter(|pass| pass.total.is_finite())).ok_or(crate::Error::Inference {
            problem: rule.into(),
        })?;
        Ok(Point {
            position,
            cost: -pass.total - log_prior,
            pass: Arc::new(pass),
        })
    }

    /// A point that is needed whatever it costs, unless the model or the method fails there.
    pub(crate) fn beside(&self, from: &Point, moves: &[(usize, f64)]) -> Option<Point> {
        let request = Request {
            near: Some(&from.pass),
            ..Request::default()
        };
        self.at(from.moved(moves), request).ok()
    }

    /// Describes each place right beside `point` where the model or the filter fails.
    pub(crate) fn edges(&self, point: &Point) -> Vec<String> {
        let mut edges = Vec::new();
        for (index, axis) in self.space.axes.iter().enumerate() {
            let at = point.position[index];
            let step = 1e-6 * axis.start.abs().max(at.abs()).max(1e-6);
            for (sign, side, bound) in [(-1.0, "below", "min"), (1.0, "above", "max")] {
                if self.beside(point, &[(index, sign * step)]).is_none() {
                    let (name, value) = (&axis.name, significant(axis.value(at), 4));
                    edges.push(format!(
                        "the model fails just {side} `{name}` = {value}: if that is its limit, give it a `{bound}`"
                    ));
                }
            }
        }
        edges
    }
}
