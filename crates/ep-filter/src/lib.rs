#![doc = include_str!("../README.md")]

mod belief;
mod chain;
mod dynamics;
mod expansion;
mod filter;
mod likelihood;
mod matrix;
mod paths;
mod report;
mod sensor;
mod site;
mod smoother;

pub use filter::EpFilter;
pub use likelihood::{SeriesLikelihood, WarmStart};
pub use smoother::EpSmoother;
pub use state_space;
