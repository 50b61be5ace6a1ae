#![doc = include_str!("../README.md")]

mod backward;
mod belief;
mod cloud;
mod filter;
mod genealogy;
mod guide;
mod heavy_tails;
mod mover;
mod resampling;
mod settings;
mod smoother;
mod sums;

pub use cloud::Cloud;
pub use filter::ParticleFilter;
pub use resampling::Resampling;
pub use sde_sim::{Scheme, Stepping};
pub use settings::Proposal;
pub use smoother::ParticleSmoother;
