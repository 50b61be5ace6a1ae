//! The diffusions whose moves are normal laws: the linear ones, and those without noise.

use numerics::DormandPrince;

use super::Motion;
use super::field::Field;
use super::legs;
use crate::line::row_model::RowModel;

/// The relative error of a step in solving an ordinary differential equation. The solver's estimate is
/// far above its true error, so this leaves only rounding.
const STEP_ERROR: f64 = 3e-14;
/// Coefficients that change with time are followed in this many pieces, so that a pulse is not missed.
const PIECES: usize = 32;

/// (exp(rate·time) − 1) / rate.
pub(crate) fn growth(rate: f64, time: f64) -> f64 {
    if (rate * time).abs() < f64::EPSILON {
        time
    } else {
        (rate * time).exp_m1() / rate
    }
}

/// The move from x to a normal law with the mean exp(`log_factor`)·x + `offset`.
#[derive(Clone, Copy, Debug, Default)]
struct LinearMove {
    log_factor: f64,
    offset: f64,
    variance: f64,
}

impl LinearMove {
    fn steady(field: &mut Field<'_>, buffer: &mut Vec<f64>) -> Self {
        let ((slope, at_zero), gap) = (field.affine(buffer), field.gap());
        Self {
            log_factor: slope * gap,
            offset: at_zero.drift * growth(slope, gap),
            variance: 2.0 * at_zero.diffusivity * growth(2.0 * slope, gap),
        }
    }

    /// Solves for the three numbers. They are NaN if that fails.
    fn varying(field: &mut Field<'_>, buffer: &mut Vec<f64>) -> Self {
        let (mut solver, mut values) = (DormandPrince::default(), [0.0; 3]);
        let mut largest_offset = 0.0_f64;
        let step_error = STEP_ERROR.max(field.time_grain() / field.gap());
        for (start, stop) in legs::between(&field.stops(PIECES)) {
            let rate = |time: f64, values: &[f64], out: &mut [f64]| {
                field.set_time(start + time);
                let (slope, at_zero) = field.affine(buffer);
                out[0] = slope;
                out[1] = slope * values[1] + at_zero.drift;
                out[2] = 2.0 * (slope * values[2] + at_zero.diffusivity);
            };
            let allowed = |values: &[f64], out: &mut [f64]| {
                largest_offset = largest_offset.max(values[1].abs());
                out[0] = step_error * (1.0 + values[0].abs());
                out[1] = step_error * (largest_offset + values[2].abs().sqrt());
                out[2] = step_error * values[2].abs();
            };
            if solver
                .solve(&mut values, stop - start, rate, allowed)
                .is_err()
            {
                let is_huge = values[1].abs().max(values[2]) > 1e150;
                values = [if is_huge { f64::INFINITY } else { f64::NAN }; 3];
                break;
            }
        }
        let [log_factor, offset, variance] = values;
        Self {
            log_factor,
            offset,
            variance,
        }
    }
}

/// The moves to one row.
#[derive(Clone, Debug, Default)]
pub(crate) struct Moves {
    /// Whether `linear` is known to be this row's.
    pub is_current: bool,
    /// The gap that `linear` is for, if it depends on nothing else.
    gap: Option<f64>,
    linear: LinearMove,
    /// exp(`log_factor`), less `base`.
    factor: f64,
    /// 1 where the state is nearly kept, so that a large one keeps its digits, and otherwise 0.
    base: f64,
    centres: Vec<f64>,
}

impl RowModel<'_> {
    /// The centres of the moves from `states` and their sd. A general diffusion's noise is left out.
    pub(crate) fn diffusion_moves(&mut self, states: &[f64]) -> (&[f64], f64) {
        let mut centres = std::mem::take(&mut self.scratch.diffusion.moves.centres);
        let mut sd = 0.0;
        if self.row.dt() == 0.0 {
            states.clone_into(&mut centres);
        } else if self.scratch.diffusion.motion == Motion::Linear {
            self.prepare_linear_move(&mut centres);
            let moves = &self.scratch.diffusion.moves;
            let (base, factor, offset) = (moves.base, moves.factor, moves.linear.offset);
            centres.clear();
            centres.extend(states.iter().map(|x| base * x + (factor * x + offset)));
            sd = moves.linear.variance.sqrt();
        } else {
            states.clone_into(&mut centres);
            let has_exploded = flow(&mut Field::new(self), &mut centres);
            self.scratch.diffusion.has_exploded |= has_exploded;
        }
        self.scratch.diffusion.moves.centres = centres;
        (&self.scratch.diffusion.moves.centres, sd)
    }

    fn prepare_linear_move(&mut self, buffer: &mut Vec<f64>) {
        let moves = &self.scratch.diffusion.moves;
        if moves.is_current || moves.gap == Some(self.row.dt()) {
            return;
        }
        let mut field = Field::new(self);
        let linear = if field.is_steady(|field| field.affine(buffer)) {
            LinearMove::steady(&mut field, buffer)
        } else {
            LinearMove::varying(&mut field, buffer)
        };
        let gap = (!field.varies_by_row()).then_some(field.gap());
        drop(field);
        let scratch = &mut self.scratch.diffusion;
        scratch.has_exploded = linear.log_factor > 345.0;
        let moves = &mut scratch.moves;
        (moves.is_current, moves.linear) = (true, linear);
        moves.gap = gap.filter(|_| !scratch.has_exploded);
        (moves.base, moves.factor) = if scratch.has_exploded {
            (0.0, f64::NAN)
        } else if linear.log_factor > -0.5 {
            (1.0, linear.log_factor.exp_m1())
        } else {
            (0.0, linear.log_factor.exp())
        };
    }
}

/// Carries states along the drift, and says whether any explodes. Those that are lost become NaN.
fn flow(field: &mut Field<'_>, states: &mut [f64]) -> bool {
    let (starts, gap) = (states.to_vec(), field.gap());
    let is_steady = field.is_steady(|field| field.at(starts[starts.len() / 2]));
    let stops = field.stops(if is_steady { 1 } else { PIECES });
    let step_error = STEP_ERROR.max(if is_steady {
        0.0
    } else {
        field.time_grain() / gap
    });
    let (mut solver, mut has_exploded) = (DormandPrince::default(), false);
    let outcome = legs::between(&stops).try_for_each(|(start, stop)| {
        let rate = |time: f64, states: &[f64], out: &mut [f64]| {
            field.set_time(start + time);
            field.at_each(states, |index, local| out[index] = local.drift);
        };
        let allowed = |states: &[f64], out: &mut [f64]| {
            let size = states.iter().fold(0.0, |size, x| x.abs().max(size));
            for (out, state) in out.iter_mut().zip(states) {
                *out = step_error * (state.abs() + 1e-3 * size) + 1e-300;
            }
        };
        solver.solve(states, stop - start, rate, allowed)
    });
    if outcome.is_ok() {
        return false;
    }
    if let [state] = states {
        let speed = field.at(*state).drift * state.signum();
        has_exploded =
            state.abs() > starts[0].abs() && speed * gap > 1e6 * state.abs() || state.abs() > 1e150;
        *state = f64::NAN;
    } else {
        states.copy_from_slice(&starts);
        for state in states.chunks_mut(1) {
            has_exploded |= flow(field, state);
        }
    }
    has_exploded
}
