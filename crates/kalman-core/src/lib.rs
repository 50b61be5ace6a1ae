#![doc = include_str!("../README.md")]
#![no_std]

pub mod covariance;
pub mod dense;
pub mod diffuse;
mod error;
pub mod exact;
pub mod fixed;
mod reading;
mod real;
mod semidefinite;
pub mod sqrt;
pub mod ud;

pub use error::Error;
pub use nalgebra;
pub use reading::{Innovation, Reading};
pub use real::Real;
pub use semidefinite::factor_semidefinite;
