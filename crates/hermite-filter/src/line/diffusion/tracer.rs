//! Rough paths along the drift, which tell how fine a mesh must be.

use super::field::{Field, Local};
use super::moves::growth;

/// The most steps of one path.
const MOST_STEPS: usize = 2000;

/// Where a state goes between two rows, with the noise linearised about its path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tracer {
    pub start: f64,
    pub end: f64,
    /// The sd that the noise has added.
    pub spread: f64,
    /// The derivative of `end` by `start`, in size.
    pub stretch: f64,
    /// The length of the path, and the lowest and highest state on it.
    pub travel: f64,
    pub hull: [f64; 2],
}

impl Tracer {
    /// Follows `start` through legs that end at `stops`, or until the model is undefined.
    pub(crate) fn follow(field: &mut Field<'_>, start: f64, stops: &[f64]) -> Self {
        let mut path = Self {
            start,
            end: start,
            spread: 0.0,
            stretch: 1.0,
            travel: 0.0,
            hull: [start; 2],
        };
        let (mut time, mut step, mut steps) = (0.0, field.gap(), 0);
        for &stop in stops {
            while time < stop && steps < MOST_STEPS + stops.len() {
                let length = step.min(stop - time);
                field.set_time(time + 0.5 * length);
                match path.advanced(field, length) {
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
    fn advanced(self, field: &mut Field<'_>, time: f64) -> Option<Self> {
        let Local { drift, diffusivity } = field.at(self.end);
        let nudge = 1e-4
            * self
                .spread
                .hypot((diffusivity * time).sqrt())
                .min(1e3 * self.end.abs().max(1e-3 * self.spread))
            + 1e-9 * self.end.abs();
        let nudge = if nudge > 0.0 {
            nudge
        } else {
            1e-6 * (diffusivity * time).sqrt()
        };
        let slope = (field.at(self.end + nudge).drift - drift) / nudge;
        // On a ridge the belief does not follow the path, so its growth is cut short.
        let slope = if slope.is_finite() {
            slope.min(3.0 / time)
        } else {
            0.0
        };
        let (reach, stretch) = (growth(slope, time), (slope * time).exp());
        let (shift, there) = (drift * reach, field.at(self.end + drift * reach));
        let added = (diffusivity + there.diffusivity) * growth(2.0 * slope, time);
        let spread = (stretch * self.spread).hypot(added.sqrt());
        let miss = 0.5 * (there.drift - drift * stretch).abs() * reach;
        let end = self.end + shift;
        (miss <= 0.1 * shift.abs() + 0.05 * spread.min(added.sqrt()) && spread.is_finite())
            .then_some(Self {
                end,
                spread,
                stretch: (self.stretch * stretch).clamp(1e-100, 1e100),
                travel: self.travel + shift.abs(),
                hull: [self.hull[0].min(end), self.hull[1].max(end)],
                ..self
            })
    }
}
