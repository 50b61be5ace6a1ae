#![doc = include_str!("../README.md")]

mod batch;
mod belief;
pub mod builder;
mod error;
mod estimate;
mod evaluator;
mod filter;
mod gaussian;
mod law;
mod layout;
mod likelihood;
mod linear_step;
mod model;
mod row;
mod semidefinite;
mod series;
mod slopes;
mod timeline;

pub use batch::{Arguments, States, Values};
pub use belief::{Belief, StateFunction, check_probability};
pub use builder::ModelBuilder;
pub use error::{Error, ErrorKind, Result};
pub use estimate::{Estimate, Warning};
pub use evaluator::Evaluator;
pub use filter::{Filter, Smoother};
pub use gaussian::Gaussian;
pub use law::{Distribution, Generator, Law};
pub use layout::{Dependence, Entry, EntryId, Form, Layout, Stage};
pub use likelihood::{Faults, Likelihood};
pub use linear_step::LinearStep;
pub use model::{Context, Differentiable, Model};
pub use numerics::{Scalar, Taylor};
pub use row::Row;
pub use semidefinite::factor_semidefinite;
pub use series::Series;
pub use timeline::Timeline;
