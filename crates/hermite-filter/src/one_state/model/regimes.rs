//! The discrete states beside the real one. A *regime* is a value for each of them.

use state_space::{Bounds, Domain, ErrorKind, Layout, Result, States};

/// A step's work grows with the square of the number of regimes.
const MAX_REGIMES: usize = 64;

#[derive(Clone, Debug, Default)]
pub(crate) struct Regimes {
    /// The number of the real state.
    pub state: usize,
    /// Each regime as a vector of all states, in which the real one is 0.
    values: Vec<Vec<f64>>,
}

impl Regimes {
    /// Whether a model has one real state, and no others but regimes.
    pub(crate) fn suit(layout: &Layout) -> bool {
        let mut others = (0..layout.states().len())
            .filter(|&state| !matches!(layout.domain(state), Domain::Regime(_)));
        others
            .next()
            .is_some_and(|state| layout.domain(state) == Domain::Real)
            && others.next().is_none()
    }

    pub(crate) fn of(layout: &Layout) -> Result<Self> {
        if !Self::suit(layout) {
            let requirement = "a state on the real line, with at most regimes beside it";
            return Err(ErrorKind::Unsupported { requirement }.into());
        }
        let size = |state| match layout.domain(state) {
            Domain::Regime(size) => size,
            _ => 1,
        };
        let states = 0..layout.states().len();
        let needed = states.clone().map(size).fold(1, usize::saturating_mul);
        if needed > MAX_REGIMES {
            let (quantity, limit) = ("the combinations of regimes", MAX_REGIMES);
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            }
            .into());
        }
        let digits = |mut rest: usize| {
            let digit = |state| {
                let digit = rest % size(state);
                rest /= size(state);
                digit as f64
            };
            states.clone().map(digit).collect()
        };
        let state = states
            .clone()
            .find(|&state| layout.domain(state) == Domain::Real);
        Ok(Self {
            state: state.unwrap_or(0),
            values: (0..needed).map(digits).collect(),
        })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    /// The number of the model's states.
    #[inline]
    pub(crate) fn states(&self) -> usize {
        self.values[0].len()
    }

    pub(crate) fn values(&self, regime: usize) -> &[f64] {
        &self.values[regime]
    }

    /// All states, from values of the real one in a regime.
    #[inline]
    pub(crate) fn batch<'s>(
        &self,
        regime: usize,
        states: &'s [f64],
        buffer: &'s mut Vec<f64>,
    ) -> States<'s> {
        if self.states() == 1 {
            return States::new(states, states.len());
        }
        buffer.clear();
        for &value in &self.values[regime] {
            buffer.extend(std::iter::repeat_n(value, states.len()));
        }
        buffer[self.state * states.len()..][..states.len()].copy_from_slice(states);
        States::new(buffer, states.len())
    }

    /// The box in which the real state has `bounds`, in a regime.
    pub(crate) fn region<'s>(
        &self,
        regime: usize,
        bounds: Bounds,
        buffer: &'s mut Vec<Bounds>,
    ) -> &'s [Bounds] {
        buffer.clear();
        buffer.extend(
            self.values[regime]
                .iter()
                .map(|&value| Bounds::point(value)),
        );
        buffer[self.state] = bounds;
        buffer
    }
}
