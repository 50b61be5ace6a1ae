#![doc = include_str!("../README.md")]

mod adaptive;
mod control;
mod engine;
mod features;
pub mod fixed;
mod grid;
mod noiseless;
mod ode;
mod one_state;
mod paths;
mod roots;

pub use adaptive::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};
pub use state_space;
