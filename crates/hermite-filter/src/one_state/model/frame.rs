//! A frame that moves with the belief, for a drift that carries it many times its width: a cubic Hermite
//! spline in time.

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SplineKnot {
    pub time: f64,
    pub shift: f64,
    pub speed: f64,
}

impl SplineKnot {
    /// The shift and the speed at `time`, on the cubic from this knot to the `next`.
    pub(crate) fn towards(self, next: Self, time: f64) -> (f64, f64) {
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
pub(crate) struct Frame(pub Vec<SplineKnot>);

impl Frame {
    #[inline]
    pub(crate) fn stop(&mut self) {
        self.0.clear();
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
