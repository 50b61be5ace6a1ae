#![doc = include_str!("../README.md")]

mod adaptive;
mod backward;
mod belief;
mod cloud;
mod ensemble;
mod filter;
mod genealogy;
mod guide;
mod health;
mod heavy_tails;
mod laplace;
mod marginal;
mod mover;
mod particles;
mod population;
mod resampling;
mod series;
mod settings;
mod smoother;
mod sums;
mod twist;

pub use adaptive::AdaptiveFilter;
pub use cloud::Cloud;
pub use ensemble::EnsembleFilter;
pub use filter::ParticleFilter;
pub use laplace::LaplaceFilter;
pub use particles::Particles;
pub use rand;
pub use rand_distr;
pub use resampling::Resampling;
pub use sde_sim::{Scheme, Stepping};
pub use series::SeriesLikelihood;
pub use settings::Proposal;
pub use smoother::ParticleSmoother;
pub use state_space;
