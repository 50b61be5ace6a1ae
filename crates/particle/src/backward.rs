//! One step of backward sampling.
//!
//! Each trajectory starts from its particle's own parent and tries a few others by Metropolis's rule
//! (Bunch and Godsill), which takes linear time. Where a move has no density, no other parent is
//! accepted, and the trajectory rightly keeps to its ancestry.

use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::Exp1;
use rayon::prelude::*;
use sde_sim::stream;
use state_space::{Evaluator, Generator, Likelihood, Model, Row, Stage, States};

use crate::mover::{BLOCK, share_of};
use crate::resampling::{Selection, gather};
use crate::{Cloud, Resampling};

/// How many other parents each trajectory tries.
const TRIALS: usize = 4;

/// A move between two clouds, under the transition of `law`.
pub(crate) struct Link<'a> {
    pub(crate) law: &'a dyn Model,
    pub(crate) row: &'a Row<'a>,
    pub(crate) earlier: &'a Cloud,
    pub(crate) later: &'a Cloud,
}

#[derive(Default)]
struct Worker {
    evaluator: Evaluator,
    likelihood: Likelihood,
    from: Vec<f64>,
    to: Vec<f64>,
}

impl Link<'_> {
    /// Redraws the `parents` of the trajectories that pass through `children`.
    pub(crate) fn redraw(&self, children: &[u32], parents: &mut [u32], rng: &mut Generator) {
        let mut selection = Selection::default();
        let candidates: [Vec<u32>; TRIALS] = std::array::from_fn(|_| {
            selection.draw(Resampling::Systematic, &self.earlier.weights, rng);
            let mut candidates = selection.parents().to_vec();
            candidates.shuffle(rng);
            candidates
        });
        let (seed, share) = (rng.random(), share_of(children.len()));
        let run = |(number, parents): (usize, &mut [u32])| {
            let mut worker = Worker::default();
            worker
                .evaluator
                .prepare(self.law, Stage::Transition, self.row);
            for (first, parents) in (number * share..)
                .step_by(BLOCK)
                .zip(parents.chunks_mut(BLOCK))
            {
                let (range, rng) = (
                    first..first + parents.len(),
                    &mut stream(seed, &[first as u64]),
                );
                gather(
                    &self.later.states,
                    children.len(),
                    &children[range.clone()],
                    &mut worker.to,
                );
                let mut fits = self.fits(&mut worker, parents);
                for candidates in candidates.iter().map(|all| &all[range.clone()]) {
                    for (index, trial) in self.fits(&mut worker, candidates).into_iter().enumerate()
                    {
                        let luck: f64 = rng.sample(Exp1);
                        if trial.1.is_finite() && (trial.0, trial.1 + luck) > fits[index] {
                            (fits[index], parents[index]) = (trial, candidates[index]);
                        }
                    }
                }
            }
        };
        if share >= parents.len() {
            run((0, parents));
        } else {
            parents.par_chunks_mut(share).enumerate().for_each(run);
        }
    }

    /// The point masses met by each move, which outrank any density, and its log-density.
    fn fits(&self, worker: &mut Worker, parents: &[u32]) -> Vec<(u32, f64)> {
        let len = parents.len();
        gather(
            &self.earlier.states,
            self.earlier.weights.len(),
            parents,
            &mut worker.from,
        );
        let (from, to) = (States::new(&worker.from, len), States::new(&worker.to, len));
        let mut log_densities = vec![0.0; len];
        let (likelihood, evaluator) = (&mut worker.likelihood, &mut worker.evaluator);
        likelihood.add_move(
            self.law,
            evaluator,
            Stage::Transition,
            self.row,
            from,
            to,
            &mut log_densities,
        );
        let masses = likelihood
            .point_masses()
            .unwrap_or_default()
            .iter()
            .copied();
        masses
            .chain(std::iter::repeat(0))
            .zip(log_densities)
            .collect()
    }
}
