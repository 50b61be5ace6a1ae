//! The point-mass filter: a belief is masses on nodes, and a prediction is a sum of kernels over them.
//!
//! This is the fast representation, for densities that are smooth but for a few kinks. The trapezoid rule
//! converges geometrically on those. Its even and its odd nodes each give a rule of twice the spacing, and
//! the gap between the two, the *aliasing error*, is taken whole as the error, never extrapolated.

pub(crate) mod aliasing;
pub(crate) mod backward;
pub(crate) mod direct;
pub(crate) mod features;
pub(crate) mod gauss_transform;
pub(crate) mod grid;
pub(crate) mod kinks;
pub(crate) mod nodes;
pub(crate) mod queries;
pub(crate) mod resample;
pub(crate) mod source;
pub(crate) mod spacing;
pub(crate) mod stepper;
pub(crate) mod support;
pub(crate) mod update;
pub(crate) mod vectors;
