//! The filter, and the smoother: the same nodes run again from the start, under their last weights.

use std::sync::Arc;

use rand::RngExt;
use state_space::{
    Belief, ErrorKind, Estimate, Filter, Generator, Model, Paths, Result, Row, Series, Smoother,
};

use crate::control::{WorkMeter, stage_at};
use crate::noiseless::cascade::Cascade;
use crate::noiseless::paths::{PathEnds, PathSolver};
use crate::noiseless::queries::NoiselessBelief;
use crate::noiseless::start::{MAX_RANK, NOISELESS_FEATURES, StartMap, StartPoint};

/// Speed: how often the smoother lays finer lattices when an earlier row's error is too large.
const MAX_TIGHTENINGS: usize = 3;
/// Margin: the log-density in a cell is taken to lie at most this far above what its slopes suggest.
const ENVELOPE_SLACK: f64 = 0.3;
/// Speed: the most batches of proposals for one set of paths.
const MAX_PROPOSALS: usize = 200;

/// The states of the coarse lattice and of the fine one at some row.
type PairEnds = [PathEnds; 2];

/// The exact filter and smoother for a model without noise in its transition. It keeps every row.
#[derive(Clone)]
pub(crate) struct NoiselessFilter<'m> {
    solver: PathSolver<'m>,
    tolerance: f64,
    current: Option<(Cascade, Estimate)>,
    log_likelihoods: Vec<f64>,
}

impl<'m> NoiselessFilter<'m> {
    /// A filter for a model whose start has `rank` uncertain coordinates, as [`uncertain_starts`] tells.
    ///
    /// [`uncertain_starts`]: super::uncertain_starts
    pub(crate) fn new(model: Arc<dyn Model + 'm>, rank: usize, tolerance: f64) -> Result<Self> {
        if rank > MAX_RANK {
            let requirement = "at most three states, or no noise and at most four uncertain starts";
            return Err(ErrorKind::Unsupported { requirement }.into());
        }
        let solver = PathSolver {
            model,
            start: StartMap::default(),
            rows: Series::new(),
            work: WorkMeter::default(),
        };
        Ok(Self {
            solver,
            tolerance,
            current: None,
            log_likelihoods: Vec::new(),
        })
    }

    /// The rows so far.
    pub(crate) fn rows(&self) -> &Series {
        &self.solver.rows
    }

    pub(crate) fn meter(&self) -> &WorkMeter {
        &self.solver.work
    }

    pub(crate) fn meter_mut(&mut self) -> &mut WorkMeter {
        &mut self.solver.work
    }

    /// The belief after one more row, which is not adopted.
    pub(crate) fn solve(&mut self, row: &Row<'_>) -> Result<(Cascade, Estimate)> {
        let (solver, position) = (&mut self.solver, self.log_likelihoods.len());
        solver
            .model
            .layout()
            .check_row_accepting(row, stage_at(position), NOISELESS_FEATURES)?;
        let (mut cascade, log_mass) = match &self.current {
            Some((cascade, _)) => (cascade.clone(), cascade.moments.fine.log_mass),
            None => {
                solver.start = StartMap::new(&*solver.model, row)
                    .map_err(|error| error.at_row(row.index()))?;
                (Cascade::new(solver, self.tolerance), 0.0)
            }
        };
        solver.rows.push(row);
        let outcome = cascade.step(solver).and_then(|()| {
            let log_likelihood = if row.is_observed() {
                cascade.moments.fine.log_mass - log_mass
            } else {
                0.0
            };
            cascade
                .moments
                .estimate(&cascade.pair()[1].ends.states, log_likelihood)
        });
        solver.rows.truncate(position);
        Ok((cascade, outcome.map_err(|error| error.at_row(row.index()))?))
    }

    /// Moves to a row, with the belief that [`solve`](Self::solve) gave for it.
    pub(crate) fn adopt(&mut self, row: &Row<'_>, belief: (Cascade, Estimate)) -> &Estimate {
        self.solver.rows.push(row);
        self.log_likelihoods.push(belief.1.log_likelihood());
        &self.current.insert(belief).1
    }

    /// Moves the nodes of both lattices to the row at `position`.
    fn advance(&self, cascade: &Cascade, ends: &mut PairEnds, position: usize) -> Result<()> {
        let mut members = ends.iter_mut().zip(cascade.accuracies());
        members.try_for_each(|(ends, accuracy)| {
            self.solver.predict(ends, position, accuracy).map(drop)
        })
    }

    /// The nodes before every `stride`-th row, and the largest excess of any row's smoothed moments.
    fn checkpoints(&self, cascade: &Cascade, stride: usize) -> Result<(Vec<PairEnds>, f64)> {
        let mut ends = cascade.pair().map(|lattice| {
            let states = self.solver.start.states(&lattice.points_from(0));
            PathEnds {
                states,
                logs: lattice.ends.logs.clone(),
            }
        });
        let (mut checkpoints, mut excess) = (Vec::new(), 0.0_f64);
        for position in 0..self.solver.rows.len() {
            if position.is_multiple_of(stride) {
                checkpoints.push(ends.clone());
            }
            self.advance(cascade, &mut ends, position)?;
            excess = excess.max(
                cascade
                    .moments_of(ends.each_ref().map(|ends| &ends.states[..]))
                    .excess,
            );
        }
        Ok((checkpoints, excess))
    }

    /// Independent draws of the start's coordinates, by rejection from the cells of the fine lattice.
    fn draw_starts(
        &self,
        cascade: &Cascade,
        count: usize,
        rng: &mut Generator,
    ) -> Result<Vec<StartPoint>> {
        let lattice = cascade.pair()[1];
        let envelope = |&node: &usize| {
            let log = lattice.ends.logs[node];
            let changes = |axis: usize| {
                lattice
                    .sides(node, axis)
                    .into_iter()
                    .flatten()
                    .map(|side| 0.5 * (side - log))
            };
            log + ENVELOPE_SLACK
                + (0..lattice.rank)
                    .map(|axis| changes(axis).fold(0.0, f64::max))
                    .sum::<f64>()
        };
        let (envelopes, top): (Vec<f64>, _) = (
            lattice.live.iter().map(envelope).collect(),
            lattice.peak().0,
        );
        let mut total = 0.0;
        let sums: Vec<f64> = envelopes
            .iter()
            .map(|log| {
                total += (log - top).exp();
                total
            })
            .collect();
        let mut starts = Vec::new();
        for _ in 0..MAX_PROPOSALS {
            if starts.len() >= count {
                starts.truncate(count);
                return Ok(starts);
            }
            let propose = |_| {
                let place = rng.random::<f64>() * total;
                let cell = sums.partition_point(|&sum| sum < place);
                let offset = StartPoint::from_fn(|axis, _| {
                    if axis < lattice.rank {
                        rng.random::<f64>() - 0.5
                    } else {
                        0.0
                    }
                });
                (
                    lattice.point(lattice.live[cell]) + lattice.steps * offset,
                    envelopes[cell] + rng.random::<f64>().ln(),
                )
            };
            let (points, thresholds): (Vec<StartPoint>, Vec<f64>) =
                (0..2 * (count - starts.len()) + 16).map(propose).unzip();
            let logs = self.solver.run(&points, cascade.accuracies()[1])?.logs;
            starts.extend(
                (0..points.len())
                    .filter(|&k| logs[k] > thresholds[k])
                    .map(|k| points[k]),
            );
        }
        Err(ErrorKind::NoConvergence {
            procedure: "drawing the start",
        }
        .into())
    }
}

impl Filter for NoiselessFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let belief = self.solve(row)?;
        Ok(self.adopt(row, belief))
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let nothing = vec![None; row.observations().len()];
        let (cascade, estimate) = self.solve(&row.with_observations(&nothing))?;
        Ok(Box::new(NoiselessBelief::<_, &[f64]>::new(
            cascade, None, estimate,
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let (cascade, estimate) = self.current.as_ref()?;
        Some(Box::new(NoiselessBelief::<_, &[f64]>::new(
            cascade,
            None,
            estimate.clone(),
        )))
    }

    fn reset(&mut self) {
        self.solver.rows.truncate(0);
        self.log_likelihoods.clear();
        self.current = None;
    }
}

impl Smoother for NoiselessFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let Some((cascade, _)) = &self.current else {
            return Ok(());
        };
        let (mut cascade, rows) = (cascade.clone(), self.solver.rows.len());
        let stride = rows.isqrt();
        let (mut checkpoints, mut excess) = self.checkpoints(&cascade, stride)?;
        for _ in 0..MAX_TIGHTENINGS {
            if excess <= 1.0 || cascade.moments.excess > 1.0 {
                break;
            }
            let mut finer = cascade.clone();
            if !finer.tighten(&self.solver)? {
                break;
            }
            ((checkpoints, excess), cascade) = (self.checkpoints(&finer, stride)?, finer);
        }
        for (block, mut ends) in checkpoints.into_iter().enumerate().rev() {
            let mut kept = Vec::new();
            for position in block * stride..rows.min((block + 1) * stride) {
                self.advance(&cascade, &mut ends, position)?;
                kept.push((position, ends.each_ref().map(|ends| ends.states.clone())));
            }
            for (position, states) in kept.into_iter().rev() {
                let mut moments = cascade.moments_of(states.each_ref().map(Vec::as_slice));
                moments.excess = moments.excess.max(cascade.moments.excess);
                let estimate = moments.estimate(&states[1], self.log_likelihoods[position])?;
                visit(
                    position,
                    &NoiselessBelief::new(&cascade, Some(states), estimate),
                )?;
            }
        }
        Ok(())
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let (rows, states) = (
            self.solver.rows.len(),
            self.solver.model.layout().states().len(),
        );
        let mut paths = Paths::new(rows, states, count);
        if let Some((cascade, estimate)) = &self.current {
            let mut ends = self.solver.begin(&self.draw_starts(cascade, count, rng)?);
            for position in 0..rows {
                self.solver
                    .predict(&mut ends, position, cascade.accuracies()[1])?;
                paths.at_mut(position).copy_from_slice(&ends.states);
            }
            estimate
                .warning()
                .into_iter()
                .for_each(|warning| paths.set_warning(warning.clone()));
        }
        Ok(paths)
    }
}
