//! The densities that an update multiplies.

pub(super) mod integrand;
pub(super) mod prior;
