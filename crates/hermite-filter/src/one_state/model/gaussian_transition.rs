//! The diffusions whose transitions are normal laws: the linear ones, and those without noise.

use numerics::DormandPrince;

use super::coefficients::{Coefficients, intervals_ending_at};
use super::row::{LinearTransition, RowModel};
use super::structure::Motion;
use crate::one_state::axis::Axis;

/// Margin: the relative error of a step in solving an ordinary differential equation. The solver's estimate is
/// far above its true error, so this leaves only rounding.
const STEP_ERROR: f64 = 3e-14;
/// Margin: coefficients that change with time are followed in this many pieces, so that a pulse is not missed.
const PIECES: usize = 32;

/// (exp(rate·time) − 1) / rate.
pub(crate) fn growth(rate: f64, time: f64) -> f64 {
    if (rate * time).abs() < f64::EPSILON {
        time
    } else {
        (rate * time).exp_m1() / rate
    }
}

impl LinearTransition {
    fn steady(coefficients: &mut Coefficients<'_>, buffer: &mut Vec<f64>) -> Self {
        let ((slope, at_zero), gap) = (coefficients.affine(buffer), coefficients.gap());
        Self {
            log_factor: slope * gap,
            offset: at_zero.drift * growth(slope, gap),
            variance: 2.0 * at_zero.diffusivity * growth(2.0 * slope, gap),
        }
    }

    /// Solves for the three numbers. They are NaN if that fails.
    fn varying(coefficients: &mut Coefficients<'_>, buffer: &mut Vec<f64>) -> Self {
        let (mut solver, mut values) = (DormandPrince::default(), [0.0; 3]);
        let mut largest_offset = 0.0_f64;
        let step_error = STEP_ERROR.max(coefficients.time_ulp() / coefficients.gap());
        for (start, stop) in intervals_ending_at(&coefficients.stops(PIECES)) {
            let rate = |time: f64, values: &[f64], out: &mut [f64]| {
                coefficients.set_time(start + time);
                let (slope, at_zero) = coefficients.affine(buffer);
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

impl RowModel<'_> {
    /// The means of the transitions from `states`, and their sd. A nonlinear diffusion's noise is left out.
    pub(crate) fn gaussian_transition(&mut self, states: &[f64]) -> (&[f64], f64) {
        let (mut centres, mut sd) = (std::mem::take(&mut self.scratch.centres), 0.0);
        let is_linear = self.scratch.motion == Motion::Linear && self.row.dt() != 0.0;
        let linear = is_linear.then(|| self.linear_transition(&mut centres));
        states.clone_into(&mut centres);
        if let Some(linear) = linear {
            self.scratch.has_exploded = linear.log_factor > Axis::Log.limit(f64::INFINITY);
            // Where the state is nearly kept, only its change is computed, so a large one keeps its digits.
            let (base, factor) = match linear.log_factor {
                _ if self.scratch.has_exploded => (0.0, f64::NAN),
                log_factor if log_factor > -0.5 => (1.0, log_factor.exp_m1()),
                log_factor => (0.0, log_factor.exp()),
            };
            (centres.iter_mut()).for_each(|x| *x = base * *x + (factor * *x + linear.offset));
            sd = linear.variance.sqrt();
        } else if self.row.dt() != 0.0 {
            let has_exploded = flow(&mut Coefficients::new(self), &mut centres);
            self.scratch.has_exploded |= has_exploded;
        }
        self.scratch.centres = centres;
        (&self.scratch.centres, sd)
    }

    fn linear_transition(&mut self, buffer: &mut Vec<f64>) -> LinearTransition {
        let dt = self.row.dt();
        if let Some((_, linear)) = self.scratch.linear.filter(|known| known.0 == dt) {
            return linear;
        }
        let mut coefficients = Coefficients::new(self);
        let linear = if coefficients.is_steady() {
            LinearTransition::steady(&mut coefficients, buffer)
        } else {
            LinearTransition::varying(&mut coefficients, buffer)
        };
        let is_reusable = !coefficients.varies_by_row();
        drop(coefficients);
        (self.scratch.linear, self.scratch.is_linear_reusable) = (Some((dt, linear)), is_reusable);
        linear
    }
}

/// Carries states along the drift, and says whether any explodes. Those that are lost become NaN.
fn flow(coefficients: &mut Coefficients<'_>, states: &mut [f64]) -> bool {
    let (starts, gap) = (states.to_vec(), coefficients.gap());
    let is_steady = coefficients.is_steady();
    let stops = coefficients.stops(if is_steady { 1 } else { PIECES });
    let step_error = STEP_ERROR.max(if is_steady {
        0.0
    } else {
        coefficients.time_ulp() / gap
    });
    let (mut solver, mut has_exploded) = (DormandPrince::default(), false);
    let outcome = intervals_ending_at(&stops).try_for_each(|(start, stop)| {
        let rate = |time: f64, states: &[f64], out: &mut [f64]| {
            coefficients.set_time(start + time);
            coefficients.at_each(states, |index, local| out[index] = local.drift);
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
        let speed = coefficients.at(*state).drift * state.signum();
        has_exploded =
            state.abs() > starts[0].abs() && speed * gap > 1e6 * state.abs() || state.abs() > 1e150;
        *state = f64::NAN;
    } else {
        states.copy_from_slice(&starts);
        for state in states.chunks_mut(1) {
            has_exploded |= flow(coefficients, state);
        }
    }
    has_exploded
}
