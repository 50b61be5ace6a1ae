#![doc = include_str!("../README.md")]

pub mod analyze;
mod by_series;
#[cfg(feature = "cli")]
pub mod cli;
pub mod compare;
pub mod compile;
mod draws;
mod error;
pub mod examples;
pub mod fit;
mod likelihood;
pub mod methods;
mod observer;
pub mod paths;
mod plot;
pub mod run;
pub mod sample;
pub mod simulate;
pub mod table;
mod text;

pub use by_series::BySeries;
pub use draws::Draws;
pub use error::{Error, Failure, Result};
pub use likelihood::Likelihood;
pub use model_file::ModelFile;
pub use observer::Observer;
pub use plot::PlotFormat;
