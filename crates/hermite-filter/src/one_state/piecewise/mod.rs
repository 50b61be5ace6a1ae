//! Beliefs as piecewise Chebyshev polynomials of the log-density, which suit any model.
//!
//! The density is over *labels*. After a transition with noise, a label is the state's coordinate on an axis.
//! A transition without noise keeps the labels and changes only their positions, so folds and flat stretches
//! need no special care.

pub(crate) mod backward;
pub(crate) mod breakpoints;
pub(crate) mod chebyshev;
pub(crate) mod convolution;
pub(crate) mod critical_points;
pub(crate) mod density;
pub(crate) mod fit;
pub(crate) mod integral;
pub(crate) mod predict;
pub(crate) mod quadrature;
pub(crate) mod queries;
pub(crate) mod sketch;
pub(crate) mod sum;
pub(crate) mod trimming;
pub(crate) mod update;
