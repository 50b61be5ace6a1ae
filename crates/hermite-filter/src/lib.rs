//! The exact nonlinear filter to a stated tolerance, by Hermite expansions.

pub mod fixed;
