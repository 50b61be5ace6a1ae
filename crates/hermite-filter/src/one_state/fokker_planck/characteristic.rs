//! Rough paths along the drift, with the linear noise approximation round each.
//!
//! Its numbers are speed settings: the paths only suggest a spacing and a moving frame.

use numerics::DormandPrince;

use crate::one_state::model::coefficients::{Coefficients, LocalCoefficients};
use crate::one_state::model::frame::{Frame, SplineKnot};
use crate::one_state::model::gaussian_transition::growth;

/// The most knots, counting those that were too far apart.
const MAX_KNOTS: usize = 400;
/// The most steps of one path.
const MAX_STEPS: usize = 2000;

/// Where a state goes between two rows, with the noise linearised about its path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Characteristic {
    pub start: f64,
    pub end: f64,
    /// The sd that the noise has added.
    pub sd_added: f64,
    /// The derivative of `end` by `start`, in size.
    pub stretch: f64,
    /// The length of the path, and the lowest and highest state on it.
    pub travel: f64,
    pub range: [f64; 2],
}

impl Characteristic {
    /// Follows `start` through subintervals that end at `stops`, or until the model is undefined.
    pub(crate) fn follow(coefficients: &mut Coefficients<'_>, start: f64, stops: &[f64]) -> Self {
        let mut path = Self {
            start,
            end: start,
            sd_added: 0.0,
            stretch: 1.0,
            travel: 0.0,
            range: [start; 2],
        };
        let (mut time, mut step, mut steps) = (0.0, coefficients.gap(), 0);
        for &stop in stops {
            while time < stop && steps < MAX_STEPS + stops.len() {
                let length = step.min(stop - time);
                coefficients.set_time(time + 0.5 * length);
                match path.advanced(coefficients, length) {
                    Some(next) => {
                        (path, time, step) = (next, time + length, step.max(2.0 * length))
                    }
                    None => step = 0.25 * length,
                }
                steps += 1;
                if step < 1e-60 * stop || path.end.abs() > 1e100 {
                    return path;
                }
            }
        }
        path
    }

    /// One step that is exact for a linear drift, or `None` if the drift is too far from that.
    fn advanced(self, coefficients: &mut Coefficients<'_>, time: f64) -> Option<Self> {
        let LocalCoefficients { drift, diffusivity } = coefficients.at(self.end);
        let increment = 1e-4
            * self
                .sd_added
                .hypot((diffusivity * time).sqrt())
                .min(1e3 * self.end.abs().max(1e-3 * self.sd_added))
            + 1e-9 * self.end.abs();
        let increment = if increment > 0.0 {
            increment
        } else {
            1e-6 * (diffusivity * time).sqrt()
        };
        let slope = (coefficients.at(self.end + increment).drift - drift) / increment;
        // On a ridge the belief does not follow the path, so its growth is cut short.
        let slope = if slope.is_finite() {
            slope.min(3.0 / time)
        } else {
            0.0
        };
        let (reach, stretch) = (growth(slope, time), (slope * time).exp());
        let (shift, there) = (drift * reach, coefficients.at(self.end + drift * reach));
        let added = (diffusivity + there.diffusivity) * growth(2.0 * slope, time);
        let sd_added = (stretch * self.sd_added).hypot(added.sqrt());
        let nonlinearity = 0.5 * (there.drift - drift * stretch).abs() * reach;
        let end = self.end + shift;
        (nonlinearity <= 0.1 * shift.abs() + 0.05 * sd_added.min(added.sqrt())
            && sd_added.is_finite())
        .then_some(Self {
            end,
            sd_added,
            stretch: (self.stretch * stretch).clamp(1e-100, 1e100),
            travel: self.travel + shift.abs(),
            range: [self.range[0].min(end), self.range[1].max(end)],
            ..self
        })
    }
}

/// Follows the drift from `start` to within about `length`, if a few knots can.
pub(crate) fn moving_frame(
    coefficients: &mut Coefficients<'_>,
    start: f64,
    length: f64,
) -> Option<Frame> {
    let mut solver = DormandPrince::default();
    let mut integrate = |coefficients: &mut Coefficients<'_>, from: SplineKnot, time: f64| {
        let mut shift = [from.shift];
        let rate = |elapsed: f64, shift: &[f64], out: &mut [f64]| {
            coefficients.set_time(from.time + elapsed);
            out[0] = coefficients.at(start + shift[0]).drift;
        };
        solver
            .solve(&mut shift, time - from.time, rate, |_, out| {
                out[0] = 1e-3 * length
            })
            .ok()?;
        coefficients.set_time(time);
        Some(SplineKnot {
            time,
            shift: shift[0],
            speed: coefficients.at(start + shift[0]).drift,
        })
    };
    coefficients.set_time(0.0);
    let mut knots = vec![SplineKnot {
        speed: coefficients.at(start).drift,
        ..SplineKnot::default()
    }];
    let mut pending = coefficients.stops(3);
    pending.reverse();
    for _ in 0..MAX_KNOTS {
        let (Some(&time), Some(&last)) = (pending.last(), knots.last()) else {
            return Some(Frame(knots));
        };
        let middle = integrate(coefficients, last, last.time.midpoint(time))?;
        let next = integrate(coefficients, middle, time)?;
        if (last.towards(next, middle.time).0 - middle.shift).abs() <= 0.1 * length {
            knots.push(next);
            pending.pop();
        } else {
            pending.push(middle.time);
        }
    }
    None
}
