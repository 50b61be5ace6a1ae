#![doc = include_str!("../README.md")]

mod algebra;
mod edgeworth;
mod expander;
mod fixed;
mod flow;
mod moving;

pub use edgeworth::Edgeworth;
pub use fixed::{FixedAsymptoticFilter, SquaredErrors, Trials, damp};
pub use moving::AsymptoticFilter;
pub use state_space::{self, Filter};

/// The order of both filters, unless another is chosen.
pub const DEFAULT_ORDER: usize = 2;

/// Corrections past this share of an sd, or of a variance, mean that a series has failed.
const LARGEST_CORRECTION: f64 = 0.5;
