#![doc = include_str!("../README.md")]

mod basis;
mod bounds;
mod families;
mod quadrature;
mod recurrence;
mod series;

pub use basis::{Basis, Field};
pub use bounds::{CHARLIER, ln_tail_sum, tail_sum, terms_for, truncation_bound};
pub use families::{
    HermiteFunctions, NormalisedPhysicists, NormalisedProbabilists, Physicists, Probabilists,
};
pub use quadrature::{GaussHermite, RuleSizeError};
pub use series::Series;
