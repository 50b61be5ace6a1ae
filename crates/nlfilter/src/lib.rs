#![doc = include_str!("../README.md")]

mod error;
pub mod methods;
mod observer;
pub mod run;
pub mod table;

pub use error::{Error, Failure, Result};
pub use model_file::ModelFile;
pub use observer::Observer;
