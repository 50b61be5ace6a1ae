//! One step of backward sampling.
//!
//! Each trajectory starts from its particle's own parent and tries a few others by Metropolis's rule
//! (Bunch and Godsill), which takes linear time. Where a move has no density, no other parent is
//! accepted, and the trajectory rightly keeps to its ancestry.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::Exp1;
use rayon::prelude::*;
use sde_sim::stream;
use state_space::{Evaluator, Generator, Likelihood, Model, Row, Stage, States};

use crate::laplace::Quadratic;
use crate::marginal::{Batch, Columns, Marginaliser};
use crate::mover::{BLOCK, join_blocks, share_of};
use crate::resampling::{Selection, gather};
use crate::{Cloud, Resampling};

/// How many other parents each trajectory tries. Kalman filters cost more, and their moves are wider.
const TRIALS: usize = 4;
const MARGINAL_TRIALS: usize = 2;

/// Where some trajectories are at one row.
pub(crate) struct Trajectories {
    pub(crate) particles: Vec<u32>,
    /// By coordinate.
    pub(crate) states: Vec<f64>,
    /// Their layout, if each is drawn from a Gaussian of its own and is no copy of its particle.
    pub(crate) columns: Option<Arc<Columns>>,
}

impl Trajectories {
    pub(crate) fn through(cloud: &Cloud, particles: Vec<u32>) -> Self {
        let mut states = Vec::new();
        gather(&cloud.states, cloud.weights.len(), &particles, &mut states);
        Self {
            particles,
            states,
            columns: None,
        }
    }
}

/// A move from a cloud, under the transition of `law`.
pub(crate) struct Link<'a> {
    pub(crate) law: &'a dyn Model,
    pub(crate) row: &'a Row<'a>,
    pub(crate) earlier: &'a Cloud,
    /// What the earlier weights hold beyond the filter's.
    pub(crate) future: Option<&'a Quadratic>,
    /// The layout of the later particles, if the move was Rao-Blackwellised.
    pub(crate) columns: Option<&'a Arc<Columns>>,
}

#[derive(Default)]
struct Worker {
    evaluator: Evaluator,
    likelihood: Likelihood,
    marginaliser: Marginaliser,
    from: Vec<f64>,
    work: Vec<f64>,
}

impl Link<'_> {
    /// Takes `later` back a row, starting from its particles' own `parents`.
    pub(crate) fn step_back(
        &self,
        later: &Trajectories,
        mut parents: Vec<u32>,
        rng: &mut Generator,
    ) -> Trajectories {
        let (count, mut selection) = (parents.len(), Selection::default());
        let trials = if self.columns.is_some() {
            MARGINAL_TRIALS
        } else {
            TRIALS
        };
        let candidates: Vec<Vec<u32>> = (0..trials)
            .map(|_| {
                selection.draw(Resampling::Systematic, &self.earlier.weights, count, rng);
                let mut candidates = selection.parents().to_vec();
                candidates.shuffle(rng);
                candidates
            })
            .collect();
        let (seed, share) = (rng.random(), share_of(count));
        let run = |(number, parents): (usize, &mut [u32])| {
            let (mut worker, mut blocks) = (Worker::default(), Vec::new());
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
                let to = States::new(&later.states, count).slice(range.clone());
                let mut fits = self.fits(&mut worker, parents, to);
                for candidates in candidates.iter().map(|all| &all[range.clone()]) {
                    for (index, trial) in self
                        .fits(&mut worker, candidates, to)
                        .into_iter()
                        .enumerate()
                    {
                        let luck: f64 = rng.sample(Exp1);
                        if trial.1.is_finite() && (trial.0, trial.1 + luck) > fits[index] {
                            (fits[index], parents[index]) = (trial, candidates[index]);
                        }
                    }
                }
                if let Some(columns) = self.columns {
                    self.fits(&mut worker, parents, to);
                    worker.from.resize(columns.width() * parents.len(), 0.0);
                    worker.marginaliser.store(columns, &mut worker.from, rng);
                    blocks.extend_from_slice(&worker.from);
                }
            }
            blocks
        };
        let mut blocks = if share >= count {
            run((0, &mut parents))
        } else {
            parents
                .par_chunks_mut(share)
                .enumerate()
                .map(run)
                .collect::<Vec<_>>()
                .concat()
        };
        if self.columns.is_none() {
            return Trajectories::through(self.earlier, parents);
        }
        let mut states = Vec::new();
        join_blocks(&mut blocks, count, &mut states);
        Trajectories {
            particles: parents,
            states,
            columns: self.columns.cloned(),
        }
    }

    /// The point masses met by each move, which outrank any density, and its log-density.
    fn fits(&self, worker: &mut Worker, parents: &[u32], to: States<'_>) -> Vec<(u32, f64)> {
        let len = parents.len();
        gather(
            &self.earlier.states,
            self.earlier.weights.len(),
            parents,
            &mut worker.from,
        );
        let (from, mut log_densities) = (States::new(&worker.from, len), vec![0.0; len]);
        if let Some(future) = self.future {
            future.add(-1.0, from, &mut log_densities, &mut worker.work);
        }
        let masses = if let Some(columns) = self.columns {
            let from = Batch {
                particles: from,
                columns: self.earlier.columns.as_deref(),
            };
            (worker.marginaliser).condition_on_children(
                (self.law, self.row),
                columns,
                (from, to),
                &mut log_densities,
            );
            &worker.marginaliser.point_masses
        } else {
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
            likelihood.point_masses().unwrap_or_default()
        };
        masses
            .iter()
            .copied()
            .chain(std::iter::repeat(0))
            .zip(log_densities)
            .collect()
    }
}
