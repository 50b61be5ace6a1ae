#![doc = include_str!("../README.md")]

mod algebra;
mod edgeworth;
mod expander;
mod fixed;
mod moving;

pub use edgeworth::Edgeworth;
pub use fixed::{FixedAsymptoticFilter, SquaredErrors, Trials, damp};
pub use moving::AsymptoticFilter;

use numerics::OdeError;
use state_space::{Error, ErrorKind};

/// The order of both filters, unless another is chosen.
pub const DEFAULT_ORDER: usize = 2;

/// Corrections past this share of an sd, or of a variance, mean that a series has failed.
const LARGEST_CORRECTION: f64 = 0.5;

const TOO_STIFF: ErrorKind = ErrorKind::NoConvergence {
    procedure: "the stiff or very long diffusion between these rows",
};

/// Why a diffusion's equations have no solution, given the `fault` that the model last reported.
fn diffusion_error(error: OdeError, fault: Option<Error>) -> Error {
    match error {
        OdeError::Stalled { .. } => fault.unwrap_or_else(|| ErrorKind::Explodes.into()),
        _ => TOO_STIFF.into(),
    }
}
