#![doc = include_str!("../README.md")]

mod belief;
mod error;
mod filter;
mod mixture;
mod moves;
mod saved;
mod smoother;
mod space;
mod summation;
mod switching;

pub use filter::DiscreteFilter;
pub use smoother::DiscreteSmoother;
pub use state_space;
