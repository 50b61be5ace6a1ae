//! A model at one row, evaluated at batches of states: its transition kernel and its likelihood.

pub(crate) mod coefficients;
pub(crate) mod features;
pub(crate) mod frame;
pub(crate) mod gaussian_transition;
pub(crate) mod kernel;
pub(crate) mod likelihood;
pub(crate) mod regimes;
pub(crate) mod resolution;
pub(crate) mod row;
pub(crate) mod structure;
