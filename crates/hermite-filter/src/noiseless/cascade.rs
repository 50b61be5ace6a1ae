//! Ever finer lattices over the start, each of which fills the cells of the one before that may hold mass.
//!
//! The first covers the prior. All are carried through every row, so mass that grows anywhere is seen by
//! one of them and handed down to the last two, which give the moments. When those disagree they are laid
//! anew along the axes of the posterior's curvature.

use std::f64::consts::PI;

use state_space::{Bounds, Dependence, Entry, EntryId, ErrorKind, Form, Result, Stage};

use crate::features::{FeatureSearch, NodeBox};
use crate::noiseless::lattice::{NodeIndex, StartLattice, StartMatrix};
use crate::noiseless::moments::{CheckedMoments, LatticeMoments};
use crate::noiseless::paths::{LatticeRole, PathLosses, PathSolver};
use crate::noiseless::start::{MAX_RANK, StartPoint};

/// The most nodes of all the lattices, and the most that are laid in search of a possible path.
const NODE_BUDGET: usize = 1 << 21;
const BLIND_BUDGET: usize = 1 << 16;
/// Margin: the first lattice's spacing in prior sds, by the number of coordinates. A narrower feature of the
/// likelihood is found only by the parabola that it leaves in the logarithm, or by a finer lattice.
const FIRST_SPACING: [f64; MAX_RANK + 1] = [1.0, 0.05, 0.4, 0.75, 0.9];
/// Margin: how much finer the fine lattice is than the coarse one. No ratio is near a simple fraction, so
/// that a periodic likelihood cannot alias on both.
const FINE_RATIO: [f64; MAX_RANK + 1] = [1.0, 2.318, 1.382, 1.172, 1.138];
/// Margin: the origins lie off the peak by these shares of a step, since even nodes would hide an error.
const OFFSETS: [f64; 2] = [0.137, -0.291];
/// Margin: mass is followed to this many nats below the tolerance.
const SPARE_DEPTH: f64 = 9.0;
/// Speed: a lattice that must grow does so this many nats further, to spare the next rows.
const GROWTH_DEPTH: f64 = 5.0;
/// Speed: the coarse lattice aims this many nats beyond the tolerance, and is finer by a factor, so that the
/// posterior can narrow for a while.
const SPARE_ACCURACY: f64 = 5.0;
const HEADROOM: [f64; MAX_RANK + 1] = [1.0, 2.5, 1.4, 1.2, 1.05];
/// Speed: the curvature is taken from the nodes within this many nats of the peak.
const CURVATURE_DEPTH: f64 = 10.0;
/// Speed: new lattices are at least and at most so many times finer than the last, along each axis.
const ZOOM: (f64, f64) = (0.5, 4.0);
/// Margin: a lattice is left out of the cascade only if its neighbours are within this factor of each other.
const LARGEST_RATIO: f64 = 4.0;
/// Speed: when the curvature does not explain a gap, the spacing is divided by at least this, and that extra
/// fineness is raised to this power when it does.
const TIGHTENING: f64 = 1.25;
const RELAXATION: f64 = 0.7;
/// Speed: the most new lattices for one row, and the most tightenings in succession that gain nothing.
const MAX_ATTEMPTS: usize = 80;
const MAX_STAGNATIONS: u32 = 3;
/// Speed: the error allowed in an interval of an ODE, as a share of the tolerance. Rounding sets the least.
const FLOW_SHARE: f64 = 1e-4;
const FLOW_ERRORS: (f64, f64) = (1e-14, 1e-8);

#[derive(Clone, Debug)]
pub(crate) struct Cascade {
    /// At least two.
    lattices: Vec<StartLattice>,
    pub tolerance: f64,
    has_kinks: bool,
    /// How much finer the lattices are than a Gaussian of the same curvature needs.
    fineness: f64,
    flow_error: f64,
    /// An excess that new lattices have failed to mend, and need not be tried on again.
    excused: f64,
    pub moments: CheckedMoments,
}

/// The factors by which each principal axis of a curvature is refined to reach `wanted`, within `limits`, as
/// a matrix that takes steps to steps, and the largest factor that was called for.
fn refinement(
    curvature: &StartMatrix,
    rank: usize,
    wanted: f64,
    limits: (f64, f64),
) -> (StartMatrix, f64) {
    if rank == 0 {
        return (StartMatrix::identity(), 0.0);
    }
    let eigen = curvature.view((0, 0), (rank, rank)).symmetric_eigen();
    let factors = eigen.eigenvalues.map(|value| (value.abs() / wanted).sqrt());
    let mut change = StartMatrix::identity();
    for (axis, factor) in factors.iter().enumerate() {
        let step = eigen.eigenvectors.column(axis) / factor.max(limits.0).min(limits.1);
        change.view_mut((0, axis), (rank, 1)).copy_from(&step);
    }
    (change, factors.max())
}

/// A coarse lattice with these steps about a point, and its fine one.
fn lattice_pair(rank: usize, centre: StartPoint, steps: StartMatrix) -> [StartLattice; 2] {
    let used = StartPoint::from_fn(|axis, _| f64::from(axis < rank));
    let finer = steps * StartMatrix::from_diagonal(&used.map(|used| FINE_RATIO[rank].powf(-used)));
    [(steps, OFFSETS[0]), (finer, OFFSETS[1])]
        .map(|(steps, offset)| StartLattice::new(rank, centre + steps * used * offset, steps))
}

impl Cascade {
    /// The lattices of the prior, before the first row.
    pub(crate) fn new(solver: &PathSolver<'_>, tolerance: f64) -> Self {
        let (rank, layout) = (solver.start.rank(), solver.model.layout());
        let spacings = StartPoint::from_fn(|axis, _| {
            if axis < rank {
                FIRST_SPACING[rank]
            } else {
                1.0
            }
        });
        let mut lattices = lattice_pair(
            rank,
            StartPoint::zeros(),
            StartMatrix::from_diagonal(&spacings),
        );
        let radius = (2.0 * (SPARE_DEPTH + GROWTH_DEPTH - tolerance.ln())).sqrt();
        for lattice in &mut lattices {
            let half = (radius / lattice.steps[(0, 0)]) as i64;
            for code in 0..(2 * half + 1).pow(rank as u32) {
                let digit =
                    |axis: usize| code / (2 * half + 1).pow(axis as u32) % (2 * half + 1) - half;
                let index: NodeIndex =
                    std::array::from_fn(|axis| if axis < rank { digit(axis) } else { 0 });
                if index.iter().map(|k| k * k).sum::<i64>() <= half * half {
                    lattice.insert(index);
                }
            }
            lattice.ends = solver.begin(&lattice.points_from(0));
            lattice.live = (0..lattice.ends.len()).collect();
        }
        let has_kinks = layout
            .entries(Stage::Transition)
            .iter()
            .any(Entry::has_kinks)
            || layout
                .entries(Stage::Observation)
                .iter()
                .any(Entry::has_likelihood_kinks);
        Self {
            lattices: lattices.into(),
            tolerance,
            has_kinks,
            fineness: 1.0,
            flow_error: (FLOW_SHARE * tolerance).clamp(FLOW_ERRORS.0, FLOW_ERRORS.1),
            excused: 0.0,
            moments: CheckedMoments::default(),
        }
    }

    /// The coarse lattice and the fine one.
    pub(crate) fn pair(&self) -> [&StartLattice; 2] {
        [2, 1].map(|back| &self.lattices[self.lattices.len() - back])
    }

    /// How closely the paths of those two are followed.
    pub(crate) fn accuracies(&self) -> [(LatticeRole, f64); 2] {
        [LatticeRole::Coarse, LatticeRole::Fine].map(|role| (role, self.flow_error))
    }

    fn accuracy(&self, level: usize) -> (LatticeRole, f64) {
        let member = (level + 2).checked_sub(self.lattices.len());
        member.map_or((LatticeRole::Search, self.flow_error), |member| {
            self.accuracies()[member]
        })
    }

    /// The moments of the states of the two lattices at any row, under their present weights.
    pub(crate) fn moments_of(&self, states: [&[f64]; 2]) -> CheckedMoments {
        let moments = [0, 1].map(|member| LatticeMoments::new(self.pair()[member], states[member]));
        CheckedMoments::new(moments, self.tolerance, self.has_kinks)
    }

    fn node_count(&self) -> usize {
        self.lattices
            .iter()
            .map(|lattice| lattice.indices().len())
            .sum()
    }

    fn top(&self) -> f64 {
        self.lattices
            .iter()
            .map(|lattice| lattice.peak().0)
            .fold(f64::NEG_INFINITY, f64::max)
    }

    /// Moves to the solver's last row, and conditions on it.
    pub(crate) fn step(&mut self, solver: &PathSolver<'_>) -> Result<()> {
        let before = self.pair()[1];
        let (top, mut losses) = (before.peak().0, PathLosses::default());
        let mass = |logs: &[f64]| logs.iter().map(|log| (log - top).exp()).sum::<f64>();
        let whole = mass(&before.ends.logs);
        for level in 0..self.lattices.len() {
            let accuracy = self.accuracy(level);
            losses = solver.step(
                &mut self.lattices[level].ends,
                solver.rows.len() - 1,
                accuracy,
            )?;
        }
        let share = mass(&losses.logs) / whole;
        if share > self.tolerance {
            return Err(solver.explain(&losses, share));
        }
        self.settle(solver)?;
        if self.pair()[1].peak().0 == f64::NEG_INFINITY {
            losses.worst = None;
            return Err(solver.explain(&losses, 1.0));
        }
        Ok(())
    }

    /// Lays new lattices until the last two agree, or nothing helps.
    fn settle(&mut self, solver: &PathSolver<'_>) -> Result<()> {
        let rank = solver.start.rank();
        let (mut best, mut stagnations, mut is_fresh) = (None::<Self>, 0, false);
        for _ in 0..MAX_ATTEMPTS {
            let count = self.pair()[1].ends.len();
            if count > 0 {
                self.moments = self.moments_of(self.pair().map(|lattice| &lattice.ends.states[..]));
            }
            let (before, is_covered) = (self.node_count(), self.cover(solver)?);
            if count == 0 || self.node_count() > before {
                self.moments = self.moments_of(self.pair().map(|lattice| &lattice.ends.states[..]));
            }
            let is_hidden = is_covered && self.hides_feature(solver);
            if !is_covered || is_hidden {
                self.moments.excess = f64::INFINITY;
            }
            let excess = self.moments.excess;
            if excess <= self.excused.max(1.0) && excess.is_finite() {
                self.excused = if excess <= 1.0 { 0.0 } else { self.excused };
                return Ok(());
            }
            let least = best
                .as_ref()
                .map_or(f64::INFINITY, |best| best.moments.excess);
            if excess < least {
                best = Some(self.clone());
            }
            let fine = self.pair()[1];
            let (top, curvature) = (fine.peak().0, fine.curvature(self.top() - CURVATURE_DEPTH));
            let is_blind = top == f64::NEG_INFINITY;
            // The trapezoid rule's error on a Gaussian is exp(−2π² / curvature).
            let wanted =
                2.0 * PI * PI / (SPARE_ACCURACY - self.tolerance.ln()) / HEADROOM[rank].powi(2);
            let called_for = refinement(&curvature, rank, wanted, ZOOM).1 * FINE_RATIO[rank];
            let is_narrower = called_for * self.fineness > if is_fresh { TIGHTENING } else { 1.0 };
            let mut limits = ZOOM;
            if is_narrower {
                self.fineness = self.fineness.powf(if is_fresh { 1.0 } else { RELAXATION });
            } else {
                stagnations = if is_fresh && excess > 0.5 * least && excess.is_finite() {
                    stagnations + 1
                } else {
                    0
                };
                let growth = excess
                    .powf(0.5 / (rank * rank + 1) as f64)
                    .clamp(TIGHTENING, TIGHTENING.max(FINE_RATIO[rank]));
                (self.fineness, limits.0) = (self.fineness * growth, growth / FINE_RATIO[rank]);
                self.flow_error = (0.1 * self.flow_error).max(FLOW_ERRORS.0);
            }
            let budget = if is_blind { BLIND_BUDGET } else { NODE_BUDGET };
            if stagnations >= MAX_STAGNATIONS
                || !is_covered
                || (is_blind && rank == 0)
                || !self.lay_anew(&curvature, wanted, limits, budget)
            {
                break;
            }
            is_fresh = true;
        }
        if let Some(best) = best {
            *self = best;
            self.excused = 4.0 * self.moments.excess;
        }
        if self.pair()[1].ends.len() == 0 {
            let procedure = "the search for the belief's mass";
            return Err(ErrorKind::NoConvergence { procedure }.into());
        }
        Ok(())
    }

    /// Whether a bump or a wave in one of the last row's sensors could lie between the coarse lattice's nodes.
    fn hides_feature(&self, solver: &PathSolver<'_>) -> bool {
        let (lattice, layout) = (self.pair()[0], solver.model.layout());
        let (count, row) = (
            layout.states().len(),
            solver.rows.row(solver.rows.len() - 1),
        );
        // A box of more states than the belief has dimensions holds much that the belief never meets.
        let is_checked = |id: EntryId| {
            let entry = layout.entry(id);
            let is_plain = entry
                .dependence()
                .iter()
                .all(|&dependence| dependence <= Dependence::Affine)
                && !matches!(entry.form(), Form::Draw(law) if law.parts().len() > 1);
            !is_plain && layout.states_read(id).len() <= lattice.rank
        };
        if !layout
            .entries_with_ids(Stage::Observation)
            .any(|(id, _)| is_checked(id))
        {
            return false;
        }
        let Some((region, spacing)) = (0..count)
            .map(|state| lattice.extent(state))
            .collect::<Option<(Vec<Bounds>, Vec<f64>)>>()
        else {
            return false;
        };
        let nodes = NodeBox {
            region: &region,
            spacing: &spacing,
            except: None,
        };
        FeatureSearch::new(&*solver.model, row, &|_, value| value, self.tolerance)
            .find(Stage::Observation, nodes, is_checked)
            .is_some()
    }

    /// Lays the last two lattices anew and finer, for an error that another use of them has shown.
    pub(crate) fn tighten(&mut self, solver: &PathSolver<'_>) -> Result<bool> {
        let growth =
            TIGHTENING.max(FINE_RATIO[solver.start.rank()]) / FINE_RATIO[solver.start.rank()];
        self.flow_error = (0.01 * self.flow_error).max(FLOW_ERRORS.0);
        Ok(
            self.lay_anew(&StartMatrix::zeros(), 1.0, (growth, growth), NODE_BUDGET)
                && self.cover(solver)?,
        )
    }

    /// Replaces the fine lattice by two new ones, unless they would pass the budget or the precision of the
    /// coordinates. Their paths are yet to be run.
    fn lay_anew(
        &mut self,
        curvature: &StartMatrix,
        wanted: f64,
        limits: (f64, f64),
        budget: usize,
    ) -> bool {
        let fine = self.pair()[1];
        let (rank, centre) = (fine.rank, fine.point(fine.peak().1));
        let change = refinement(curvature, rank, wanted / self.fineness.powi(2), limits).0;
        let steps = fine.steps * change;
        let per_cell = (1.0 + FINE_RATIO[rank].powi(rank as i32)) / change.determinant().abs();
        let is_representable = steps
            .column_iter()
            .take(rank)
            .all(|step| step.amax() > 1e3 * f64::EPSILON * centre.amax());
        if !is_representable || fine.live.len() as f64 * per_cell > 0.5 * budget as f64 {
            return false;
        }
        let [mut new_coarse, new_fine] = lattice_pair(rank, centre, steps);
        new_coarse.fill_cells(fine, &fine.live);
        self.lattices.pop();
        if let [.., grandparent, _] = &self.lattices[..]
            && (steps.try_inverse().unwrap_or_default() * grandparent.steps)
                .row_iter()
                .all(|row| row.norm() <= LARGEST_RATIO)
        {
            self.lattices.pop();
        }
        if rank == 0 {
            self.lattices.clear();
        }
        self.lattices
            .iter_mut()
            .rev()
            .take(1)
            .for_each(|parent| parent.is_filled.fill(false));
        self.lattices.extend([new_coarse, new_fine]);
        true
    }

    /// Grows each lattice until it surrounds all the mass that it or the one before has seen. False if the
    /// budget stood in the way.
    fn cover(&mut self, solver: &PathSolver<'_>) -> Result<bool> {
        let (mut top, mut is_covered) = (self.top(), true);
        for level in 0..self.lattices.len() {
            if let [.., parent, child] = &mut self.lattices[..=level] {
                let unfilled: Vec<usize> = parent
                    .live
                    .iter()
                    .copied()
                    .filter(|&node| !parent.is_filled[node])
                    .collect();
                unfilled
                    .iter()
                    .for_each(|&node| parent.is_filled[node] = true);
                if is_covered {
                    child.fill_cells(parent, &unfilled);
                }
            }
            for round in 0.. {
                is_covered &= self.node_count() <= NODE_BUDGET && round < 10 * MAX_ATTEMPTS;
                let (accuracy, lattice) = (self.accuracy(level), &mut self.lattices[level]);
                let points = lattice.points_from(lattice.ends.len());
                if !points.is_empty() {
                    lattice.ends.append(&solver.run(&points, accuracy)?);
                    top = top.max(lattice.peak().0);
                }
                solver
                    .work
                    .charge(NODE_COST * (lattice.ends.len() + INSERTION_COST * points.len()))?;
                let least = top + self.tolerance.ln() - SPARE_DEPTH;
                let near = significant(lattice, least - GROWTH_DEPTH, &self.moments.fine);
                if top > f64::NEG_INFINITY || lattice.live.is_empty() {
                    lattice.live = near
                        .iter()
                        .filter(|(_, score)| *score >= least)
                        .map(|&(node, _)| node)
                        .collect();
                }
                let is_surrounded = top == f64::NEG_INFINITY
                    || lattice
                        .live
                        .iter()
                        .all(|&node| lattice.has_all_neighbours(node));
                if is_surrounded || !is_covered {
                    break;
                }
                near.iter()
                    .for_each(|&(node, _)| lattice.surround(node, 1 << (round / 2).min(6)));
            }
        }
        Ok(is_covered)
    }
}

/// Roughly the nanoseconds of looking at one node, and how many times that it takes to add one.
const NODE_COST: usize = 25;
const INSERTION_COST: usize = 8;

/// The nodes whose cells may reach the log-density `least`, with what they may reach. A node far out in a
/// state counts for more, by its share of that state's variance, as `moments` last gave it.
fn significant(lattice: &StartLattice, least: f64, moments: &LatticeMoments) -> Vec<(usize, f64)> {
    /// Speed: distances up to this many sds are within the spare depth, and no distance counts for more
    /// than so many nats.
    const USUAL_DISTANCE: f64 = 8.0;
    const MAX_BONUS: f64 = 60.0;
    let states = lattice.ends.batch();
    let scored = |node: usize| {
        let ceiling = lattice.ceiling(node);
        (ceiling + MAX_BONUS >= least).then_some(())?;
        let spreads = moments
            .mean
            .iter()
            .zip(&moments.sd)
            .enumerate()
            .filter(|(_, (_, sd))| **sd > 0.0);
        let distance = spreads
            .map(|(state, (mean, sd))| (states.coordinate(state)[node] - mean).abs() / sd)
            .fold(0.0, f64::max);
        let bonus = if distance > USUAL_DISTANCE {
            (2.0 * (distance / USUAL_DISTANCE).ln()).min(MAX_BONUS)
        } else {
            0.0
        };
        (ceiling + bonus >= least).then_some((node, ceiling + bonus))
    };
    (0..lattice.ends.len()).filter_map(scored).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_steps_make_the_curvature_round_within_the_limits() {
        let mut curvature = StartMatrix::zeros();
        curvature
            .view_mut((0, 0), (2, 2))
            .copy_from_slice(&[5.0, 4.0, 4.0, 5.0]);
        let after = |limits| {
            let (change, called_for) = refinement(&curvature, 2, 1.0, limits);
            assert!((called_for - 3.0).abs() < 1e-12);
            let new = change.transpose() * curvature * change;
            assert!(new[(0, 1)].abs() < 1e-12);
            new.trace()
        };
        assert!((after((0.5, 4.0)) - 2.0).abs() < 1e-12);
        assert!((after((0.5, 2.0)) - 3.25).abs() < 1e-12);
    }
}
