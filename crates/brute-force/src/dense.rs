//! The exact filter and smoother of one or two variables with normal moves, by the trapezoid rule on one fixed grid.
//!
//! The rule converges faster than any power where everything is smooth, so this takes no kinks.

use std::f64::consts::{PI, TAU};
use std::ops::Range;

use numerics::find_root;

use crate::case::curve_at_row;
use crate::curve::Curve;
use crate::{Entry, Figure, Moments, Record, Solution, SolvedRow, Units, Unresolved};

/// Each run's grid reaches this much further than the one before, and is this much finer.
const WIDENING: f64 = 1.1;
const REFINEMENT: f64 = 1.25;
const RUNS: i32 = 4;
/// A move is followed this many sds, where its density has fallen by 1e-18.
const KERNEL_REACH: f64 = 9.1;
/// A node with less than this probability moves nothing. No outliers are planted in these models.
const NEGLIGIBLE: f64 = 1e-20;

/// Quantiles cost far more than moments, so a longer series gets none.
const MOST_ROWS_WITH_FIGURES: usize = 40;

/// One normal part of the transition's law, in formulas of the variables at the row before.
#[derive(Clone, Debug)]
pub(crate) struct Move {
    /// Its probability.
    pub(crate) weight: String,
    /// The mean of each variable.
    pub(crate) centres: Vec<String>,
}

/// A model in its variables `x` and `z`, of which the states are functions.
#[derive(Clone, Debug)]
pub(crate) struct DenseCase {
    /// Each variable's normal law at the first row.
    pub(crate) starts: Vec<Moments>,
    pub(crate) moves: Vec<Move>,
    /// The sd of each variable's move, as a formula of the row.
    pub(crate) spreads: Vec<String>,
    /// Each state as a formula of the variables. The first rises with `x`, and does not use `z`.
    pub(crate) states: Vec<String>,
    pub(crate) sensors: Vec<Entry>,
    pub(crate) records: Vec<Record>,
    /// The least and the greatest value that each variable is likely to take.
    pub(crate) ranges: Vec<(f64, f64)>,
    /// The spacing of the coarsest grid.
    pub(crate) spacing: f64,
}

#[derive(Clone, Copy)]
struct Axis {
    low: f64,
    step: f64,
    count: usize,
}

impl Axis {
    /// The second axis of a model of one variable.
    const ABSENT: Self = Self {
        low: 0.0,
        step: 1.0,
        count: 1,
    };

    fn node(self, index: usize) -> f64 {
        self.low + self.step * index as f64
    }

    /// The nodes that a normal law reaches, with their masses.
    fn normal(self, mean: f64, sd: f64, masses: &mut Vec<f64>) -> Range<usize> {
        masses.clear();
        if self.count == 1 {
            masses.push(1.0);
            return 0..1;
        }
        let index = |x: f64| (((x - self.low) / self.step).ceil() as usize).min(self.count);
        let nodes = index(mean - KERNEL_REACH * sd)..index(mean + KERNEL_REACH * sd);
        let peak = self.step / (sd * TAU.sqrt());
        let mass = |index| peak * (-0.5 * ((self.node(index) - mean) / sd).powi(2)).exp();
        masses.extend(nodes.clone().map(mass));
        nodes
    }

    /// The quantile and the density there, from the Fourier series through the nodes' masses.
    fn quantile(self, masses: &[f64], probability: f64) -> Option<(f64, f64)> {
        let length = self.step * self.count as f64;
        let coefficient = |k: usize| {
            let frequency = TAU * k as f64 / length;
            let term = |(index, mass): (usize, &f64)| {
                let (sine, cosine) = (frequency * self.step * index as f64).sin_cos();
                (mass * cosine, mass * sine)
            };
            let terms = masses.iter().enumerate().map(term);
            (
                frequency,
                terms.fold((0.0, 0.0), |sum, term| (sum.0 + term.0, sum.1 + term.1)),
            )
        };
        let series: Vec<_> = (1..self.count.div_ceil(2)).map(coefficient).collect();
        let below = |x: f64| {
            let term = |&(w, (a, b)): &(f64, (f64, f64))| {
                (a * (w * x).sin() + b * (1.0 - (w * x).cos())) / w
            };
            (x + 2.0 * series.iter().map(term).sum::<f64>()) / length
        };
        let x = find_root(|x| below(x) - probability, 0.0, length, 0.0).ok()?;
        let half = self.step / PI;
        Some((
            self.low + x,
            (below(x + half) - below(x - half)) / (2.0 * half),
        ))
    }
}

/// The grid of one run. Its nodes are in the order of `x`, then `z`.
struct Grid<'c> {
    case: &'c DenseCase,
    axes: [Axis; 2],
    points: Vec<[f64; 2]>,
}

impl DenseCase {
    pub(crate) fn curve(&self, formula: &str, row: usize) -> Curve {
        curve_at_row(formula, &self.records, row)
    }

    pub(crate) fn solve(&self, usable: f64) -> Result<Solution, Unresolved> {
        let runs = (0..RUNS).map(|run| Grid::new(self, run).run());
        Solution::refined(runs, usable, Units::STANDARD)
    }
}

impl<'c> Grid<'c> {
    fn new(case: &'c DenseCase, run: i32) -> Self {
        let axis = |&(low, high): &(f64, f64)| {
            let (width, step) = (
                (high - low) * WIDENING.powi(run),
                case.spacing / REFINEMENT.powi(run),
            );
            Axis {
                low: 0.5 * (low + high - width),
                step,
                count: (width / step) as usize + 2,
            }
        };
        let axes = [0, 1].map(|k| case.ranges.get(k).map_or(Axis::ABSENT, axis));
        let line = |i| (0..axes[1].count).map(move |j| [axes[0].node(i), axes[1].node(j)]);
        let points = (0..axes[0].count).flat_map(line).collect();
        Self { case, axes, points }
    }

    /// Calls `visit(source, targets, share, masses)` for each line of the grid that each source reaches:
    /// the probability of each target given the source is `share` times its mass.
    fn each_move(
        &self,
        row: usize,
        sources: &[f64],
        mut visit: impl FnMut(usize, Range<usize>, f64, &[f64]),
    ) {
        let case = self.case;
        let of_variables = |formulas: &[String]| {
            [0, 1].map(|k| case.curve(formulas.get(k).map_or("0", String::as_str), row))
        };
        let spreads = of_variables(&case.spreads).map(|spread| spread.at(0.0));
        let (mut across, mut along) = (Vec::new(), Vec::new());
        for Move { weight, centres } in &case.moves {
            let (weight, centres) = (case.curve(weight, row), of_variables(centres));
            for source in (0..sources.len()).filter(|&source| sources[source] > NEGLIGIBLE) {
                let point = &self.points[source];
                let lines =
                    self.axes[0].normal(centres[0].at_point(point), spreads[0], &mut across);
                let nodes = self.axes[1].normal(centres[1].at_point(point), spreads[1], &mut along);
                let weight = weight.at_point(point);
                for (line, share) in lines.zip(&across) {
                    let first = line * self.axes[1].count;
                    visit(
                        source,
                        first + nodes.start..first + nodes.end,
                        weight * share,
                        &along,
                    );
                }
            }
        }
    }

    fn start(&self) -> Vec<f64> {
        let mass = |point: &[f64; 2]| -> f64 {
            let factor = |((start, x), axis): ((&Moments, &f64), Axis)| {
                axis.step * numerics::normal::pdf((x - start.mean) / start.sd) / start.sd
            };
            self.case
                .starts
                .iter()
                .zip(point)
                .zip(self.axes)
                .map(factor)
                .product()
        };
        self.points.iter().map(mass).collect()
    }

    fn predict(&self, row: usize, belief: &[f64]) -> Vec<f64> {
        let mut prediction = vec![0.0; belief.len()];
        self.each_move(row, belief, |source, targets, share, masses| {
            let share = share * belief[source];
            for (target, mass) in prediction[targets].iter_mut().zip(masses) {
                *target += share * mass;
            }
        });
        prediction
    }

    /// The smoothed belief at the row before `row`, from its filtered one and the ratio of this row's
    /// smoothed belief to its prediction.
    fn revise(&self, row: usize, filtered: &[f64], ratio: &[f64]) -> Vec<f64> {
        let mut smoothed = vec![0.0; filtered.len()];
        self.each_move(row, filtered, |source, targets, share, masses| {
            let terms = ratio[targets]
                .iter()
                .zip(masses)
                .map(|(ratio, mass)| ratio * mass);
            smoothed[source] += filtered[source] * share * terms.sum::<f64>();
        });
        smoothed
    }

    fn update(&self, row: usize, prediction: &[f64]) -> Vec<f64> {
        let mut belief = prediction.to_vec();
        let Record { observations, .. } = &self.case.records[row];
        for (sensor, reading) in self.case.sensors.iter().zip(observations) {
            let (sensor, Some(y)) = (sensor.at_row(&self.case.records, row), *reading) else {
                continue;
            };
            for (mass, point) in belief
                .iter_mut()
                .zip(&self.points)
                .filter(|node| *node.0 > 0.0)
            {
                let (centre, spread) =
                    (sensor.centre.at_point(point), sensor.spread.at_point(point));
                *mass *= sensor.family.ln_density(y, centre, spread).exp();
            }
        }
        belief
    }

    fn figures(
        &self,
        row: usize,
        prediction: &[f64],
        belief: &[f64],
        first: Moments,
    ) -> Vec<Figure> {
        let marginal: Vec<f64> = belief
            .chunks(self.axes[1].count)
            .map(|line| line.iter().sum())
            .collect();
        let state = self.case.curve(&self.case.states[0], row);
        let quantile = |probability| {
            let (x, density) = self.axes[0].quantile(&marginal, probability)?;
            let half = self.axes[0].step;
            Some((
                state.at(x),
                density * 2.0 * half / (state.at(x + half) - state.at(x - half)),
            ))
        };
        let mut figures = Figure::quantiles(quantile, first, Units::STANDARD);
        if row + 1 == self.case.records.len() {
            let sensor = self.case.sensors[0].at_row(&self.case.records, row);
            let points = self
                .points
                .iter()
                .map(|point| &point[..])
                .zip(prediction.iter().copied());
            figures.extend(Figure::forecasts(&sensor, points, Units::STANDARD));
        }
        figures
    }

    fn run(&self) -> Result<Vec<SolvedRow>, Unresolved> {
        let values = |state: &String| -> Vec<f64> {
            let state = self.case.curve(state, 0);
            self.points
                .iter()
                .map(|point| state.at_point(point))
                .collect()
        };
        let states: Vec<_> = self.case.states.iter().map(values).collect();
        let moments = |belief: &[f64]| -> Vec<Moments> {
            let of =
                |values: &Vec<f64>| Moments::of(values.iter().copied().zip(belief.iter().copied()));
            states.iter().map(of).collect()
        };
        let (mut rows, mut beliefs) = (Vec::new(), Vec::<(Vec<f64>, Vec<f64>)>::new());
        for row in 0..self.case.records.len() {
            let prediction = beliefs
                .last()
                .map_or_else(|| self.start(), |last| self.predict(row, &last.1));
            let mut belief = self.update(row, &prediction);
            let total: f64 = belief.iter().sum();
            if !total.is_normal() {
                return Err(Unresolved::Impossible);
            }
            belief.iter_mut().for_each(|mass| *mass /= total);
            let filtered = moments(&belief);
            let figures = match self.case.records.len() {
                ..=MOST_ROWS_WITH_FIGURES => self.figures(row, &prediction, &belief, filtered[0]),
                _ => Vec::new(),
            };
            rows.push(SolvedRow {
                filtered,
                smoothed: Vec::new(),
                log_likelihood: total.ln(),
                figures,
            });
            beliefs.push((prediction, belief));
        }
        let mut ratio = None::<Vec<f64>>;
        for (row, (prediction, filtered)) in beliefs.iter().enumerate().rev() {
            let smoothed = ratio.map_or_else(
                || filtered.clone(),
                |ratio| self.revise(row + 1, filtered, &ratio),
            );
            rows[row].smoothed = moments(&smoothed);
            let quotient =
                |(mass, before): (&f64, &f64)| if *mass > 0.0 { mass / before } else { 0.0 };
            ratio = Some(smoothed.iter().zip(prediction).map(quotient).collect());
        }
        Ok(rows)
    }
}
