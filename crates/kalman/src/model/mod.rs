//! Gaussian filters and smoothers over any [`Model`](state_space::Model).

mod diffusion;
mod engine;
mod filter;
mod likelihood;
mod moment_equations;
mod part;
mod points;
pub mod rule;
mod smoother;
mod stage;

pub use filter::GaussianFilter;
pub use rule::{CubatureFilter, ExtendedFilter, GaussHermiteFilter, KalmanFilter, UnscentedFilter};
pub use smoother::GaussianSmoother;
