#![doc = include_str!("../README.md")]

mod batch;
mod belief;
pub mod builder;
mod error;
mod estimate;
mod evaluator;
mod filter;
mod law;
mod layout;
mod model;
mod row;
mod series;
mod timeline;

pub use batch::{Arguments, States, Values};
pub use belief::{Belief, StateFunction};
pub use builder::ModelBuilder;
pub use error::{Error, ErrorKind, Result};
pub use estimate::{Estimate, Warning};
pub use evaluator::Evaluator;
pub use filter::{Filter, Smoother};
pub use law::Law;
pub use layout::{Dependence, Entry, EntryId, Form, Layout, Stage};
pub use model::{Context, Differentiable, Model};
pub use numerics::{Scalar, Taylor};
pub use row::Row;
pub use series::Series;
pub use timeline::Timeline;
