//! Adaptive multiple importance sampling.
//!
//! Each round draws from a mixture fitted to all weighted draws so far. Every draw is weighted against the
//! average of all rounds' proposals, so the early ones are not wasted.

use nalgebra::DVector;
use rayon::prelude::*;

use super::diagnostics::{pareto_shape, weighted_size};
use super::mixture::{Mixture, log_sum};
use super::target::{Sample, Target, Weighted, failures};
use crate::Result;
use crate::fit::axis;

/// Weights with a Pareto tail of a larger shape give estimates that converge too slowly to trust.
const HEAVIEST_TAIL: f64 = 0.7;

/// With fewer effective draws for each pass, chains do better.
const LEAST_EFFICIENCY: f64 = 0.04;

/// The rounds that the proposal has to reach that efficiency.
const TRIAL_ROUNDS: usize = 5;

const MOST_ROUNDS: usize = 30;

pub(super) enum Outcome {
    Sampled(Weighted),
    /// The last proposal, and draws that are spread like the posterior, from which chains can start.
    Failed(Mixture, Vec<Sample>),
}

/// Draws until every parameter's mean is worth `wanted` independent draws.
pub(super) fn sample(target: &Target<'_>, wanted: usize, seed: u64) -> Result<Outcome> {
    let (axes, observer) = (target.objective.space.axes, target.objective.space.observer);
    let (wanted, rng) = (wanted as f64, &mut sde_sim::stream(seed, &[0]));
    let (mut proposal, mut rounds) = (target.first_proposal()?, Vec::<(f64, Mixture)>::new());
    // For each sample, the logarithm of the sum over rounds of their count times their density.
    let (mut samples, mut supplies) = (Vec::<Sample>::new(), Vec::<f64>::new());
    let (first, mut size_before) = (100 + 30 * axes.len(), 0.0);
    let mut count = first;
    for round in 1.. {
        let positions: Vec<DVector<f64>> = (0..count).map(|_| proposal.draw(rng)).collect();
        let done = samples.len();
        let at = |(number, position)| {
            if number % 16 == 0 {
                let status = format_args!("{size_before:.0} effective draws");
                observer.progress(Some(size_before / wanted), &status);
            }
            target.at(position, (done + number) as u64)
        };
        samples.par_extend(positions.into_par_iter().enumerate().map(at));
        observer.check()?;
        rounds.push(((count as f64).ln(), proposal.clone()));
        supplies.resize(samples.len(), f64::NEG_INFINITY);
        (supplies.par_iter_mut().zip(&samples).enumerate()).for_each(
            |(index, (supply, sample))| {
                for (log_count, proposal) in &rounds[if index < done { round - 1 } else { 0 }..] {
                    let term = log_count + proposal.log_density(&sample.position);
                    *supply = log_sum([*supply, term].into_iter());
                }
            },
        );
        let logs: Vec<f64> = samples
            .iter()
            .zip(&supplies)
            .map(|(it, supply)| it.log_density - supply)
            .collect();
        let log_evidence = log_sum(logs.iter().copied());
        if !log_evidence.is_finite() {
            break;
        }
        let weights = normalised(&logs, 1.0);
        let values: Vec<Vec<f64>> = (samples.iter())
            .map(|it| axis::values(axes, it.position.as_slice()))
            .collect();
        let size_of = |index: usize| {
            weighted_size(
                &weights,
                &values.iter().map(|it| it[index]).collect::<Vec<_>>(),
            )
        };
        let (size, total) = (
            (0..axes.len()).map(size_of).fold(f64::MAX, f64::min),
            samples.len() as f64,
        );
        // Weights that all count for little are safe, whatever the shape of their tail.
        let heaviest = weights.iter().copied().fold(0.0, f64::max);
        if size >= wanted && (heaviest * size < 4.0 || pareto_shape(&weights) < HEAVIEST_TAIL) {
            let squares: f64 = weights.iter().map(|weight| weight * weight).sum();
            return Ok(Outcome::Sampled(Weighted {
                failures: failures(&samples),
                samples,
                weights,
                chains: 0,
                log_evidence: (log_evidence, (squares - total.recip()).max(0.0).sqrt()),
                warnings: Vec::new(),
            }));
        }
        let (tempered, worth) = tempered(&logs, 20.0 + 3.0 * axes.len() as f64);
        let points = tempered
            .iter()
            .zip(&samples)
            .filter(|(weight, _)| **weight * total > 1e-4);
        let points: Vec<_> = points
            .map(|(weight, sample)| (*weight, &sample.position))
            .collect();
        proposal = proposal.refitted(&points, worth);
        if (round >= TRIAL_ROUNDS && size < LEAST_EFFICIENCY * total) || round == MOST_ROUNDS {
            let starts = resample(&tempered, super::chains::CHAINS, rng).into_iter();
            return Ok(Outcome::Failed(
                proposal,
                starts.map(|it| samples[it].clone()).collect(),
            ));
        }
        // The rounds double, but the last is only as large as it need be.
        let rate = ((size - size_before) / count as f64).max(size / total);
        let needed = (1.02 * (wanted - size) / rate).max(0.02 * total).min(total) as usize;
        (count, size_before) = (
            if size < wanted {
                needed.max(30)
            } else {
                samples.len() / 2
            },
            size,
        );
    }
    let mode =
        |(mode, _): &(crate::fit::objective::Point, _)| target.at(mode.position.clone().into(), 0);
    Ok(Outcome::Failed(
        proposal,
        target.modes.iter().map(mode).collect(),
    ))
}

/// Weights that sum to 1, in proportion to the exponentials of `logs` to a power.
fn normalised(logs: &[f64], power: f64) -> Vec<f64> {
    let whole = log_sum(logs.iter().map(|log| power * log));
    logs.iter().map(|log| (power * log - whole).exp()).collect()
}

/// The weights, flattened until they are worth `least` equal ones, and their worth. A proposal that is
/// fitted to them then moves towards the posterior without collapsing onto a few draws.
fn tempered(logs: &[f64], least: f64) -> (Vec<f64>, f64) {
    let mut power = 1.0;
    loop {
        let weights = normalised(logs, power);
        let worth = weights.iter().map(|it| it * it).sum::<f64>().recip();
        if worth >= least || power < 1e-6 {
            return (weights, worth);
        }
        power *= 0.7;
    }
}

/// `count` indices in proportion to `weights`, by systematic resampling, in a random order.
pub(super) fn resample(
    weights: &[f64],
    count: usize,
    rng: &mut state_space::Generator,
) -> Vec<usize> {
    use rand::{RngExt, seq::SliceRandom};
    let (mut chosen, mut reach) = (Vec::with_capacity(count), rng.random::<f64>());
    for (index, weight) in weights.iter().enumerate() {
        reach += weight * count as f64;
        chosen.resize((reach as usize).min(count), index);
    }
    // Rounding may leave the last place empty.
    chosen.resize(count, chosen.last().copied().unwrap_or(0));
    chosen.shuffle(rng);
    chosen
}
