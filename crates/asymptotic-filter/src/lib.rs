#![doc = include_str!("../README.md")]

mod algebra;
mod edgeworth;
mod expander;
mod moving;

pub use edgeworth::Edgeworth;
pub use moving::AsymptoticFilter;

/// The order of both filters, unless another is chosen.
pub const DEFAULT_ORDER: usize = 2;
