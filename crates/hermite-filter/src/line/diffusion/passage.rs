//! Crossing the time between two rows on two meshes, the gap between whose answers is the error.

use state_space::ErrorKind;

use super::exponential::{Direction, Exponential, FLOOR};
use super::field::{Field, Local};
use super::generator::{Rates, assemble};
use super::legs::{self, GAUSS};
use super::mesh::{LogCurve, Mesh};
use super::plan::Plan;
use super::reach::Limit;
use crate::line::effort::Effort;
use crate::line::row_model::RowModel;

/// The most nodes in a mesh, and the most nodes times steps between two rows.
const MOST_NODES: usize = 20_000;
const MOST_WORK: usize = 8_000_000;
/// The deepest tail that a mesh holds, well clear of underflow.
const MOST_DEPTH: f64 = 500.0;
/// A mesh holds the density this many nats deeper than the effort asks.
const SPARE_DEPTH: f64 = 3.0;
/// The spacing at a pace of 1, in lengths of the density's features.
const FINENESS: f64 = 1.0 / 6.0;
/// The paces that may be learnt.
const PACES: (f64, f64) = (0.7, 40.0);
/// The coarse twin has this share of the nodes and the steps, and so some twenty times the error.
const COARSENESS: f64 = 0.8;
/// It also stops so many nodes short of each end.
const INSET: usize = 2;
/// How often a passage is repeated at a higher pace.
const MOST_TRIES: usize = 5;
/// Errors below this are the rounding of the partial fractions.
const LEAST_TARGET: f64 = 5e-12;
/// The relative error given to the last node before a cut. It stands for all that lies beyond.
const CUT_ERROR: f64 = 30.0;

/// How deep a mesh holds the density.
pub(crate) fn depth_of(effort: Effort) -> f64 {
    (effort.depth + SPARE_DEPTH).min(MOST_DEPTH)
}

/// `effort`, deepened if need be to that of a mesh that was cut at `cut_depth`.
pub(crate) fn deepened_to(effort: Effort, cut_depth: f64) -> Effort {
    Effort {
        depth: effort.depth.max(cut_depth.min(1e3) - SPARE_DEPTH),
        ..effort
    }
}

/// Solves the equations on meshes. It learns how fine they must be, and reuses its memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Solver {
    /// The number of nodes and of steps, as a multiple of the usual. Zero until it is learnt.
    pace: f64,
    /// The length of the features in recent plans.
    usual_length: f64,
    exponential: Exponential,
    generator: Vec<Rates>,
    locals: [Vec<Local>; 3],
}

/// One of the twins.
pub(crate) struct Run {
    pub mesh: Mesh,
    steps: usize,
    /// Into how many parts each leg is cut, if the coefficients change.
    parts: usize,
}

/// A positive function on the fine mesh.
pub(crate) struct Curve {
    pub mesh: Mesh,
    /// Not finite where the twins do not agree at all.
    pub logs: Vec<f64>,
    /// The relative error at each node.
    pub errors: Vec<f64>,
}

impl Curve {
    /// Compares the values that the twins gave.
    pub(crate) fn new(
        (mesh, mut logs): (Mesh, Vec<f64>),
        (coarse_mesh, mut coarse): (&Mesh, Vec<f64>),
    ) -> Self {
        for values in [&mut logs, &mut coarse] {
            values
                .iter_mut()
                .for_each(|value| *value = if *value > 1e20 * FLOOR { *value } else { 0.0 });
            numerics::simd::ln(values);
        }
        let coarse = LogCurve::new(&coarse);
        let mut errors = Vec::with_capacity(logs.len());
        numerics::dispatch!(_simd => for (&state, log) in mesh.states().iter().zip(&mut logs) {
            let other = match coarse_mesh.locate(state) {
                Some(place) => coarse.at(place),
                None => None,
            };
            let error = (other.unwrap_or(f64::NAN) - *log).abs();
            errors.push(if error < 0.5 { error } else { CUT_ERROR });
        });
        Self { mesh, logs, errors }
    }

    /// The error of an integral whose terms at the nodes are about `masses`. Tails count for more than
    /// their mass, since later rows may lift them.
    pub(crate) fn score(&self, masses: &[f64]) -> f64 {
        let (mut total, mut error, peak) = (
            0.0,
            0.0,
            masses.iter().fold(0.0, |peak, mass| mass.abs().max(peak)),
        );
        for (mass, relative) in masses
            .iter()
            .map(|mass| mass.abs() / peak)
            .zip(&self.errors)
        {
            total += mass;
            error += if *relative < CUT_ERROR {
                relative * (mass * mass.sqrt()).sqrt()
            } else {
                relative * mass
            };
        }
        error / total
    }

    /// Drops the nodes on which the twins do not agree, and those that `is_wanted` refuses. Returns the
    /// stretches that are left, whose ends it marks as cut.
    pub(crate) fn trim(
        &mut self,
        is_wanted: impl Fn(usize, f64) -> bool,
    ) -> Vec<std::ops::Range<usize>> {
        let (mut stretches, mut start) = (Vec::new(), 0);
        for node in 0..=self.logs.len() {
            if node < self.logs.len()
                && self.errors[node] < CUT_ERROR
                && is_wanted(node, self.logs[node])
            {
                continue;
            }
            if node - start >= 4 {
                (self.errors[start], self.errors[node - 1]) = (CUT_ERROR, CUT_ERROR);
                stretches.push(start..node);
                start = node;
            }
            let end = (node + 1).min(self.logs.len());
            self.logs[start..end].fill(f64::NEG_INFINITY);
            start = node + 1;
        }
        stretches
    }
}

/// What a passage is to achieve.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a> {
    pub plan: &'a Plan,
    /// The nats by which the tails must be deeper than usual.
    extra_depth: f64,
    /// The relative error allowed.
    pub target: f64,
}

impl<'a> Goal<'a> {
    pub(crate) fn new(plan: &'a Plan, effort: Effort) -> Self {
        let [low, high] = plan.ends.map(|end| end.state.abs());
        let rounding =
            4.0 * f64::EPSILON * (low.min(high) + plan.shift.abs()) / plan.spacing.length;
        // A replay may be for want of accuracy as well as of depth.
        let share = 1.0 / (1.0 + effort.extra_depth().min(60.0) / 6.0);
        Self {
            plan,
            extra_depth: effort.extra_depth().min(MOST_DEPTH),
            target: (share * effort.tolerance * plan.mixing.max(1e-3))
                .clamp(LEAST_TARGET, 1e-4)
                .max(rounding),
        }
    }

    /// The fine twin and the coarse one, or the work that they would take if that is too much.
    fn twins(&self, model: &mut RowModel<'_>, pace: f64) -> Result<[Run; 2], ErrorKind> {
        let field = &mut Field::new(model);
        let fineness = FINENESS / (pace * (1.0 + self.extra_depth / 8.0).sqrt());
        let steps = (pace * (3.0 + 0.12 * self.extra_depth + 0.7 * self.plan.travel))
            .clamp(4.0, 1e9)
            .ceil();
        // The rule for changing coefficients has order 6 only.
        let parts = (0.6 * pace.powf(2.3)).clamp(1.0, 32.0).ceil() as usize;
        let mut run = |share: f64, inset: usize, parts: usize| {
            let mesh = self.plan.spacing.mesh(
                field,
                self.plan.ends.map(|end| end.state),
                (fineness / share, inset),
                self.target,
                MOST_NODES,
            )?;
            Some(Run {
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
            run(1.0, 0, (3 * parts).div_ceil(2)),
            run(COARSENESS, INSET, parts),
        ) else {
            return Err(too_large(
                "the least number of nodes for the diffusion",
                MOST_NODES + 1,
                MOST_NODES,
            ));
        };
        let factorisations = self
            .plan
            .stops
            .as_ref()
            .map_or(1, |stops| 6 * fine.parts * stops.len());
        let work = fine.mesh.len() * (fine.steps + 4 * factorisations);
        if work > MOST_WORK {
            return Err(too_large(
                "the diffusion's nodes times its steps",
                work,
                MOST_WORK,
            ));
        }
        Ok([fine, coarse])
    }
}

impl Solver {
    /// Forgets what the rows so far have taught.
    pub(crate) fn forget_model(&mut self) {
        self.pace = 0.0;
    }

    /// Repeats `attempt` with ever finer twins, until the score that it gives is low enough or stops falling.
    pub(crate) fn refine<T>(
        model: &mut RowModel<'_>,
        goal: Goal<'_>,
        mut attempt: impl FnMut(&mut Self, &mut RowModel<'_>, [Run; 2]) -> (T, f64),
    ) -> Result<T, ErrorKind> {
        let mut solver = std::mem::take(&mut model.scratch.diffusion.solver);
        if solver.pace == 0.0 {
            (solver.pace, solver.usual_length) = (1.0, goal.plan.spacing.length);
        }
        // A plan sees only the bulk, whose width changes more from row to row than the spacing need.
        let wideness = (goal.plan.spacing.length / solver.usual_length).clamp(0.7, 1.7);
        solver.usual_length = goal.plan.spacing.length / wideness.powf(0.8);
        let mut pace = (solver.pace * wideness).max(PACES.0);
        let mut twins = goal.twins(model, pace);
        while twins.is_err() && pace > PACES.0 {
            pace = (0.7 * pace).max(PACES.0);
            twins = goal.twins(model, pace);
        }
        let outcome = twins.map(|twins| {
            let (mut best, mut score) = attempt(&mut solver, model, twins);
            let (first_pace, is_first_enough) = (pace, score <= goal.target);
            let mut vain = 0;
            for _ in 0..MOST_TRIES {
                let higher =
                    (pace * (3.0 * score / goal.target).powf(0.075).clamp(1.1, 2.0)).min(PACES.1);
                if score <= goal.target || higher <= pace {
                    break;
                }
                let Ok(twins) = goal.twins(model, higher) else {
                    break;
                };
                let (next, next_score) = attempt(&mut solver, model, twins);
                // Rounding, or an edge, has set a floor.
                if next_score > 0.7 * score && score < 1e-3 && vain > 0 {
                    break;
                }
                vain += usize::from(next_score > 0.7 * score);
                (best, score, pace) = (next, next_score, higher);
            }
            let slack = (0.15 * goal.target / score).powf(0.03).clamp(1.0, 1.3);
            let next = match is_first_enough {
                true => pace / slack.max(1.0 + 0.01 * (pace - 1.5)),
                false if score > goal.target => first_pace,
                false => pace,
            };
            solver.pace = next / wideness.powf(0.8);
            best
        });
        model.scratch.diffusion.solver = solver;
        outcome
    }

    /// Takes each of `vectors` across the time between the rows.
    pub(crate) fn cross(
        &mut self,
        model: &mut RowModel<'_>,
        plan: &Plan,
        run: &Run,
        direction: Direction,
        vectors: &mut [&mut [f64]],
    ) {
        let field = &mut Field::new(model);
        let Some(stops) = &plan.stops else {
            let gap = field.gap();
            self.read(field, run, 0, gap);
            return self.advance(plan, run, (gap, gap), direction, vectors);
        };
        // The rule is symmetric, so halving its steps tells its leading error.
        let mut rough = vectors[0].to_vec();
        self.follow(
            field,
            (plan, run),
            (stops, run.parts),
            direction,
            &mut [&mut rough],
        );
        self.follow(
            field,
            (plan, run),
            (stops, 2 * run.parts),
            direction,
            vectors,
        );
        for (value, rough) in vectors[0].iter_mut().zip(rough) {
            *value += (*value - rough) / 15.0;
        }
    }

    /// Follows changing coefficients through `count` parts of each of the legs that end at `stops`.
    fn follow(
        &mut self,
        field: &mut Field<'_>,
        (plan, run): (&Plan, &Run),
        (stops, count): (&[f64], usize),
        direction: Direction,
        vectors: &mut [&mut [f64]],
    ) {
        let (gap, mut parts) = (field.gap(), Vec::new());
        for (start, end) in legs::between(stops) {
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
            self.read(field, run, 1, middle + offsets[0] * length);
            self.read(field, run, 2, middle + offsets[1] * length);
            for lean in [0.5 + 2.0 * GAUSS, 0.5 - 2.0 * GAUSS] {
                let [mixed, first, second] = &mut self.locals;
                mixed.clear();
                mixed.extend(first.iter().zip(second).map(|(first, second)| Local {
                    drift: lean * first.drift + (1.0 - lean) * second.drift,
                    diffusivity:
                        (lean * first.diffusivity + (1.0 - lean) * second.diffusivity).abs(),
                }));
                self.advance(plan, run, (0.5 * length, gap), direction, vectors);
            }
        }
    }

    fn read(&mut self, field: &mut Field<'_>, run: &Run, slot: usize, time: f64) {
        let locals = &mut self.locals[slot];
        locals.clear();
        field.set_time(time);
        field.at_each(run.mesh.states(), |_, local| locals.push(local));
    }

    /// Goes on by `time`, of the `gap` between the rows, with the coefficients in the first slot.
    fn advance(
        &mut self,
        plan: &Plan,
        run: &Run,
        (time, gap): (f64, f64),
        direction: Direction,
        vectors: &mut [&mut [f64]],
    ) {
        let steps = (run.steps as f64 * (time / gap)).ceil().max(1.0);
        let walls = plan.ends.map(|end| end.limit != Limit::Unlikely);
        numerics::dispatch!(simd => {
            assemble(&run.mesh, &self.locals[0], walls, gap, &mut self.generator);
            self.exponential.prepare(simd, &self.generator, time / steps);
            for _ in 0..steps as usize {
                for values in vectors.iter_mut() {
                    self.exponential.apply(simd, direction, values);
                }
            }
        });
    }
}
