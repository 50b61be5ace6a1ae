//! The coordinate in which a density is held.

/// The coordinate in which a transition's density is smooth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Axis {
    /// The state itself.
    #[default]
    Linear,
    /// The logarithm of a positive state.
    Log,
}

impl Axis {
    /// Turns coordinates into states.
    #[inline]
    pub(crate) fn to_states(self, values: &mut [f64]) {
        if self == Axis::Log {
            numerics::simd::exp(values);
        }
    }

    /// The state at a coordinate.
    #[inline]
    pub(crate) fn state(self, coordinate: f64) -> f64 {
        match self {
            Axis::Linear => coordinate,
            Axis::Log => coordinate.exp(),
        }
    }

    /// How far a state can move on its way to this axis and back.
    pub(crate) fn rounding(self, state: f64) -> f64 {
        if self == Axis::Log {
            2.0 * f64::EPSILON * state * (1.0 + state.ln().abs())
        } else {
            0.0
        }
    }

    /// Keeps a coordinate where its state, and that state's square, are finite.
    pub(crate) fn limit(self, value: f64) -> f64 {
        match self {
            Axis::Linear => value.clamp(-1e150, 1e150),
            Axis::Log => value.clamp(-700.0, 345.0),
        }
    }
}
