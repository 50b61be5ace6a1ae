#![doc = include_str!("../README.md")]

mod analysis;
mod blocks;
mod check;
mod compile;
mod document;
mod error;
mod footprint;
mod function;
mod model;
mod parameter;
mod program;
mod read;
mod source;
mod stationary;
mod time_unit;
mod turns;

pub use blocks::Block;
pub use document::Variable;
pub use error::{Error, ErrorKind};
pub use function::Function;
pub use model::ModelFile;
pub use parameter::Parameter;
pub use source::Place;
pub use state_space;
pub use time_unit::TimeUnit;

/// The newest version of the format that this crate reads.
pub const FORMAT: u64 = 1;
/// The largest file, in bytes.
pub const MAX_BYTES: usize = 2 << 20;
/// The most states in a model, with those of components and lags.
pub const MAX_STATES: usize = 1000;
/// The most parameters in a model, and likewise inputs and observations.
pub const MAX_NAMES: usize = 10_000;
/// The most kinks and edges in one entry.
pub const MAX_SWITCHES: usize = 1000;
/// The most numbers, names and operations that definitions, `pick` and components may add to a model.
pub const MAX_EXPANSION: usize = 250_000;
/// The most states in one stationary start.
pub const MAX_STATIONARY: usize = 200;
/// The most combinations of the values of all regimes and their lags.
pub const MAX_REGIME_COMBINATIONS: usize = 1 << 16;
