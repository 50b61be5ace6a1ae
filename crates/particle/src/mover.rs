//! Moving and weighing the particles, a block at a time.
//!
//! Each block has its own random stream and fits the cache, and threads take whole blocks, so that
//! their number changes nothing.

use rayon::prelude::*;
use sde_sim::{Plan, Sampler, stream};
use state_space::{
    EntryId, Error, ErrorKind, Evaluator, Likelihood, Model, Result, Row, Stage, States,
};

use crate::guide::{Guidance, Guide};
use crate::marginal::{Batch, Columns, Marginaliser};
use crate::settings::Purpose;
use crate::sums::all_finite;
use crate::twist::{Twist, Twister};

pub(crate) const BLOCK: usize = 1024;
/// Fewer blocks than this do not repay waking another thread.
const BLOCKS_A_THREAD: usize = 8;
/// On up to this share of the belief, an undefined formula counts as probability zero.
const NEGLIGIBLE_SHARE: f64 = 1e-3;

/// How children are drawn from their parents.
#[derive(Clone, Copy)]
pub(crate) enum Kernel<'a> {
    /// They are the parents.
    Stay,
    Bootstrap,
    Guided(Guidance),
    Twisted(Twist<'a>),
    Marginal(&'a Columns),
}

pub(crate) struct Job<'a> {
    pub(crate) model: &'a dyn Model,
    pub(crate) plan: &'a Plan,
    pub(crate) row: &'a Row<'a>,
    /// By coordinate, and empty for the initial stage.
    pub(crate) sources: &'a [f64],
    /// Their layout, if they are Rao-Blackwellised.
    pub(crate) source_columns: Option<&'a Columns>,
    /// The log-weights before the row.
    pub(crate) prior: &'a [f64],
    pub(crate) kernel: Kernel<'a>,
    pub(crate) seed: u64,
    pub(crate) step: u64,
}

impl Job<'_> {
    /// The coordinates of a child.
    fn width(&self) -> usize {
        match self.kernel {
            Kernel::Marginal(columns) => columns.width(),
            _ => self.model.layout().states().len(),
        }
    }
}

/// What went amiss in one block.
#[derive(Clone, Debug, Default)]
struct Report {
    undefined_share: f64,
    cause: Option<Error>,
    impossible: Option<EntryId>,
    point_masses: Vec<u32>,
}

#[derive(Clone, Debug, Default)]
struct Worker {
    sampler: Sampler,
    evaluator: Evaluator,
    likelihood: Likelihood,
    guide: Guide,
    twister: Twister,
    marginaliser: Marginaliser,
    work: Vec<f64>,
    reports: Vec<Report>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Mover {
    workers: Vec<Worker>,
    /// The new states, one block after another.
    blocks: Vec<f64>,
}

/// How many particles each thread takes: a whole number of blocks.
pub(crate) fn share_of(count: usize) -> usize {
    let blocks = count.div_ceil(BLOCK);
    let threads = match blocks / BLOCKS_A_THREAD {
        0 | 1 => 1,
        most => most.min(rayon::current_num_threads()),
    };
    blocks.div_ceil(threads) * BLOCK
}

/// Turns blocks that are each stored by coordinate into one batch of `count` that is.
pub(crate) fn join_blocks(blocks: &mut Vec<f64>, count: usize, states: &mut Vec<f64>) {
    let n = blocks.len() / count;
    if n == 1 || count <= BLOCK {
        return std::mem::swap(states, blocks);
    }
    states.resize(n * count, 0.0);
    for (number, block) in blocks.chunks(n * BLOCK).enumerate() {
        for (state, column) in block.chunks_exact(block.len() / n).enumerate() {
            states[state * count + number * BLOCK..][..column.len()].copy_from_slice(column);
        }
    }
}

impl Mover {
    /// Writes the new states and their log-weights, which are −∞ where anything was undefined.
    pub(crate) fn run(&mut self, job: &Job<'_>, states: &mut Vec<f64>, log_weights: &mut Vec<f64>) {
        let (n, count) = (job.width(), job.prior.len());
        let share = share_of(count);
        self.workers
            .resize_with(count.div_ceil(share), Worker::default);
        self.blocks.resize(n * count, 0.0);
        log_weights.clear();
        log_weights.extend_from_slice(job.prior);
        if let [worker] = &mut self.workers[..] {
            worker.run(job, 0, &mut self.blocks, log_weights);
        } else {
            let shares = self
                .blocks
                .par_chunks_mut(n * share)
                .zip(log_weights.par_chunks_mut(share));
            (self.workers.par_iter_mut().zip(shares).enumerate()).for_each(
                |(number, (worker, (states, log_weights)))| {
                    worker.run(job, number * share, states, log_weights)
                },
            );
        }
        join_blocks(&mut self.blocks, count, states);
        self.favour_point_masses(log_weights);
    }

    fn reports(&self) -> impl Iterator<Item = &Report> {
        self.workers.iter().flat_map(|worker| &worker.reports)
    }

    /// A particle that gives the observation a mass outweighs all that give it only a density.
    fn favour_point_masses(&self, log_weights: &mut [f64]) {
        if self.reports().all(|report| report.point_masses.is_empty()) {
            return;
        }
        let counts = || {
            self.reports().flat_map(|report| {
                (0..BLOCK).map(|index| report.point_masses.get(index).copied().unwrap_or(0))
            })
        };
        let possible = counts()
            .zip(&*log_weights)
            .filter(|(_, log_weight)| log_weight.is_finite());
        let most = possible.map(|(count, _)| count).max().unwrap_or(0);
        for (_, log_weight) in counts().zip(log_weights).filter(|(count, _)| *count < most) {
            *log_weight = f64::NEG_INFINITY;
        }
    }

    /// Fails if the last run was undefined on more of the belief than can be ignored.
    pub(crate) fn check_defined(&self, model: &dyn Model) -> Result<()> {
        let share: f64 = self.reports().map(|report| report.undefined_share).sum();
        if share <= NEGLIGIBLE_SHARE {
            return Ok(());
        }
        let worst = self
            .reports()
            .max_by(|a, b| a.undefined_share.total_cmp(&b.undefined_share));
        let undefined = ErrorKind::Undefined {
            share: share.min(1.0),
        };
        let Some(cause) = worst.and_then(|report| report.cause.clone()) else {
            return Err(undefined.into());
        };
        let is_about_share = match cause.kind() {
            ErrorKind::Undefined { .. } => true,
            ErrorKind::BadArgument { .. } => share < 1.0 - NEGLIGIBLE_SHARE,
            _ => false,
        };
        Err(match cause.entry() {
            Some(entry) if is_about_share => model.layout().error_in(entry, undefined),
            _ => cause,
        })
    }

    /// An entry that ruled particles out in the last run.
    pub(crate) fn impossible(&self) -> Option<EntryId> {
        self.reports().find_map(|report| report.impossible)
    }
}

impl Worker {
    fn run(&mut self, job: &Job<'_>, first: usize, states: &mut [f64], log_weights: &mut [f64]) {
        let n = job.width();
        let mut reports = std::mem::take(&mut self.reports);
        reports.resize_with(log_weights.len().div_ceil(BLOCK), Report::default);
        self.evaluator
            .prepare(job.model, Stage::Observation, job.row);
        let blocks = states
            .chunks_mut(n * BLOCK)
            .zip(log_weights.chunks_mut(BLOCK));
        for (number, ((states, log_weights), report)) in blocks.zip(&mut reports).enumerate() {
            (report.undefined_share, report.cause, report.impossible) = (0.0, None, None);
            report.point_masses.clear();
            self.run_block(job, first + number * BLOCK, states, log_weights, report);
        }
        self.reports = reports;
    }

    fn run_block(
        &mut self,
        job: &Job<'_>,
        first: usize,
        states: &mut [f64],
        log_weights: &mut [f64],
        report: &mut Report,
    ) {
        let (model, len, count) = (job.model, log_weights.len(), job.prior.len());
        let is_look_ahead = matches!(job.kernel, Kernel::Guided(Guidance::LookAhead));
        let purpose = if is_look_ahead {
            Purpose::LookAhead
        } else {
            Purpose::Move
        };
        let rng = &mut stream(job.seed, &[job.step, purpose as u64, first as u64]);
        let from = match job.sources {
            [] => States::none(),
            sources => States::new(sources, count).slice(first..first + len),
        };
        match job.kernel {
            Kernel::Stay => copy_states(from, states),
            Kernel::Bootstrap => self
                .sampler
                .draw(job.plan, model, job.row, from, states, rng),
            Kernel::Guided(guidance) => {
                let loadings = self
                    .sampler
                    .draw_all_but_gaussian(job.plan, model, job.row, from, states, rng);
                self.guide.draw(
                    (model, job.row, guidance),
                    loadings,
                    states,
                    log_weights,
                    rng,
                );
                report
                    .point_masses
                    .extend_from_slice(self.guide.point_masses());
            }
            Kernel::Twisted(twist) => {
                match job.sources {
                    [] => states.fill(0.0),
                    _ => copy_states(from, states),
                }
                if !twist.is_first {
                    twist.before.add(-1.0, from, log_weights, &mut self.work);
                }
                (self.twister).draw(
                    (model, job.row),
                    (twist.segment, twist.untwisted),
                    states,
                    log_weights,
                    rng,
                );
                (twist.segment.future).add(
                    1.0,
                    States::new(states, len),
                    log_weights,
                    &mut self.work,
                );
            }
            Kernel::Marginal(columns) => {
                let law = job
                    .plan
                    .law(model)
                    .expect("only a move with a law is Rao-Blackwellised");
                let from = Batch {
                    particles: from,
                    columns: job.source_columns,
                };
                (self.marginaliser).advance(
                    (model, job.row),
                    law,
                    columns,
                    from,
                    states,
                    log_weights,
                    rng,
                );
                report
                    .point_masses
                    .extend_from_slice(&self.marginaliser.point_masses);
            }
        }
        if is_look_ahead {
            return log_weights
                .iter_mut()
                .filter(|log_weight| log_weight.is_nan())
                .for_each(|log_weight| *log_weight = f64::NEG_INFINITY);
        }
        if !all_finite(states) {
            self.discard_undefined_draws(job, first, states, log_weights, report);
        }

        let rest = match job.kernel {
            Kernel::Guided(_) => job.row.with_observations(self.guide.remaining()),
            Kernel::Marginal(_) => job.row.with_observations(&self.marginaliser.remaining),
            _ => *job.row,
        };
        let faults = self.likelihood.add(
            model,
            &mut self.evaluator,
            &rest,
            States::new(states, len),
            log_weights,
        );
        report.impossible = faults.impossible;
        if let Some(counts) = self.likelihood.point_masses() {
            report.point_masses.resize(len, 0);
            report
                .point_masses
                .iter_mut()
                .zip(counts)
                .for_each(|(total, count)| *total += count);
        }
        if faults.undefined.is_none()
            && !matches!(job.kernel, Kernel::Twisted(_) | Kernel::Marginal(_))
        {
            return;
        }
        for (index, log_weight) in log_weights
            .iter_mut()
            .enumerate()
            .filter(|(_, log_weight)| log_weight.is_nan())
        {
            *log_weight = f64::NEG_INFINITY;
            report.undefined_share += job.prior[first + index].exp();
            if report.cause.is_none() {
                let state: Vec<f64> = states[index..].iter().step_by(len).copied().collect();
                let (state, entries) = (
                    &state[..model.layout().states().len()],
                    model.layout().entries_with_ids(Stage::Observation),
                );
                let mut observed = entries.filter(|(_, entry)| entry.is_observed(job.row));
                report.cause = observed.find_map(|(id, _)| {
                    self.evaluator
                        .check_arguments(model, id, job.row, state)
                        .err()
                });
            }
        }
    }

    /// Gives each particle whose draw is not finite no weight, and its parent's state.
    #[cold]
    fn discard_undefined_draws(
        &mut self,
        job: &Job<'_>,
        first: usize,
        states: &mut [f64],
        log_weights: &mut [f64],
        report: &mut Report,
    ) {
        let (len, count) = (log_weights.len(), job.prior.len());
        for (index, log_weight) in log_weights.iter_mut().enumerate() {
            let drawn = states[index..]
                .iter()
                .copied()
                .step_by(len)
                .take(job.model.layout().states().len());
            let Some(fault) = drawn.enumerate().find(|(_, value)| !value.is_finite()) else {
                continue;
            };
            let source = || {
                job.sources
                    .iter()
                    .copied()
                    .skip(first + index)
                    .step_by(count)
                    .take(job.model.layout().states().len())
            };
            *log_weight = f64::NEG_INFINITY;
            report.undefined_share += job.prior[first + index].exp();
            if report.cause.is_none() {
                let state: Vec<f64> = source().collect();
                report.cause = Some(
                    self.sampler
                        .explain(job.plan, job.model, job.row, &state, fault),
                );
            }
            let replacements = source().chain(std::iter::repeat(0.0));
            states[index..]
                .iter_mut()
                .step_by(len)
                .zip(replacements)
                .for_each(|(value, parent)| *value = parent);
        }
    }
}

fn copy_states(from: States<'_>, to: &mut [f64]) {
    for (state, column) in to.chunks_exact_mut(from.len()).enumerate() {
        column.copy_from_slice(from.coordinate(state));
    }
}
