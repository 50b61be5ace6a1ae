//! Metropolis–Hastings chains, for posteriors that importance sampling cannot cover.
//!
//! Most steps are Crank–Nicolson steps that leave a fitted t law invariant: short ones are a random walk,
//! and long ones independent draws, so one tuned length suits any dimension. The rest are draws from the
//! fitted mixture, which cross between modes and give the evidence by bridge sampling.

use rand::RngExt;
use rand_distr::Exp1;
use rayon::prelude::*;
use state_space::Generator;

use super::diagnostics::mixing;
use super::mixture::{Mixture, log_sum};
use super::target::{Sample, Target, Weighted, failures};
use crate::Result;

/// The number is fixed so that the draws do not depend on the number of cores.
pub(super) const CHAINS: usize = 8;

/// One step in so many is an independent draw. Each such cycle is recorded once.
const CYCLE: usize = 5;

const WARM_UP_ROUNDS: usize = 6;
const ACCEPTANCE: f64 = 0.25;

/// The most passes for each effective draw that is wanted, besides 10 for each parameter.
const PATIENCE: usize = 100;

/// Chains whose split R̂ is larger have not mixed.
const MIXED: f64 = 1.05;

struct Chain {
    number: u64,
    here: Sample,
    rng: Generator,
    steps: u64,
    /// The share of fresh noise in a Crank–Nicolson step, from 0 to 1.
    stride: f64,
    record: Vec<Sample>,
    /// The independent proposals, accepted or not.
    proposed: Vec<Sample>,
}

impl Chain {
    fn run(&mut self, target: &Target<'_>, proposal: &Mixture, cycles: usize, adapts: bool) {
        let (law, observer) = (&proposal.overall, target.objective.space.observer);
        for step in (0..cycles * CYCLE).take_while(|_| !observer.is_cancelled()) {
            let (is_independent, from) = (step % CYCLE == CYCLE - 1, &self.here.position);
            let position = if is_independent {
                proposal.draw(&mut self.rng)
            } else {
                let (freedom, spread) = (
                    law.freedom + from.len() as f64,
                    law.freedom + law.distance(from),
                );
                let kept = law
                    .centre
                    .lerp(from, (1.0 - self.stride * self.stride).sqrt());
                kept + law.noise(freedom, spread, &mut self.rng) * self.stride
            };
            self.steps += 1;
            let there = target.at(position, ((1 + self.number) << 32) + self.steps);
            let excess = |it: &Sample| match is_independent {
                true => it.log_density - proposal.log_density(&it.position),
                false => it.log_density - law.log_density(&it.position),
            };
            let is_accepted = excess(&there) + self.rng.sample::<f64, _>(Exp1) > excess(&self.here);
            if is_accepted {
                self.here = there.clone();
            }
            if is_independent {
                self.proposed.push(there);
                self.record.push(self.here.clone());
            } else if adapts {
                let factor = (0.1 * (f64::from(is_accepted) - ACCEPTANCE)).exp();
                self.stride = (self.stride * factor).clamp(1e-3, 1.0);
            }
        }
    }
}

/// Runs chains from `starts` until every parameter is worth `wanted` independent draws, or patience ends.
pub(super) fn sample(
    target: &Target<'_>,
    (mut proposal, starts): (Mixture, Vec<Sample>),
    wanted: usize,
    seed: u64,
) -> Result<Weighted> {
    let (axes, observer) = (target.objective.space.axes, target.objective.space.observer);
    let chain = |(number, here): (u64, &Sample)| Chain {
        number,
        here: here.clone(),
        rng: sde_sim::stream(seed, &[1, number]),
        steps: 0,
        stride: 0.5,
        record: Vec::new(),
        proposed: Vec::new(),
    };
    let mut chains: Vec<Chain> = (0..CHAINS as u64)
        .zip(starts.iter().cycle())
        .map(chain)
        .collect();
    let size_of = |chains: &[Chain], index: usize| {
        let values: Vec<f64> = chains
            .iter()
            .flat_map(|it| &it.record)
            .map(|it| it.position[index])
            .collect();
        mixing(&values, CHAINS)
    };
    let worst = |chains: &[Chain]| {
        let each = (0..axes.len()).map(|index| size_of(chains, index));
        each.fold((f64::MAX, 0.0_f64), |worst, it| {
            (worst.0.min(it.0), worst.1.max(it.1))
        })
    };
    let mut cycles = 0;
    for round in 1..=WARM_UP_ROUNDS {
        observer.progress(
            None,
            &format_args!("warming up the chains, round {round} of {WARM_UP_ROUNDS}"),
        );
        cycles = round * (10 + axes.len());
        chains
            .par_iter_mut()
            .for_each(|it| it.run(target, &proposal, cycles, true));
        observer.check()?;
        let share = ((CHAINS * cycles) as f64).recip();
        let points: Vec<_> = chains
            .iter()
            .flat_map(|it| &it.record)
            .map(|it| (share, &it.position))
            .collect();
        proposal = proposal.refitted(&points, worst(&chains).0.max(CHAINS as f64));
        chains
            .iter_mut()
            .for_each(|it| (it.record, it.proposed) = Default::default());
    }
    let most = wanted * (PATIENCE + 10 * axes.len()) / (CHAINS * CYCLE);
    loop {
        chains
            .par_iter_mut()
            .for_each(|it| it.run(target, &proposal, cycles, false));
        observer.check()?;
        let ((size, ratio), length) = (worst(&chains), chains[0].record.len());
        observer.progress(
            Some(size / wanted as f64),
            &format_args!("{size:.0} effective draws"),
        );
        if (size >= wanted as f64 && ratio < MIXED) || length >= most {
            break;
        }
        cycles = cycles.max(length / 8);
    }
    let mut warnings = Vec::new();
    for (index, axis) in axes.iter().enumerate() {
        let ((size, ratio), name) = (size_of(&chains, index), &axis.name);
        if ratio >= MIXED || size < 0.4 * (wanted as f64).min(1000.0) {
            warnings.push(format!(
                "the posterior of `{name}` was not explored well, so its summary may be wrong: {size:.0} effective draws, and an R-hat of {ratio:.3}"
            ));
        }
    }
    let size = worst(&chains).0;
    let proposed: Vec<Sample> = chains
        .iter_mut()
        .flat_map(|it| std::mem::take(&mut it.proposed))
        .collect();
    let samples: Vec<Sample> = chains.into_iter().flat_map(|it| it.record).collect();
    Ok(Weighted {
        log_evidence: bridge(&proposal, &proposed, &samples, size),
        weights: vec![(samples.len() as f64).recip(); samples.len()],
        samples,
        chains: CHAINS,
        warnings,
        failures: failures(&proposed),
    })
}

/// The log-evidence and its standard error, by Meng and Wong's optimal bridge between draws from
/// `proposal` and draws from the posterior that are worth `size` independent ones.
fn bridge(proposal: &Mixture, proposed: &[Sample], posterior: &[Sample], size: f64) -> (f64, f64) {
    let ratios = |all: &[Sample]| -> Vec<f64> {
        all.iter()
            .map(|it| it.log_density - proposal.log_density(&it.position))
            .collect()
    };
    let (proposed, posterior) = (ratios(proposed), ratios(posterior));
    let (count, odds) = (proposed.len() as f64, (size / proposed.len() as f64).ln());
    // The mean of the logistic of each value, and its squared relative error as a mean of `size` of them.
    let mean = |values: &[f64], sign: f64, evidence: f64, size: f64| {
        let terms = values
            .iter()
            .map(|it| (1.0 + (sign * (it + odds - evidence)).exp()).recip());
        let [first, second] = [1, 2]
            .map(|power| terms.clone().map(|it| it.powi(power)).sum::<f64>() / values.len() as f64);
        (first, (second / (first * first) - 1.0) / size)
    };
    let mut found = (
        log_sum(proposed.iter().copied()).max(log_sum(posterior.iter().copied())),
        f64::INFINITY,
    );
    for _ in 0..200 {
        let (above, below) = (
            mean(&proposed, -1.0, found.0, count),
            mean(&posterior, 1.0, found.0, size),
        );
        let change = ((above.0 / below.0).ln() - odds).clamp(-20.0, 20.0);
        found = (found.0 + 0.5 * change, (above.1 + below.1).sqrt());
    }
    found
}
