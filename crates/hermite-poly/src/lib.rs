//! Hermite polynomials and functions, series algebra and Gauss-Hermite rules.

mod quadrature;

pub use quadrature::{GaussHermite, RuleSizeError};
