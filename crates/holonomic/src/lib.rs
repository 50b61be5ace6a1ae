#![doc = include_str!("../README.md")]

mod budget;
mod error;
mod groebner;
mod hermite;
mod hyperexponential;
mod ideal;
mod macros;
mod monomial;
mod operator;
mod pfaffian;
mod polynomial;
mod print;
mod rational_function;
mod variables;

pub use budget::Budget;
pub use error::{Error, Result};
pub use formula::Rational;
pub use groebner::{GroebnerBasis, RationalBasis};
pub use hermite::{BasisIntegral, MAX_REDUCED_RANK, Reduction};
pub use hyperexponential::Hyperexponential;
pub use ideal::Ideal;
pub use monomial::{MAX_VARIABLES, Monomial};
pub use operator::Operator;
pub use pfaffian::PfaffianSystem;
pub use polynomial::Polynomial;
pub use rational_function::RationalFunction;
pub use variables::{MAX_DEGREE, Variables};
