//! Time stepping between two rows, on a fine mesh and a coarse one, refined until they agree.
//!
//! Numbers not marked as margins are speed settings: the gap between the meshes is measured afresh each time.

use state_space::{ErrorKind, Result};

use super::domain::Limit;
use super::exponential::{Direction, Exponential};
use super::generator::{Rates, assemble};
use super::mesh::Mesh;
use super::plan::MeshPlan;
use super::subintervals::GAUSS;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::model::coefficients::{Coefficients, LocalCoefficients, intervals_ending_at};
use crate::one_state::model::row::RowModel;

/// The most nodes in a mesh, and the most nodes times steps between two rows.
const MAX_NODES: usize = 20_000;
const MAX_WORK: usize = 8_000_000;
/// The deepest tail that a mesh holds, well clear of underflow.
const MAX_DEPTH: f64 = 500.0;
/// A mesh holds the density this many nats deeper than the accuracy target asks.
const SPARE_DEPTH: f64 = 3.0;
/// The spacing at a resolution of 1, in lengths of the density's features.
const FINENESS: f64 = 1.0 / 6.0;
/// The resolutions that may be learnt.
const RESOLUTIONS: (f64, f64) = (0.7, 40.0);
/// Margin: the coarse mesh has this share of the nodes and the steps, and so some twenty times the error.
const COARSENESS: f64 = 0.8;
/// Margin: it also stops so many nodes short of each end.
const INSET: usize = 2;
/// How often a solve is repeated at a higher resolution.
const MAX_TRIES: usize = 5;
/// Errors below this are the rounding of the partial fractions.
const MIN_TARGET: f64 = 5e-12;

/// The order of the differences and of the Padé approximant, and that of the extrapolated Magnus rule.
const ORDER: f64 = 14.0;
const MAGNUS_ORDER: f64 = 6.0;
/// A solve that leaves more than this share of the error before has stagnated.
const STAGNATION: f64 = 0.7;
/// The weight of earlier rows in the usual length.
const LENGTH_MEMORY: f64 = 0.8;

/// The resolution to try after an error of `excess` times the target. It aims at a third of the target.
fn raised(resolution: f64, excess: f64) -> f64 {
    (resolution * (3.0 * excess).powf(ORDER.recip()).clamp(1.1, 2.0)).min(RESOLUTIONS.1)
}

/// The next row's resolution after a first try that was enough. It goes less than half of the way that the
/// order allows, since a repeated solve is dear. A high one also decays, as rounding can hide its slack.
fn lowered(resolution: f64, excess: f64) -> f64 {
    let slack = (0.15 / excess).powf(0.42 / ORDER).clamp(1.0, 1.3);
    resolution / slack.max(1.0 + 0.01 * (resolution - 1.5))
}

/// How deep a mesh holds the density.
pub(crate) fn mesh_depth(accuracy: AccuracyTarget) -> f64 {
    (accuracy.depth + SPARE_DEPTH).min(MAX_DEPTH)
}

/// `accuracy`, deepened if need be to that of a mesh that was cut at `cut_depth`.
pub(crate) fn deepened_to(accuracy: AccuracyTarget, cut_depth: f64) -> AccuracyTarget {
    AccuracyTarget {
        depth: accuracy.depth.max(cut_depth.min(1e3) - SPARE_DEPTH),
        ..accuracy
    }
}

/// Solves the equations on meshes. It learns how fine they must be, and reuses its memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Solver {
    /// The number of nodes and of steps, as a multiple of the usual. Zero until it is learnt.
    resolution: f64,
    /// The length of the features in recent plans.
    usual_length: f64,
    exponential: Exponential,
    generator: Vec<Rates>,
    locals: [Vec<LocalCoefficients>; 3],
}

/// One of the two meshes.
pub(crate) struct Discretisation {
    pub mesh: Mesh,
    steps: usize,
    /// Into how many parts each subinterval is cut, if the coefficients change.
    parts: usize,
}

/// What a solve is to achieve.
#[derive(Clone, Copy)]
pub(crate) struct SolveTarget<'a> {
    pub plan: &'a MeshPlan,
    /// The nats by which the tails must be deeper than usual.
    extra_depth: f64,
    /// The relative error allowed.
    pub target: f64,
}

impl<'a> SolveTarget<'a> {
    pub(crate) fn new(plan: &'a MeshPlan, accuracy: AccuracyTarget) -> Self {
        let [low, high] = plan.ends.map(|end| end.state.abs());
        let rounding =
            4.0 * f64::EPSILON * (low.min(high) + plan.shift.abs()) / plan.spacing.length;
        // A replay may be for want of accuracy as well as of depth.
        let share = 1.0 / (1.0 + accuracy.extra_depth().min(60.0) / 6.0);
        Self {
            plan,
            extra_depth: accuracy.extra_depth().min(MAX_DEPTH),
            target: (share * accuracy.tolerance * plan.mixing.max(1e-3))
                .clamp(MIN_TARGET, 1e-4)
                .max(rounding),
        }
    }

    /// The fine mesh and the coarse one, or the work that they would take if that is too much.
    fn pair(
        &self,
        model: &mut RowModel<'_>,
        resolution: f64,
    ) -> Result<[Discretisation; 2], ErrorKind> {
        let coefficients = &mut Coefficients::new(model);
        let fineness = FINENESS / (resolution * (1.0 + self.extra_depth / 8.0).sqrt());
        let steps = (resolution * (3.0 + 0.12 * self.extra_depth + 0.7 * self.plan.travel))
            .clamp(4.0, 1e9)
            .ceil();
        // The rule in time needs more parts to keep up with the order in space.
        let parts = (0.6 * resolution.powf(ORDER / MAGNUS_ORDER))
            .clamp(1.0, 32.0)
            .ceil() as usize;
        let mut discretisation = |share: f64, inset: usize, parts: usize| {
            let mesh = self.plan.spacing.mesh(
                coefficients,
                self.plan.ends.map(|end| end.state),
                (fineness / share, inset),
                self.target,
                MAX_NODES,
            )?;
            Some(Discretisation {
                mesh,
                steps: (share * steps) as usize,
                parts,
            })
        };
        let too_large = |quantity, needed, limit| ErrorKind::TooLarge {
            quantity,
            needed,
            limit,
        };
        let (Some(fine), Some(coarse)) = (
            discretisation(1.0, 0, (3 * parts).div_ceil(2)),
            discretisation(COARSENESS, INSET, parts),
        ) else {
            return Err(too_large(
                "the least number of nodes for the diffusion",
                MAX_NODES + 1,
                MAX_NODES,
            ));
        };
        let work = fine.work(self.plan);
        if work > MAX_WORK {
            return Err(too_large(
                "the diffusion's nodes times its steps",
                work,
                MAX_WORK,
            ));
        }
        Ok([fine, coarse])
    }
}

impl Solver {
    /// Forgets what the rows so far have taught.
    pub(crate) fn reset(&mut self) {
        self.resolution = 0.0;
    }

    /// Repeats `attempt` with ever finer two meshes, until the error that it gives is low enough or stops falling.
    pub(crate) fn refine<T>(
        &mut self,
        model: &mut RowModel<'_>,
        goal: SolveTarget<'_>,
        mut attempt: impl FnMut(&mut Self, &mut RowModel<'_>, [Discretisation; 2]) -> (T, f64),
    ) -> Result<T, ErrorKind> {
        if self.resolution == 0.0 {
            (self.resolution, self.usual_length) = (1.0, goal.plan.spacing.length);
        }
        // A plan sees only the bulk, whose width changes more from row to row than the spacing need.
        let relative_length = (goal.plan.spacing.length / self.usual_length).clamp(0.7, 1.7);
        self.usual_length = goal.plan.spacing.length / relative_length.powf(LENGTH_MEMORY);
        let mut resolution = (self.resolution * relative_length).max(RESOLUTIONS.0);
        let mut pair = goal.pair(model, resolution);
        while pair.is_err() && resolution > RESOLUTIONS.0 {
            resolution = (0.7 * resolution).max(RESOLUTIONS.0);
            pair = goal.pair(model, resolution);
        }
        pair.map(|pair| {
            let (mut best, mut weighted_error) = attempt(self, model, pair);
            let (first_resolution, is_first_enough) = (resolution, weighted_error <= goal.target);
            let mut stagnations = 0;
            for _ in 0..MAX_TRIES {
                let higher = raised(resolution, weighted_error / goal.target);
                if weighted_error <= goal.target || higher <= resolution {
                    break;
                }
                let Ok(pair) = goal.pair(model, higher) else {
                    break;
                };
                let (next, next_error) = attempt(self, model, pair);
                // Rounding, or an edge, has set a floor.
                if next_error > STAGNATION * weighted_error
                    && weighted_error < 1e-3
                    && stagnations > 0
                {
                    break;
                }
                stagnations += usize::from(next_error > STAGNATION * weighted_error);
                (best, weighted_error, resolution) = (next, next_error, higher);
            }

            let next = match is_first_enough {
                true => lowered(resolution, weighted_error / goal.target),
                false if weighted_error > goal.target => first_resolution,
                false => resolution,
            };
            self.resolution = next / relative_length.powf(LENGTH_MEMORY);
            best
        })
    }

    /// Takes each of `vectors` across the time between the rows.
    pub(crate) fn propagate(
        &mut self,
        model: &mut RowModel<'_>,
        plan: &MeshPlan,
        discretisation: &Discretisation,
        direction: Direction,
        vectors: &mut [&mut [f64]],
    ) {
        model.scratch.work += 40 * vectors.len() * discretisation.work(plan);
        let coefficients = &mut Coefficients::new(model);
        let Some(stops) = &plan.stops else {
            let gap = coefficients.gap();
            self.read(coefficients, discretisation, 0, gap);
            return self.advance(plan, discretisation, (gap, gap), direction, vectors);
        };
        // The rule is symmetric, so halving its steps tells its leading error.
        let mut rough = vectors[0].to_vec();
        self.magnus_steps(
            coefficients,
            (plan, discretisation),
            (stops, discretisation.parts),
            direction,
            &mut [&mut rough],
        );
        self.magnus_steps(
            coefficients,
            (plan, discretisation),
            (stops, 2 * discretisation.parts),
            direction,
            vectors,
        );
        for (value, rough) in vectors[0].iter_mut().zip(rough) {
            // Richardson extrapolation of a rule of order 4.
            *value += (*value - rough) / 15.0;
        }
    }

    /// Follows changing coefficients through `count` parts of each of the subintervals that end at `stops`.
    fn magnus_steps(
        &mut self,
        coefficients: &mut Coefficients<'_>,
        (plan, discretisation): (&MeshPlan, &Discretisation),
        (stops, count): (&[f64], usize),
        direction: Direction,
        vectors: &mut [&mut [f64]],
    ) {
        let (gap, mut parts) = (coefficients.gap(), Vec::new());
        for (start, end) in intervals_ending_at(stops) {
            let length = (end - start) / count as f64;
            parts.extend((0..count).map(|part| (start + (part as f64 + 0.5) * length, length)));
        }
        let mut offsets = [-GAUSS, GAUSS];
        if direction == Direction::Backward {
            parts.reverse();
            offsets.reverse();
        }
        // A commutator-free Magnus rule: two half steps, each leaning to its own Gauss point.
        for (middle, length) in parts {
            self.read(
                coefficients,
                discretisation,
                1,
                middle + offsets[0] * length,
            );
            self.read(
                coefficients,
                discretisation,
                2,
                middle + offsets[1] * length,
            );
            for weight in [0.5 + 2.0 * GAUSS, 0.5 - 2.0 * GAUSS] {
                let [mixed, first, second] = &mut self.locals;
                mixed.clear();
                mixed.extend(
                    first
                        .iter()
                        .zip(second)
                        .map(|(first, second)| LocalCoefficients {
                            drift: weight * first.drift + (1.0 - weight) * second.drift,
                            diffusivity: (weight * first.diffusivity
                                + (1.0 - weight) * second.diffusivity)
                                .abs(),
                        }),
                );
                self.advance(
                    plan,
                    discretisation,
                    (0.5 * length, gap),
                    direction,
                    vectors,
                );
            }
        }
    }

    fn read(
        &mut self,
        coefficients: &mut Coefficients<'_>,
        discretisation: &Discretisation,
        slot: usize,
        time: f64,
    ) {
        let locals = &mut self.locals[slot];
        locals.clear();
        coefficients.set_time(time);
        coefficients.at_each(discretisation.mesh.states(), |_, local| locals.push(local));
    }

    /// Goes on by `time`, of the `gap` between the rows, with the coefficients in the first slot.
    fn advance(
        &mut self,
        plan: &MeshPlan,
        discretisation: &Discretisation,
        (time, gap): (f64, f64),
        direction: Direction,
        vectors: &mut [&mut [f64]],
    ) {
        let steps = (discretisation.steps as f64 * (time / gap)).ceil().max(1.0);
        let walls = plan.ends.map(|end| end.limit != Limit::Unlikely);
        numerics::dispatch!(simd => {
            assemble(&discretisation.mesh, &self.locals[0], walls, gap, &mut self.generator);
            self.exponential.prepare(simd, &self.generator, time / steps);
            for _ in 0..steps as usize {
                for values in vectors.iter_mut() {
                    self.exponential.apply(simd, direction, values);
                }
            }
        });
    }
}

impl Discretisation {
    /// The nodes times the steps, with a factorisation counted as four.
    fn work(&self, plan: &MeshPlan) -> usize {
        let factorisations = plan
            .stops
            .as_ref()
            .map_or(1, |stops| 6 * self.parts * stops.len());
        self.mesh.len() * (self.steps + 4 * factorisations)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolutions_meet_the_target_if_errors_fall_at_the_order() {
        for excess in [1e-9, 1e-3, 0.1, 0.9, 1.1, 50.0, 1e3] {
            let next = if excess > 1.0 {
                raised(1.2, excess)
            } else {
                lowered(1.2, excess)
            };
            assert!(excess * (1.2 / next).powf(ORDER) < 1.0 && (next > 1.2) == (excess > 1.0));
        }
    }
}
