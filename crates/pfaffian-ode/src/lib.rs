#![doc = include_str!("../README.md")]

mod carry;
mod classical;
mod error;
mod monomials;
mod rows;
mod segment;
mod system;
mod taylor;

pub use carry::Method;
pub use error::{Error, Result};
pub use holonomic;
pub use num_complex::Complex64;
pub use rows::CompiledRows;
pub use system::CompiledSystem;
pub use taylor::{Step, TaylorStepper};
