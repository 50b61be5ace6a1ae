//! The options of a filter.

use sde_sim::Stepping;
use state_space::{ErrorKind, Result};

use crate::Resampling;

/// The most numbers that a filter, or a smoother's history, may hold: 4 GiB.
const MAX_NUMBERS: usize = 1 << 29;

/// Where new particles come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proposal {
    /// From the transition. A row with an exact linear observation, which no such draw can meet, is
    /// drawn as in `Guided`.
    #[default]
    Bootstrap,
    /// From the transition, with its Gaussian noise drawn in the light of the row's observations:
    /// exactly for linear Gaussian ones, and by a Laplace approximation for the rest.
    Guided,
    /// As `Guided`, from parents resampled by how well they predict the row.
    Auxiliary,
    /// Parents and all their noise are drawn from the Laplace approximation of the row. It suits sharp sensors
    /// of any law, and diffusions. A row that has no such approximation is drawn as in `Guided`.
    Twisted,
    /// Each particle carries a Kalman filter for the [states](crate::ParticleFilter::linear_states) that are
    /// linear and Gaussian given the others, and given the scales of Student's laws. With none, as `Guided`.
    RaoBlackwellised,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) count: usize,
    pub(crate) seed: u64,
    pub(crate) proposal: Proposal,
    pub(crate) resampling: Resampling,
    pub(crate) threshold: f64,
    pub(crate) stepping: Option<Stepping>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            count: 10_000,
            seed: 0,
            proposal: Proposal::default(),
            resampling: Resampling::default(),
            threshold: 0.5,
            stepping: None,
        }
    }
}

impl Settings {
    /// By default a diffusion's bias stays a small part of the Monte Carlo error.
    pub(crate) fn stepping(&self) -> Stepping {
        let tolerance = (0.25 / (self.count as f64).sqrt()).min(0.01);
        self.stepping
            .unwrap_or(Stepping::default().with_tolerance(tolerance))
    }

    pub(crate) fn check(&self, states: usize) -> Result<()> {
        let bad = |option, expected, value| {
            Err(ErrorKind::BadOption {
                option,
                expected,
                value,
            }
            .into())
        };
        if self.count == 0 {
            return bad("the number of particles", "at least 1", 0.0);
        }
        if !(0.0..=1.0).contains(&self.threshold) {
            return bad(
                "the resampling threshold",
                "between 0 and 1",
                self.threshold,
            );
        }
        check_room(
            "the numbers held for the particles",
            self.count,
            4 * states + 12,
        )
    }
}

pub(crate) fn check_room(quantity: &'static str, count: usize, each: usize) -> Result<()> {
    match count.saturating_mul(each) {
        needed if needed > MAX_NUMBERS => Err(ErrorKind::TooLarge {
            quantity,
            needed,
            limit: MAX_NUMBERS,
        }
        .into()),
        _ => Ok(()),
    }
}

/// Labels that keep the random streams of one row apart.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Select,
    LookAhead,
    Move,
    Backward,
}
