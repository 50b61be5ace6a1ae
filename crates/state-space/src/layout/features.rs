//! The kinds of entry that a filter must opt in to.

use std::ops::BitOr;

use super::{Entry, Form, Layout, Stage};
use crate::{ErrorKind, Result};

/// A set of things in a model that not every filter understands.
///
/// [`Layout::check_row`] refuses them all, so a filter that has not heard of one cannot misread it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Features(u32);

impl Features {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// An observation has a beta, Weibull, beta-binomial or compound law, or its own log-density.
    pub const GENERAL_SENSORS: Self = Self(1);
    /// A continuous state has a beta, Weibull or compound law.
    pub const GENERAL_STATE_LAWS: Self = Self(2);
    /// A state has a discrete law.
    pub const DISCRETE_STATES: Self = Self(4);
    /// A state has a [diffuse](Form::Diffuse) start.
    pub const DIFFUSE_START: Self = Self(8);
    /// Everything, for code that only checks or passes on rows.
    pub const ALL: Self = Self(u32::MAX);

    /// Both sets together, as `|` gives.
    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether this set holds all of `other`.
    #[inline]
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// The feature that an entry has, and what a method that lacks it needs.
    pub(super) fn of(stage: Stage, entry: &Entry) -> (Self, &'static str) {
        match (entry.form(), stage == Stage::Observation) {
            (Form::Diffuse, _) => (
                Self::DIFFUSE_START,
                "a start with a proper law, such as a wide normal one",
            ),
            (Form::Draw(law), false) if law.is_discrete() => (
                Self::DISCRETE_STATES,
                "continuous states, not regimes or counts",
            ),
            (Form::Draw(law), false) if law.is_general() => {
                (Self::GENERAL_STATE_LAWS, "a simpler law for the state")
            }
            (Form::Draw(law), true) if law.is_general() => (
                Self::GENERAL_SENSORS,
                "a simpler law for the observation, with no censoring",
            ),
            _ => (Self::NONE, ""),
        }
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.union(other)
    }
}

impl Layout {
    /// What the model has that a filter must opt in to.
    pub fn features(&self) -> Features {
        self.features
    }

    /// Refuses a model with a feature that is not `accepted`, naming the first entry that has one.
    #[inline]
    pub fn check_features(&self, accepted: Features) -> Result<()> {
        if accepted.contains(self.features) {
            return Ok(());
        }
        for (id, entry) in Stage::ALL
            .into_iter()
            .flat_map(|stage| self.entries_with_ids(stage))
        {
            let (feature, requirement) = Features::of(id.stage, entry);
            if !accepted.contains(feature) {
                return Err(self.error_in(id, ErrorKind::Unsupported { requirement }));
            }
        }
        Ok(())
    }
}
