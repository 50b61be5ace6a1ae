//! Inputs that are earlier values of other inputs or of observations.

use super::Layout;
use crate::{ErrorKind, Result};

/// The column whose past a [`Lag`] looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Lagged {
    /// The recorded input of this number.
    Input(usize),
    /// The observation of this number, as it was recorded.
    Observation(usize),
}

/// What a [`Lag`] tells of an earlier value, which may be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LagPart {
    /// The value. Without it, an observation entry is skipped and a transition fails.
    Value,
    /// The value, or 0 if it is missing.
    ValueOrZero,
    /// 1, or 0 if it is missing.
    Presence,
}

/// An input that a [`Timeline`](crate::Timeline) fills in from an earlier row, so that filters need
/// not know of lags.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Lag {
    /// The column.
    pub source: Lagged,
    /// How many rows back, from 1 to [`MAX_ROWS`](Self::MAX_ROWS).
    pub rows: usize,
    /// What the input holds.
    pub part: LagPart,
}

impl Lag {
    /// The longest lag.
    pub const MAX_ROWS: usize = 1000;

    /// The `part` of the value that `source` had so many `rows` before.
    pub fn new(source: Lagged, rows: usize, part: LagPart) -> Self {
        Self { source, rows, part }
    }
}

impl Layout {
    /// Says that the last inputs are these lags, and so are not recorded.
    pub fn with_lags(mut self, lags: Vec<Lag>) -> Result<Self> {
        let recorded = self.inputs.len().checked_sub(lags.len());
        let is_valid = |lag: &Lag| {
            (1..=Lag::MAX_ROWS).contains(&lag.rows)
                && match lag.source {
                    Lagged::Input(input) => Some(input) < recorded,
                    Lagged::Observation(observation) => observation < self.observations.len(),
                }
        };
        if recorded.is_none() || !lags.iter().all(is_valid) {
            let rule = "a lag is an input that looks from 1 to 1000 rows back at a recorded input or an observation";
            return Err(ErrorKind::Malformed { rule }.into());
        }
        self.lags = lags;
        Ok(self)
    }

    /// The inputs that data must supply. The rest of the [`inputs`](Self::inputs) are [`lags`](Self::lags).
    pub fn recorded_inputs(&self) -> &[String] {
        &self.inputs[..self.inputs.len() - self.lags.len()]
    }

    /// What each input after the recorded ones holds.
    pub fn lags(&self) -> &[Lag] {
        &self.lags
    }

    /// Whether earlier observations steer the model, so that forecasts past one row must be simulated.
    pub fn has_feedback(&self) -> bool {
        (self.lags.iter()).any(|lag| matches!(lag.source, Lagged::Observation(_)))
    }
}
