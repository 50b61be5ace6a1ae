#![doc = include_str!("../README.md")]

pub mod matrix;
mod model;
mod root;

pub use model::{
    CubatureFilter, ExtendedFilter, GaussHermiteFilter, GaussianFilter, GaussianSmoother,
    KalmanFilter, UnscentedFilter, rule,
};
pub use nalgebra;
pub use root::Innovation;
pub use state_space::{self, Filter, Smoother};
