#![doc = include_str!("../README.md")]

pub mod normal;
mod ode;
pub mod polynomial;
mod quadrature;
mod root;
mod scalar;
pub mod simd;
mod taylor;

pub use ode::{DormandPrince, OdeError};
pub use quadrature::{GaussLegendre, Integral, Integrator, QuadratureError};
pub use root::{RootError, find_root};
pub use scalar::Scalar;
pub use taylor::{Monomials, Taylor, TaylorSizeError, TaylorSpace};
