#![doc = include_str!("../README.md")]

mod filter;
mod integrand;
mod model;
mod offline;
mod online;
mod plan;
mod quadrature;

pub use filter::HolonomicFilter;
pub use formula;
pub use holonomic::Budget;
pub use model::SymbolicModel;
pub use offline::{
    CompiledModel, Compiler, Derivation, FORMAT_VERSION, FileError, QuasiMgf, Route,
};
pub use online::Counts;
pub use pfaffian_ode::Method;
pub use state_space::{self, Filter};
