#![doc = include_str!("../README.md")]

mod error;
mod macros;
mod monomial;
mod operator;
mod polynomial;
mod print;
mod rational_function;
mod variables;

pub use error::{Error, Result};
pub use formula::Rational;
pub use monomial::{MAX_VARIABLES, Monomial};
pub use operator::Operator;
pub use polynomial::Polynomial;
pub use rational_function::RationalFunction;
pub use variables::{MAX_DEGREE, Variables};
