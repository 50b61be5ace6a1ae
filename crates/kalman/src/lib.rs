#![doc = include_str!("../README.md")]

pub mod matrix;
mod model;
mod sqrt;
pub mod tracking;

pub use kalman_core::{self as core, fixed};
pub use model::{
    CubatureFilter, ExtendedFilter, GaussHermiteFilter, GaussianFilter, GaussianSmoother,
    KalmanFilter, UnscentedFilter, rule,
};
pub use nalgebra;
pub use sqrt::Innovation;
pub use state_space::{self, Filter, Smoother};
