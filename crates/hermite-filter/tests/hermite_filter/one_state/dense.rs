//! A plain filter and smoother on fixed nodes, from densities written out in the tests.

use hermite_filter::HermiteSmoother;
use model_file::ModelFile;
use state_space::{Estimate, Filter, Series, Smoother};

/// A regime and a value of the real state.
pub(super) type Node = (usize, f64);

pub(super) fn normal(x: f64, mean: f64, sd: f64) -> f64 {
    (-0.5 * ((x - mean) / sd).powi(2)).exp() / (sd * std::f64::consts::TAU.sqrt())
}

/// The midpoint rule in a coordinate from `low` to `high`, which `warp` turns into a state and its slope.
pub(super) fn warped(
    regimes: usize,
    (low, high): (f64, f64),
    count: u32,
    warp: fn(f64) -> (f64, f64),
) -> Vec<(Node, f64)> {
    let width = (high - low) / f64::from(count);
    let places = (0..count).map(|node| warp(low + width * (f64::from(node) + 0.5)));
    places
        .flat_map(|(x, slope)| (0..regimes).map(move |regime| ((regime, x), slope * width)))
        .collect()
}

pub(super) fn even(regimes: usize, range: (f64, f64), count: u32) -> Vec<(Node, f64)> {
    warped(regimes, range, count, |x| (x, 1.0))
}

pub(super) struct Dense<'a> {
    pub nodes: Vec<(Node, f64)>,
    pub initial: &'a dyn Fn(Node) -> f64,
    /// From the first node to the second.
    pub transition: &'a dyn Fn(Node, Node) -> f64,
    pub likelihood: &'a dyn Fn(Node, f64) -> f64,
}

impl Dense<'_> {
    /// The mean and the sd of the real state, and the mean of the regime.
    fn moments(&self, masses: &[f64]) -> [f64; 3] {
        let average = |of: &dyn Fn(Node) -> f64| {
            self.nodes
                .iter()
                .zip(masses)
                .map(|(node, mass)| mass * of(node.0))
                .sum::<f64>()
                / masses.iter().sum::<f64>()
        };
        let mean = average(&|node| node.1);
        [
            mean,
            average(&|node| (node.1 - mean).powi(2)).sqrt(),
            average(&|node| node.0 as f64),
        ]
    }

    /// Checks the filter and the smoother of `model`, whose first state is the real one, to within `slack` sds
    /// beyond their stated errors.
    #[track_caller]
    pub(super) fn check(&self, model: &ModelFile, readings: &[f64], slack: f64) {
        let (nodes, layout) = (&self.nodes, state_space::Model::layout(model));
        let real = layout.states().iter().position(|name| name == "x").unwrap();
        let kernel: Vec<Vec<f64>> = nodes
            .iter()
            .map(|from| {
                nodes
                    .iter()
                    .map(|to| (self.transition)(from.0, to.0) * to.1)
                    .collect()
            })
            .collect();
        let compare = |estimate: &Estimate, masses: &[f64]| {
            let ([mean, sd, regime], error) = (self.moments(masses), estimate.error(real).unwrap());
            assert_eq!(estimate.warning(), None);
            assert!(
                (estimate.mean()[real] - mean).abs() <= error + slack * sd,
                "{estimate:?} for {mean}"
            );
            assert!(
                (estimate.sd(real) / sd - 1.0).abs() < 1e-8 + slack,
                "{estimate:?} for {sd}"
            );
            if layout.states().len() > 1 {
                assert!(
                    (estimate.probabilities(1 - real)[1] - regime).abs() < 1e-8 + slack,
                    "{estimate:?} for {regime}"
                );
            }
        };
        let mut smoother = HermiteSmoother::new(model).unwrap();
        let estimates = smoother
            .run(&Series::from_values(readings.iter().copied()))
            .unwrap();
        let (mut masses, mut filtered) = (
            Vec::from_iter(nodes.iter().map(|node| (self.initial)(node.0) * node.1)),
            Vec::new(),
        );
        for (estimate, &reading) in estimates.iter().zip(readings) {
            masses
                .iter_mut()
                .zip(nodes)
                .for_each(|(mass, node)| *mass *= (self.likelihood)(node.0, reading));
            let (total, mut next) = (masses.iter().sum::<f64>(), vec![0.0; nodes.len()]);
            assert!(
                (estimate.log_likelihood() - total.ln()).abs() < 1e-8 + slack,
                "{estimate:?} for {}",
                total.ln()
            );
            compare(estimate, &masses);
            for (mass, row) in masses.iter().zip(&kernel) {
                next.iter_mut()
                    .zip(row)
                    .for_each(|(sum, share)| *sum += mass * share / total);
            }
            filtered.push(std::mem::replace(&mut masses, next));
        }
        let mut betas = vec![1.0; nodes.len()];
        for ((estimate, masses), &reading) in smoother
            .smoothed()
            .unwrap()
            .iter()
            .zip(&filtered)
            .zip(readings)
            .rev()
        {
            compare(
                estimate,
                &Vec::from_iter(masses.iter().zip(&betas).map(|(mass, beta)| mass * beta)),
            );
            betas
                .iter_mut()
                .zip(nodes)
                .for_each(|(beta, node)| *beta *= (self.likelihood)(node.0, reading));
            betas = kernel
                .iter()
                .map(|row| {
                    row.iter()
                        .zip(&betas)
                        .map(|(share, beta)| share * beta)
                        .sum()
                })
                .collect();
        }
    }
}
