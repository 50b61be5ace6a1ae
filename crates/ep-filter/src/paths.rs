//! Joint draws of the states.
//!
//! Paths from EP's Gaussian law lack the posterior's skew. Elliptical slice sampling, with that law as its
//! prior and the ratio of the likelihoods to their factors as its likelihood, leaves the exact posterior
//! unchanged, and from so near a start needs few steps to reach it.

use std::f64::consts::TAU;

use kalman_core::dense::{add_scaled, dot};
use rand::RngExt;
use rand_distr::StandardNormal;
use state_space::{ErrorKind, Generator, Paths, Result};

use crate::EpFilter;
use crate::chain::{Chain, Fit};
use crate::filter::is_proper;
use crate::likelihood::first_warning;
use crate::matrix::{product, transposed};
use crate::report::Slack;

/// Each step roughly halves the distance from the posterior, or does better where the factors fit well.
const STEPS: usize = 6;
/// A path whose slice has been narrowed so often stays where it is.
const MOST_NARROWINGS: usize = 30;
/// Paths are drawn so many at a time, which bounds the scratch space.
const BATCH: usize = 128;

impl EpFilter<'_> {
    /// `count` paths of the last `rows` rows of a converged chain.
    pub(crate) fn draw_paths(
        &mut self,
        chain: &mut Chain,
        (fit, slack): (&Fit, Slack),
        (rows, count): (usize, usize),
        rng: &mut Generator,
    ) -> Result<Paths> {
        let is_flat = fit.head.marginal.flat.iter().any(|&it| it != 0.0);
        if is_flat || !(chain.prior.flat.is_empty() || is_proper(chain, &slack)) {
            let quantity = "a path of a diffuse state that the data do not fix";
            return Err(ErrorKind::DoesNotExist { quantity }.into());
        }
        let (n, skipped) = (fit.last.mean.len(), chain.nodes.len() - rows);
        let mut paths = Paths::new(rows, n, count);
        self.correct_blocks(chain, fit)?;
        if let Some((_, warning)) = first_warning(chain, slack) {
            paths.set_warning(warning);
        }
        for first in (0..count).step_by(BATCH) {
            let size = BATCH.min(count - first);
            let mut draws = draw_deviations(chain, fit, size, rng);
            if chain.sites().next().is_some() {
                (0..STEPS).for_each(|_| self.slice_step(chain, fit, &mut draws, rng));
            }
            for (position, (node, draws)) in
                chain.nodes.iter().zip(&draws).skip(skipped).enumerate()
            {
                let states = paths.at_mut(position).chunks_exact_mut(count);
                for ((out, draws), mean) in states.zip(draws.chunks_exact(size)).zip(node.mean()) {
                    out[first..]
                        .iter_mut()
                        .zip(draws)
                        .for_each(|(out, draw)| *out = mean + draw);
                }
            }
        }
        Ok(paths)
    }

    fn slice_step(
        &mut self,
        chain: &Chain,
        fit: &Fit,
        draws: &mut [Vec<f64>],
        rng: &mut Generator,
    ) {
        let size = draws[0].len() / fit.last.mean.len();
        let others = draw_deviations(chain, fit, size, rng);
        let signals = |draws: &[Vec<f64>]| -> Vec<Vec<f64>> {
            let rows = chain.nodes.iter().zip(draws);
            let of_row = |(node, draws): (&'_ crate::chain::Node, &Vec<f64>)| -> Vec<Vec<f64>> {
                node.approximate_sites()
                    .map(|site| product(&site.weights, draws, 1, size))
                    .collect()
            };
            rows.flat_map(of_row).collect()
        };
        let (own, other) = (signals(draws), signals(&others));
        let mut log_ratios = |angles: &[f64], waiting: &[usize]| {
            let turns: Vec<(f64, f64)> =
                waiting.iter().map(|&path| angles[path].sin_cos()).collect();
            let sites = chain
                .nodes
                .iter()
                .flat_map(|node| node.approximate_sites().map(move |it| (node, it)));
            let mut sums = vec![0.0; waiting.len()];
            for ((node, site), (own, other)) in sites.zip(own.iter().zip(&other)) {
                let Some(entry) = site.entry else { continue };
                let mean = dot(&site.weights, node.mean());
                let turned = waiting
                    .iter()
                    .zip(&turns)
                    .map(|(&path, (sin, cos))| mean + own[path] * cos + other[path] * sin);
                let at: Vec<f64> = turned.collect();
                let mut signal = self.solver.sensors.along(entry, node.row(), &site.weights);
                add_scaled(&mut sums, 1.0, &signal.log_likelihoods(&at));
                sums.iter_mut()
                    .zip(at)
                    .for_each(|(sum, at)| *sum -= site.factor.log_value(at));
            }
            sums
        };
        let mut waiting: Vec<usize> = (0..size).collect();
        let mut levels = log_ratios(&vec![0.0; size], &waiting);
        levels
            .iter_mut()
            .for_each(|level| *level += rng.random::<f64>().ln());
        let mut angles: Vec<f64> = (0..size).map(|_| TAU * rng.random::<f64>()).collect();
        let mut brackets: Vec<[f64; 2]> =
            angles.iter().map(|&angle| [angle - TAU, angle]).collect();
        for _ in 0..MOST_NARROWINGS {
            let mut values = log_ratios(&angles, &waiting).into_iter();
            waiting.retain(|&path| values.next().is_some_and(|value| value <= levels[path]));
            if waiting.is_empty() {
                break;
            }
            for &path in &waiting {
                brackets[path][usize::from(angles[path] > 0.0)] = angles[path];
                let [low, high] = brackets[path];
                angles[path] = low + (high - low) * rng.random::<f64>();
            }
        }
        waiting.into_iter().for_each(|path| angles[path] = 0.0);
        let turns: Vec<(f64, f64)> = angles.into_iter().map(f64::sin_cos).collect();
        for (draws, others) in draws.iter_mut().zip(&others) {
            for ((draw, other), (sin, cos)) in
                draws.iter_mut().zip(others).zip(turns.iter().cycle())
            {
                *draw = *draw * cos + other * sin;
            }
        }
    }
}

/// For each row, `size` draws of its state's distance from its mean under EP's law, by coordinate.
fn draw_deviations(chain: &Chain, fit: &Fit, size: usize, rng: &mut Generator) -> Vec<Vec<f64>> {
    let (root, n) = (&fit.head.root, fit.last.mean.len());
    let rank = root.len() / n;
    let normals: Vec<f64> = (0..rank * size)
        .map(|_| rng.sample(StandardNormal))
        .collect();
    let mut draws = product(&transposed(root, rank), &normals, n, size);
    let row = |node: &crate::chain::Node| {
        node.carry_draws(&mut draws, || rng.sample(StandardNormal));
        draws.clone()
    };
    chain.nodes.iter().map(row).collect()
}
