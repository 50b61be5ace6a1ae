//! Celant and Di Masi's filter against closed forms and a dense grid.

mod beliefs;
mod bounds;
mod models;
mod recursion;
mod refusals;

use hermite_filter::fixed::FixedFilter;
use numerics::{GaussLegendre, normal};
use state_space::builder::{ArgumentList, ClosureModel, Function, of_state};
use state_space::{Estimate, Filter, Law, ModelBuilder, Series};

fn saturated(limit: f64, power: i32) -> Function<'static, 1> {
    of_state(move |[x]| x.clamp(-limit, limit).powi(power))
        .with_kinks(move |[x], _| [x - limit, x + limit])
}

/// A standard normal start and standard normal steps about `drift`.
fn moving<'a>(drift: impl ArgumentList<'a, 1>) -> ModelBuilder<'a, 1> {
    ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (drift, 1.0))
}

/// The paper's example.
fn cubic_sensor() -> ClosureModel<'static> {
    moving(saturated(2.0, 1))
        .observation("y", Law::Normal, (saturated(2.0, 3), 1.0))
        .build()
        .unwrap()
}

fn run(model: &ClosureModel<'_>, terms: usize, observations: &[Option<f64>]) -> Vec<Estimate> {
    let mut filter = FixedFilter::new(model).unwrap().with_terms(terms).unwrap();
    filter
        .run(&Series::from_values(observations.iter().copied()))
        .unwrap()
}

/// Bayes' rule on fixed nodes with the whole kernel, from a standard normal start with unit noise.
struct Dense {
    nodes: Vec<f64>,
    widths: Vec<f64>,
    /// Empty before the first row.
    masses: Vec<f64>,
    log_likelihood: f64,
}

impl Dense {
    fn new(breaks: &[f64]) -> Self {
        let mut points: Vec<f64> = (-28..=28)
            .map(|k| 0.5 * f64::from(k))
            .chain(breaks.iter().copied())
            .collect();
        points.sort_by(f64::total_cmp);
        let rule = GaussLegendre::new(18).unwrap();
        let (nodes, widths) = points
            .windows(2)
            .flat_map(|panel| rule.on(panel[0], panel[1]))
            .unzip();
        Self {
            nodes,
            widths,
            masses: Vec::new(),
            log_likelihood: 0.0,
        }
    }

    fn step(&mut self, drift: impl Fn(f64) -> f64, likelihood: impl Fn(f64) -> f64) {
        let sources = self
            .nodes
            .iter()
            .zip(&self.masses)
            .filter(|(_, mass)| **mass > 1e-40);
        let mut sources: Vec<(f64, f64)> = sources.map(|(&x, &mass)| (drift(x), mass)).collect();
        if sources.is_empty() {
            sources.push((0.0, 1.0));
        }
        let prior = |x: f64| {
            sources
                .iter()
                .map(|(mean, mass)| mass * normal::pdf(x - mean))
                .sum::<f64>()
        };
        self.masses = self
            .nodes
            .iter()
            .zip(&self.widths)
            .map(|(&x, width)| width * prior(x) * likelihood(x))
            .collect();
        let total: f64 = self.masses.iter().sum();
        self.masses.iter_mut().for_each(|mass| *mass /= total);
        self.log_likelihood = total.ln();
    }

    fn expectation(&self, function: impl Fn(f64) -> f64) -> f64 {
        self.nodes
            .iter()
            .zip(&self.masses)
            .map(|(&x, mass)| mass * function(x))
            .sum()
    }

    fn mean(&self) -> f64 {
        self.expectation(|x| x)
    }

    /// Checks an estimate that should be accurate, and should say so.
    fn assert_matches(&self, estimate: &Estimate, within: f64) {
        let mean = self.mean();
        let sd = self.expectation(|x| (x - mean).powi(2)).sqrt();
        let (error, bound) = (
            (estimate.mean()[0] - mean).abs(),
            estimate.error(0).unwrap(),
        );
        assert!(
            error <= bound + ROUNDING && bound < within * sd,
            "{error:e} against {bound:e}"
        );
        assert!((estimate.sd(0) / sd - 1.0).abs() < within);
        assert!((estimate.log_likelihood() - self.log_likelihood).abs() < within);
        assert_eq!(estimate.warning(), None);
    }
}

/// The dense filter's own error.
const ROUNDING: f64 = 1e-14;
