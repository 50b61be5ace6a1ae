#![doc = include_str!("../README.md")]

mod algebra;
mod certificate;
mod filter;
mod model;

pub use algebra::{Decision, EstimationAlgebra, LieAlgebra, Verdict, vector_field};
pub use certificate::{Certificate, Rejection};
pub use filter::FiniteFilter;
pub use holonomic;
pub use model::{Diffusion, DiffusionBuilder};
pub use state_space::{self, Filter};
