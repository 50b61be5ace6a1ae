#![doc = include_str!("../README.md")]

mod adaptive;
mod control;
pub mod fixed;
mod grid;
mod one_state;
mod roots;

pub use adaptive::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};
pub use state_space;
