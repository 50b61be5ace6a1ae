//! How far a diffusion can get between two rows, by a large-deviation estimate.
//!
//! Its numbers are speed settings: the mass that reaches an end is measured, and the domain widened for it.

use state_space::Result;

use crate::one_state::model::coefficients::{Coefficients, LocalCoefficients};

/// The most steps of one search, counting those that were too long.
const MAX_STEPS: usize = 4000;

/// Why a search ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Limit {
    /// Going further is too unlikely.
    Unlikely,
    /// The model is undefined beyond, and the noise does not vanish there.
    Wall,
    /// From here the drift leads to infinity almost at once.
    Explosion,
}

/// The end of a search.
#[derive(Clone, Copy, Debug)]
pub(crate) struct End {
    pub state: f64,
    pub limit: Limit,
}

/// The coefficients halfway along a step and after it, if the step is short enough to follow them.
fn probe(
    coefficients: &mut Coefficients<'_>,
    state: f64,
    here: LocalCoefficients,
    step: f64,
) -> Result<[LocalCoefficients; 2], [LocalCoefficients; 2]> {
    let mut locals = [here; 2];
    coefficients.at_each(&[state + 0.5 * step, state + step], |index, local| {
        locals[index] = local
    });
    let is_like = |there: &LocalCoefficients| {
        let change = (there.drift - here.drift).abs();
        (0.4..=2.5).contains(&(there.diffusivity / here.diffusivity))
            && there.is_defined()
            && (change * step.abs() <= 2.0 * here.diffusivity
                || change <= 0.5 * here.drift.abs().max(there.drift.abs()))
    };
    if locals.iter().all(is_like) {
        Ok(locals)
    } else {
        Err(locals)
    }
}

/// The furthest place in the direction `sign` that can be reached from `start` at a cost of `nats`.
///
/// Noise of that cost can push only so far in the time, and only so far up the drift's potential.
/// `length` is about the noise's sd.
pub(crate) fn furthest_reachable(
    coefficients: &mut Coefficients<'_>,
    start: f64,
    sign: f64,
    nats: f64,
    length: f64,
) -> End {
    let (gap, mut here) = (coefficients.gap(), coefficients.at(start));
    let (noise_speed, first) = (2.1 * (nats / gap).sqrt(), here.diffusivity);
    let (mut state, mut step, mut time) = (start, length, 0.0);
    let (mut potential, mut escape, mut limit) = (0.0_f64, None, Limit::Unlikely);
    for _ in 0..MAX_STEPS {
        let speed = |local: LocalCoefficients| {
            noise_speed * local.diffusivity.sqrt() + (sign * local.drift).max(0.0)
        };
        let slope = |local: LocalCoefficients| -sign * local.drift / local.diffusivity;
        if time >= gap
            || potential >= nats
            || speed(here) == 0.0
            || !here.is_defined()
            || step < 1e-11 * state.abs().max(1e-90) && step < 1e-6 * length
        {
            break;
        }
        if state.abs() > 1e100 {
            (state, limit) = (escape.unwrap_or(state), Limit::Explosion);
            break;
        }
        let longest = (nats - potential).max(2.0) / slope(here).max(1e-300);
        let taken = step
            .min(speed(here) * (gap - time).max(0.05 * gap))
            .min(longest);
        // A pole's potential rises at every scale.
        let is_tiny = taken < 1e-6 * length && (taken * slope(here)).max(0.0) <= 1e-3;
        let [middle, there] = match probe(coefficients, state, here, sign * taken) {
            Ok(locals) => locals,
            // The coefficients jump, or end, or the drift carries the state past a zero of the noise.
            Err(locals)
                if is_tiny
                    && (here.diffusivity > 1e-2 * first
                        || sign * here.drift * gap > 1e-3 * length) =>
            {
                if !locals.iter().all(LocalCoefficients::is_defined) {
                    limit = Limit::Wall;
                    break;
                }
                locals
            }
            Err(_) => {
                step = 0.5 * taken;
                continue;
            }
        };
        let simpson = |of: &dyn Fn(LocalCoefficients) -> f64| {
            taken * (of(here) + 4.0 * of(middle) + of(there)) / 6.0
        };
        let gain = simpson(&slope);
        potential = (potential + if gain.is_nan() { 0.0 } else { gain }).max(0.0);
        time += simpson(&|local| speed(local).recip());
        (state, here, step) = (state + sign * taken, there, 2.0 * taken);
        if sign * here.drift * gap < 30.0 * ((state - start).abs() + length) {
            escape = None;
        } else {
            escape = escape.or(Some(state));
        }
    }
    End { state, limit }
}

/// The distance beyond `end` in which the coefficients change much, if it is far less than `length`.
pub(crate) fn room_beyond(
    coefficients: &mut Coefficients<'_>,
    end: f64,
    sign: f64,
    length: f64,
) -> Option<f64> {
    let (here, mut step) = (coefficients.at(end), 0.25 * length);
    let least = if here.diffusivity > 0.0 {
        (1e-11 * end.abs()).max(1e-100)
    } else {
        1e-12 * length.max(end.abs())
    };
    while step > least && probe(coefficients, end, here, sign * step).is_err() {
        step *= 0.5;
    }
    (step < 0.25 * length).then_some(step)
}
