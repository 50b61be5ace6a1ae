//! Left Gröbner bases.

mod buchberger;
mod element;
mod polynomial_basis;
mod rational_basis;

pub(crate) use buchberger::Buchberger;
pub(crate) use element::{Element, Order, weight};
pub use polynomial_basis::GroebnerBasis;
pub use rational_basis::RationalBasis;

/// The component that holds an ideal.
pub(crate) const IDEAL: u16 = 1;
/// A component below all others. No basis reaches it, so a 1 put there records the factor by which
/// a division has scaled its dividend.
const SCALE: u16 = 0;
