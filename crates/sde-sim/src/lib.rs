#![doc = include_str!("../README.md")]

mod diffusion;
mod loadings;
mod plan;
mod random;
mod sampler;
mod simulator;
mod transform;

pub use diffusion::{Brownian, Scheme, Stepping};
pub use loadings::Loadings;
pub use plan::Plan;
pub use random::{fill_normal, stream};
pub use sampler::Sampler;
pub use simulator::{Draw, Simulator};
pub use state_space;
