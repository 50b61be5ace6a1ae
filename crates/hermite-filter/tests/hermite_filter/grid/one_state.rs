//! One-state models, as formulas and as a brute-force filter on Gauss–Legendre panels.

use std::f64::consts::{PI, TAU};

use numerics::GaussLegendre;

use super::{Answer, Moments};

pub(crate) fn normal(value: f64, mean: f64, sd: f64) -> f64 {
    (-0.5 * ((value - mean) / sd).powi(2)).exp() / (sd * TAU.sqrt())
}

/// A model that starts from a standard normal. In its formulas `$` is the state.
#[derive(Clone, Copy)]
pub(crate) struct Line {
    /// The mean of the next state, about which the noise is normal with sd [`NOISE`].
    pub drift: (&'static str, fn(f64) -> f64),
    /// The law of the observation, and its density given `(y, x)`.
    pub sensor: (&'static str, fn(f64, f64) -> f64),
    /// Where the drift or the density of `y` has a kink.
    pub kinks: fn(f64) -> Vec<f64>,
}

pub(crate) const NOISE: f64 = 0.6;
const SWING: (&str, fn(f64) -> f64) = ("0.5*$ + 0.4*sin($)", |x| 0.5 * x + 0.4 * x.sin());

pub(crate) const GENTLE: Line = Line {
    drift: SWING,
    sensor: ("normal($ + 0.3*sin($), 0.7)", |y, x| {
        normal(y, x + 0.3 * x.sin(), 0.7)
    }),
    kinks: |_| Vec::new(),
};
pub(crate) const TWO_MODES: Line = Line {
    drift: ("2*tanh($) + 0.05", |x| 2.0 * x.tanh() + 0.05),
    sensor: ("normal($^2, 1)", |y, x| normal(y, x * x, 1.0)),
    ..GENTLE
};
pub(crate) const COUNTS: Line = Line {
    sensor: ("poisson(exp($))", |y, x| {
        (y * x - x.exp()).exp() / (1..=y as u32).map(f64::from).product::<f64>()
    }),
    ..GENTLE
};
pub(crate) const HEADING: Line = Line {
    sensor: ("wrapped_normal(2*$, 0.8)", |y, x| {
        (-9..=9)
            .map(|turn| normal(y + TAU * f64::from(turn), 2.0 * x, 0.8))
            .sum()
    }),
    ..GENTLE
};
pub(crate) const CAUCHY: Line = Line {
    sensor: ("cauchy($, 0.5)", |y, x| {
        0.5 / (PI * (0.25 + (y - x).powi(2)))
    }),
    ..GENTLE
};
pub(crate) const LAPLACE: Line = Line {
    drift: SWING,
    sensor: ("laplace($, 0.5)", |y, x| (-2.0 * (y - x).abs()).exp()),
    kinks: |y| vec![y],
};
pub(crate) const ROUNDED: Line = Line {
    drift: SWING,
    sensor: ("uniform($ - 0.5, $ + 0.5)", |y, x| {
        f64::from((y - x).abs() < 0.5)
    }),
    kinks: |y| vec![y - 0.5, y + 0.5],
};
pub(crate) const SATURATED: Line = Line {
    drift: ("clamp($, -1, 1)", |x| x.clamp(-1.0, 1.0)),
    kinks: |_| vec![-1.0, 1.0],
    ..GENTLE
};

impl Line {
    pub(crate) fn solve(&self, data: &[Option<f64>]) -> Answer {
        let kernel = |to, from| normal(to, self.drift.1(from), NOISE);
        brute_force(
            |x| normal(x, 0.0, 1.0),
            kernel,
            self.sensor.1,
            self.kinks,
            (-12.0, 12.0),
            data,
        )
    }
}

/// `kernel(to, from)` and `sensor(y, x)` are densities. Panels break at multiples of 0.75 from `low`.
pub(crate) fn brute_force(
    start: impl Fn(f64) -> f64,
    kernel: impl Fn(f64, f64) -> f64,
    sensor: impl Fn(f64, f64) -> f64,
    kinks: impl Fn(f64) -> Vec<f64>,
    (low, high): (f64, f64),
    data: &[Option<f64>],
) -> Answer {
    let rule = GaussLegendre::new(16).unwrap();
    let moments = |xs: &[f64], weights: &[f64]| {
        let mean: f64 = xs.iter().zip(weights).map(|(x, w)| w * x).sum();
        let variance: f64 = xs
            .iter()
            .zip(weights)
            .map(|(x, w)| w * (x - mean).powi(2))
            .sum();
        Moments {
            mean: vec![mean],
            sd: vec![variance.sqrt()],
        }
    };
    // For each row: the nodes, their weights, and their weights over the prior's density.
    let (mut answer, mut rows) = (Answer::default(), Vec::<[Vec<f64>; 3]>::new());
    for y in data {
        let mut ends: Vec<f64> = (0..)
            .map(|k| low + 0.75 * f64::from(k))
            .take_while(|&end| end <= high)
            .collect();
        ends.extend(kinks(y.unwrap_or(0.0)));
        ends.sort_by(f64::total_cmp);
        let nodes = ends.windows(2).flat_map(|ends| rule.on(ends[0], ends[1]));
        let (xs, mut factors): (Vec<f64>, Vec<f64>) = nodes
            .map(|(x, w)| (x, w * y.map_or(1.0, |y| sensor(y, x))))
            .unzip();
        let prior = |x: f64| {
            rows.last().map_or(start(x), |[from, weights, _]| {
                from.iter()
                    .zip(weights)
                    .map(|(&from, w)| w * kernel(x, from))
                    .sum()
            })
        };
        let mut weights: Vec<f64> = xs
            .iter()
            .zip(&factors)
            .map(|(&x, factor)| factor * prior(x))
            .collect();
        let mass: f64 = weights.iter().sum();
        weights
            .iter_mut()
            .chain(&mut factors)
            .for_each(|weight| *weight /= mass);
        answer.log_likelihoods.push(mass.ln());
        answer.filtered.push(moments(&xs, &weights));
        rows.push([xs, weights, factors]);
    }
    let mut later: Option<Vec<(f64, f64)>> = None;
    for [xs, weights, factors] in rows.iter().rev() {
        let message = |&x: &f64| {
            later.as_ref().map_or(1.0, |later| {
                later.iter().map(|&(to, w)| w * kernel(to, x)).sum()
            })
        };
        let messages: Vec<f64> = xs.iter().map(message).collect();
        let times = |values: &[f64]| {
            values
                .iter()
                .zip(&messages)
                .map(|(a, b)| a * b)
                .collect::<Vec<f64>>()
        };
        answer.smoothed.insert(0, moments(xs, &times(weights)));
        later = Some(xs.iter().copied().zip(times(factors)).collect());
    }
    answer
}

/// The answer for the states `mixing · u`, where each u is independent and has one of `answers`.
pub(crate) fn mix(answers: &[Answer], mixing: &nalgebra::DMatrix<f64>) -> Answer {
    let rows = 0..answers[0].filtered.len();
    let at = |pass: fn(&Answer) -> &Vec<Moments>, row: usize| {
        let terms = |state: usize| {
            answers
                .iter()
                .enumerate()
                .map(move |(k, answer)| (mixing[(state, k)], &pass(answer)[row]))
        };
        let states = 0..answers.len();
        Moments {
            mean: states
                .clone()
                .map(|state| terms(state).map(|(share, part)| share * part.mean[0]).sum())
                .collect(),
            sd: states
                .map(|state| {
                    terms(state).fold(0.0, |sd: f64, (share, part)| sd.hypot(share * part.sd[0]))
                })
                .collect(),
        }
    };
    Answer {
        filtered: rows
            .clone()
            .map(|row| at(|answer| &answer.filtered, row))
            .collect(),
        smoothed: rows
            .clone()
            .map(|row| at(|answer| &answer.smoothed, row))
            .collect(),
        log_likelihoods: rows
            .map(|row| {
                answers
                    .iter()
                    .map(|answer| answer.log_likelihoods[row])
                    .sum()
            })
            .collect(),
    }
}
