//! The coordinate in which a density is held.

/// The coordinate in which a transition's density is smooth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Axis {
    /// The state itself.
    #[default]
    Linear,
    /// The logarithm of a positive state.
    Log,
    /// The log-odds of a state between 0 and 1.
    Logit,
}

impl Axis {
    /// Turns coordinates into states.
    #[inline]
    pub(crate) fn to_states(self, values: &mut [f64]) {
        match self {
            Axis::Linear => {}
            Axis::Log => numerics::simd::exp(values),
            Axis::Logit => values
                .iter_mut()
                .for_each(|value| *value = self.state(*value)),
        }
    }

    /// The state at a coordinate.
    #[inline]
    pub(crate) fn state(self, coordinate: f64) -> f64 {
        match self {
            Axis::Linear => coordinate,
            Axis::Log => coordinate.exp(),
            Axis::Logit => (1.0 + (-coordinate).exp()).recip().min(1_f64.next_down()),
        }
    }

    /// The coordinate of a state: infinite beyond the axis's ends.
    #[inline]
    pub(crate) fn coordinate(self, state: f64) -> f64 {
        match self {
            Axis::Linear => state,
            Axis::Log => state.max(0.0).ln(),
            Axis::Logit => state.max(0.0).ln() - (-state.min(1.0)).ln_1p(),
        }
    }

    /// The derivative of the state by the coordinate, at a state.
    #[inline]
    pub(crate) fn jacobian(self, state: f64) -> f64 {
        match self {
            Axis::Linear => 1.0,
            Axis::Log => state,
            Axis::Logit => state * (1.0 - state),
        }
    }

    /// How far a state can move on its way to this axis and back.
    pub(crate) fn rounding(self, state: f64) -> f64 {
        match self {
            Axis::Linear => 0.0,
            Axis::Log | Axis::Logit => 2.0 * f64::EPSILON * state * (1.0 + state.ln().abs()),
        }
    }

    /// Keeps a coordinate where its state, and that state's square, are finite.
    #[inline]
    pub(crate) fn limit(self, value: f64) -> f64 {
        match self {
            Axis::Linear => value.clamp(-1e150, 1e150),
            Axis::Log => value.clamp(-700.0, 345.0),
            Axis::Logit => value.clamp(-700.0, 700.0),
        }
    }
}
