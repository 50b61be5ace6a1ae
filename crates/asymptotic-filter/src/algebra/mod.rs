//! The algebra of a step, done once on symbols and kept as a list of multiplications.
//!
//! Which coefficients meet which depends on the order and on the model's layout, never on the data.
//! Working that out once drops every term that is zero or unused, and leaves a step nothing to do but
//! arithmetic.

mod graded;
mod program;
mod shape;
mod steps;

pub(crate) use shape::Shape;
pub(crate) use steps::{MoveProgram, Source, UpdateProgram};
