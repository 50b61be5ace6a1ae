//! A frame that moves with the belief, for a drift that carries it many times its width.

use numerics::DormandPrince;

use super::field::Field;

/// The most knots, counting those that were too far apart.
const MOST_KNOTS: usize = 400;

#[derive(Clone, Copy, Debug, Default)]
struct Knot {
    time: f64,
    shift: f64,
    speed: f64,
}

impl Knot {
    /// The shift and the speed at `time`, on the cubic from this knot to the `next`.
    fn towards(self, next: Self, time: f64) -> (f64, f64) {
        let (length, elapsed) = (next.time - self.time, time - self.time);
        let (mean, share) = ((next.shift - self.shift) / length, elapsed / length);
        let (square, cube) = (
            3.0 * mean - 2.0 * self.speed - next.speed,
            self.speed + next.speed - 2.0 * mean,
        );
        (
            self.shift + elapsed * (self.speed + share * (square + share * cube)),
            self.speed + share * (2.0 * square + 3.0 * share * cube),
        )
    }
}

/// A shift of the origin that starts at zero. It need only stay near the belief: its own speed is
/// taken from the drift exactly. Without knots it stands still.
#[derive(Clone, Debug, Default)]
pub(crate) struct Frame(Vec<Knot>);

impl Frame {
    /// Follows the drift from `start` to within about `length`, if a few knots can.
    pub(crate) fn along(field: &mut Field<'_>, start: f64, length: f64) -> Option<Self> {
        let mut solver = DormandPrince::default();
        let mut reach = |field: &mut Field<'_>, from: Knot, time: f64| {
            let mut shift = [from.shift];
            let rate = |elapsed: f64, shift: &[f64], out: &mut [f64]| {
                field.set_time(from.time + elapsed);
                out[0] = field.at(start + shift[0]).drift;
            };
            solver
                .solve(&mut shift, time - from.time, rate, |_, out| {
                    out[0] = 1e-3 * length
                })
                .ok()?;
            field.set_time(time);
            Some(Knot {
                time,
                shift: shift[0],
                speed: field.at(start + shift[0]).drift,
            })
        };
        field.set_time(0.0);
        let mut knots = vec![Knot {
            speed: field.at(start).drift,
            ..Knot::default()
        }];
        let mut pending = field.stops(3);
        pending.reverse();
        for _ in 0..MOST_KNOTS {
            let (Some(&time), Some(&last)) = (pending.last(), knots.last()) else {
                return Some(Self(knots));
            };
            let middle = reach(field, last, last.time.midpoint(time))?;
            let next = reach(field, middle, time)?;
            if (last.towards(next, middle.time).0 - middle.shift).abs() <= 0.1 * length {
                knots.push(next);
                pending.pop();
            } else {
                pending.push(middle.time);
            }
        }
        None
    }

    pub(crate) fn is_moving(&self) -> bool {
        !self.0.is_empty()
    }

    /// The times at which its acceleration jumps.
    pub(crate) fn times(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|knot| knot.time)
    }

    /// The shift and the speed at a time.
    #[inline]
    pub(crate) fn at(&self, time: f64) -> (f64, f64) {
        if !self.is_moving() {
            return (0.0, 0.0);
        }
        let next = self
            .0
            .partition_point(|knot| knot.time < time)
            .clamp(1, self.0.len() - 1);
        self.0[next - 1].towards(self.0[next], time)
    }
}
