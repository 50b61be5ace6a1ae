//! The parts of a tracker, round the [fixed-size filters](crate::fixed).
//!
//! Each takes its steps as closures over a filter, so any motion and any sensor will do. A steady step
//! allocates nothing, and a failed one changes nothing.

mod fixed_lag;
mod imm;
mod replay;

pub use fixed_lag::FixedLagSmoother;
pub use imm::Imm;
pub use replay::{Replay, ReplayError};
