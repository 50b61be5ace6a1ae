//! Nonlinear diffusions, by the method of lines.
//!
//! A [plan] chooses the domain and the spacing of a [mesh], on which the [generator] is a band matrix. Its
//! [exponential] solves the Fokker–Planck equation [forward] for a density, and Kolmogorov's [backward]
//! equation for a likelihood. The [solver] does each on two meshes, whose gap is the error.

pub(crate) mod backward;
pub(crate) mod characteristic;
pub(crate) mod domain;
pub(crate) mod exponential;
pub(crate) mod forward;
pub(crate) mod generator;
pub(crate) mod measure;
pub(crate) mod mesh;
pub(crate) mod plan;
pub(crate) mod solution;
pub(crate) mod solver;
pub(crate) mod spacing;
pub(crate) mod subintervals;
