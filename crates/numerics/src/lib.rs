//! Vectorised elementary functions, quadrature and truncated Taylor arithmetic.

mod scalar;
mod taylor;

pub use scalar::Scalar;
pub use taylor::{Monomials, Taylor, TaylorSizeError, TaylorSpace};
