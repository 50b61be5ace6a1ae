#![doc = include_str!("../README.md")]
#![no_std]

pub mod covariance;
pub mod dense;
pub mod diffuse;
mod error;
pub mod exact;
mod reading;
mod real;
mod semidefinite;
pub mod sqrt;

pub use error::Error;
pub use reading::{Innovation, Reading};
pub use real::Real;
pub use semidefinite::factor_semidefinite;
