#![doc = include_str!("../README.md")]

mod analysis;
mod check;
mod compile;
mod document;
mod error;
mod function;
mod model;
mod parameter;
mod program;
mod read;
mod source;
mod time_unit;
mod turns;

pub use document::Variable;
pub use error::{Error, ErrorKind};
pub use function::Function;
pub use model::ModelFile;
pub use parameter::Parameter;
pub use source::Place;
pub use time_unit::TimeUnit;

/// The newest version of the format that this crate reads.
pub const FORMAT: u64 = 1;
/// The largest file, in bytes.
pub const MAX_BYTES: usize = 2 << 20;
/// The most states in a model.
pub const MAX_STATES: usize = 1000;
/// The most parameters in a model, and likewise inputs and observations.
pub const MAX_NAMES: usize = 10_000;
/// The most kinks and edges in one entry.
pub const MAX_SWITCHES: usize = 1000;
