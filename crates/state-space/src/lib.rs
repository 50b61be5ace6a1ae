#![doc = include_str!("../README.md")]

mod batch;
mod belief;
pub mod builder;
mod enclosure;
mod error;
mod estimate;
mod evaluator;
mod filter;
pub mod functions;
mod gaussian;
mod law;
mod layout;
mod likelihood;
mod linear_step;
mod model;
mod paths;
mod row;
mod saved;
mod semidefinite;
mod series;
mod slopes;
mod stationary;
mod steadiness;
mod timeline;

pub use batch::{Arguments, States, Values};
pub use belief::{Belief, StateFunction, check_probability};
pub use builder::ModelBuilder;
pub use enclosure::{Bounds, Enclosure};
pub use error::{Error, ErrorKind, Result};
pub use estimate::{Estimate, Warning};
pub use evaluator::Evaluator;
pub use filter::{Filter, Smoother};
pub use gaussian::Gaussian;
pub use law::{Compound, Corner, Distribution, Generator, Law, Shape, Support, Tails};
pub use layout::{
    Dependence, Domain, Entry, EntryId, Features, Form, Lag, LagPart, Lagged, Layout, Stage,
};
pub use likelihood::{Faults, Likelihood};
pub use linear_step::LinearStep;
pub use model::{Context, Differentiable, Model};
pub use nalgebra;
pub use numerics::{Scalar, Taylor};
pub use paths::Paths;
pub use row::{Censoring, Row};
pub use saved::{SavedBelief, StateLaw, Warp};
pub use semidefinite::factor_semidefinite;
pub use series::Series;
pub use timeline::Timeline;
