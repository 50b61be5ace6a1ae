//! Profile-likelihood intervals: the values of one parameter at which the best of the others is within
//! 1.92 nats of the maximum.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::axis::Axis;
use super::likelihood::{Evaluation, Likelihood, Request};
use super::objective::{Objective, Point, Space};
use super::optimum::{self, Optimum};
use super::stochastic;
use crate::Result;
use crate::observer::Muted;

/// The normal quantile of 0.975, which is the root of twice the fall in log-likelihood at an end.
const ROOT: f64 = 1.959_963_984_540_054;

const MOST_TRIES: usize = 40;

/// The likelihood of the other parameters while one is held.
struct Held<'a> {
    whole: &'a dyn Likelihood,
    index: usize,
    value: f64,
}

impl Likelihood for Held<'_> {
    fn evaluate(&self, others: &[f64], request: Request<'_>) -> Result<Evaluation> {
        let mut values = others.to_vec();
        values.insert(self.index, self.value);
        self.whole.evaluate(&values, request)
    }
}

pub(super) struct Profiler<'a> {
    pub objective: Objective<'a>,
    pub optimum: &'a Optimum,
    /// Of the positions, with zeros where it is not known.
    pub covariance: &'a DMatrix<f64>,
    pub is_random: bool,
}

/// One end of an interval.
pub(super) struct End {
    pub value: f64,
    /// The most by which the profile beat the maximum.
    pub excess: f64,
    pub is_sure: bool,
}

impl Profiler<'_> {
    pub(super) fn intervals(&self) -> Result<Vec<[End; 2]>> {
        let observer = self.objective.space.observer;
        let ends = |index: usize| {
            let name = &self.objective.space.axes[index].name;
            observer.progress(None, &format_args!("the profile of {name}"));
            rayon::join(|| self.end(index, 0), || self.end(index, 1)).into()
        };
        let intervals = (0..self.covariance.nrows())
            .into_par_iter()
            .map(ends)
            .collect();
        observer.check().map(|()| intervals)
    }

    /// Finds where the signed root of the profile, which is nearly straight, passes [`ROOT`].
    fn end(&self, index: usize, side: usize) -> End {
        let (axis, best) = (&self.objective.space.axes[index], &self.optimum.here);
        let (sign, bound) = [(-1.0, axis.min), (1.0, axis.max)][side];
        let mut end = End {
            value: bound,
            excess: 0.0,
            is_sure: true,
        };
        if self.optimum.levels[index][side] {
            return end;
        }
        let centre = best.position[index];
        let (unit, longest, furthest) = match axis.is_bounded() {
            true => (1.0, 3.0, 25.0 + (centre - axis.start).abs()),
            false => (0.1 * centre.abs().max(1e-3), f64::INFINITY, f64::INFINITY),
        };
        let sd = self.covariance[(index, index)].sqrt();
        let mut distance = if sd > 0.0 { ROOT * sd } else { unit }.min(longest);
        let noise = best.pass.error.filter(|_| self.is_random).unwrap_or(0.0);
        let tolerance = (3e-4 + best.margin()).max(noise);
        // Each is a distance and its root. The outer root is infinite where the model fails.
        let (mut inner, mut outer, mut inside) = ((0.0, 0.0), None::<(f64, f64)>, best.clone());
        let mut last = inner;
        for number in 0..MOST_TRIES {
            let point = self.best_at(index, centre + sign * distance, &inside);
            let fall = point
                .as_ref()
                .map_or(f64::INFINITY, |it| it.cost - best.cost);
            end.excess = end.excess.max(-fall);
            let root = (2.0 * fall.max(0.0)).sqrt();
            let secant = distance + (ROOT - root) * (distance - last.0) / (root - last.1);
            if (root - ROOT).abs() < tolerance {
                let is_close = (secant - distance).abs() < 0.1 * distance;
                end.value = axis.value(centre + sign * if is_close { secant } else { distance });
                return end;
            }
            last = (distance, root);
            match point.filter(|_| root < ROOT) {
                Some(point) => (inner, inside) = (last, point),
                None => outer = Some(last),
            }
            distance = match outer {
                None if distance >= furthest => return end,
                None if secant > distance => secant.min(4.0 * distance).min(distance + longest),
                None => (4.0 * distance).min(distance + longest),
                Some(outer) if outer.0 - inner.0 < 1e-4 * outer.0 => break,
                Some(outer) if inner.0 < secant && secant < outer.0 && number % 4 < 3 => secant,
                Some(outer) => 0.5 * (inner.0 + outer.0),
            };
        }
        if let Some((_, root)) = outer {
            end.value = axis.value(centre + sign * inner.0);
            // The model may fail before the profile has fallen, because it has flattened out at a bound.
            end.is_sure = root.is_finite();
            if !end.is_sure && axis.is_bounded() && inner.0 > 7.0 {
                (end.value, end.is_sure) = (bound, true);
            }
        }
        end
    }

    /// The best point with one axis held at `position`, searched from near the point `from`.
    fn best_at(&self, index: usize, position: f64, from: &Point) -> Option<Point> {
        let whole = self.objective.space;
        let mut axes: Vec<Axis> = whole.axes.to_vec();
        let held = Held {
            whole: self.objective.likelihood,
            index,
            value: axes.remove(index).value(position),
        };
        let space = Space {
            axes: &axes,
            log_prior: None,
            observer: &Muted(whole.observer),
        };
        let objective = space.with(&held);
        // The others are expected to follow by their regression on this one.
        let variance = self.covariance[(index, index)].max(f64::MIN_POSITIVE);
        let shift = (position - from.position[index]) / variance;
        let start = |share: f64| {
            let moves = (self.covariance.column(index)).map(|it| (it * share) * shift);
            let mut others = from.after(&moves.map(|by| if by.is_finite() { by } else { 0.0 }));
            others.remove(index);
            objective.at(others, from.within(100)).ok()
        };
        let starts = [1.0, 0.0].into_iter().take(1 + axes.len().min(1));
        let mut best = (starts.filter_map(start)).min_by(|a, b| a.cost.total_cmp(&b.cost))?;
        if self.is_random && !axes.is_empty() {
            let hessian = (self.optimum.hessian.clone().remove_row(index)).remove_column(index);
            best = stochastic::maximise(&objective, best, Some(&hessian))
                .ok()?
                .here;
        } else if !axes.is_empty() {
            let enough = |it: &Point| (10.0 * it.noise()).max(1e-5);
            best = optimum::settle(&objective, best, None, &enough)
                .ok()?
                .0
                .here;
        }
        best.position.insert(index, position);
        Some(best)
    }
}
