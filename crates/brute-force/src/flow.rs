//! The exact filter and smoother of ordinary differential equations with one uncertain start: the
//! trapezoid rule over that start, and the classical Runge–Kutta method for each node.

use crate::case::curve_at_row;
use crate::curve::{Curve, VARIABLES};
use crate::{Entry, Figure, Moments, Record, Solution, SolvedRow, Units, Unresolved};

/// The uncertain start is followed this many sds.
const REACH: f64 = 8.0;
/// The nodes of the coarsest run, and its steps in a unit of time. Each run doubles both.
const NODES: usize = 80;
const STEPS: f64 = 12.0;
const RUNS: u32 = 4;

type Point = [f64; VARIABLES.len()];

/// A system whose states are the first of the [`VARIABLES`].
#[derive(Clone, Debug)]
pub(crate) struct FlowCase {
    /// Each state's start. The first is the median of a lognormal law.
    pub(crate) starts: Vec<f64>,
    /// The sd of the logarithm of the first state's start.
    pub(crate) spread: f64,
    pub(crate) drifts: Vec<String>,
    pub(crate) sensor: Entry,
    pub(crate) records: Vec<Record>,
}

impl FlowCase {
    pub(crate) fn solve(&self, usable: f64) -> Result<Solution, Unresolved> {
        let runs = (0..RUNS).map(|run| Ok(self.run(NODES << run, STEPS * f64::from(1 << run))));
        Solution::refined(runs, usable, Units::STANDARD)
    }

    /// The state at each row, from a start that is `score` sds from its median.
    pub(crate) fn path(&self, score: f64, steps_a_unit: f64) -> Vec<Point> {
        let drifts: Vec<Curve> = self
            .drifts
            .iter()
            .map(|drift| curve_at_row(drift, &self.records, 0))
            .collect();
        let slope = |point: Point| {
            std::array::from_fn(|k| drifts.get(k).map_or(0.0, |drift| drift.at_point(&point)))
        };
        let moved =
            |point: Point, by: f64, slope: Point| std::array::from_fn(|k| point[k] + by * slope[k]);
        let mut point: Point = std::array::from_fn(|k| self.starts.get(k).copied().unwrap_or(0.0));
        point[0] *= (self.spread * score).exp();
        let mut path = vec![point];
        for pair in self.records.windows(2) {
            let dt = pair[1].time - pair[0].time;
            let steps = (dt * steps_a_unit).ceil();
            let h = dt / steps;
            for _ in 0..steps as usize {
                let first = slope(point);
                let second = slope(moved(point, 0.5 * h, first));
                let third = slope(moved(point, 0.5 * h, second));
                let fourth = slope(moved(point, h, third));
                let mean = std::array::from_fn(|k| {
                    (first[k] + 2.0 * (second[k] + third[k]) + fourth[k]) / 6.0
                });
                point = moved(point, h, mean);
            }
            path.push(point);
        }
        path
    }

    fn run(&self, nodes: usize, steps_a_unit: f64) -> Vec<SolvedRow> {
        let scores = (0..=nodes).map(|node| REACH * (2.0 * node as f64 / nodes as f64 - 1.0));
        let paths: Vec<_> = scores
            .clone()
            .map(|score| self.path(score, steps_a_unit))
            .collect();
        let mut weights: Vec<f64> = scores.map(numerics::normal::pdf).collect();
        let moments = |row: usize, weights: &[f64]| -> Vec<Moments> {
            let of = |state: usize| {
                Moments::of(
                    paths
                        .iter()
                        .zip(weights)
                        .map(|(path, &weight)| (path[row][state], weight)),
                )
            };
            (0..self.starts.len()).map(of).collect()
        };
        let mut rows = Vec::new();
        for (row, record) in self.records.iter().enumerate() {
            let sensor = self.sensor.at_row(&self.records, row);
            let points = paths.iter().map(|path| &path[row][..]);
            let figures = Figure::forecasts(
                &sensor,
                points.clone().zip(weights.iter().copied()),
                Units::STANDARD,
            );
            let before: f64 = weights.iter().sum();
            if let Some(y) = record.observations[0] {
                for (weight, point) in weights.iter_mut().zip(points) {
                    let (centre, spread) =
                        (sensor.centre.at_point(point), sensor.spread.at_point(point));
                    *weight *= sensor.family.ln_density(y, centre, spread).exp();
                }
            }
            let log_likelihood = (weights.iter().sum::<f64>() / before).ln();
            rows.push(SolvedRow {
                filtered: moments(row, &weights),
                smoothed: Vec::new(),
                log_likelihood,
                figures,
            });
        }
        for (index, row) in rows.iter_mut().enumerate() {
            row.smoothed = moments(index, &weights);
        }
        rows
    }
}
