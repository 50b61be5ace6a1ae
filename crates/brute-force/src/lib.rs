#![doc = include_str!("../README.md")]

mod case;
mod curve;
mod dense;
mod family;
mod figure;
mod flow;
mod judge;
mod problem;
mod product;
mod random;
mod reference;
mod solution;

pub use case::{Case, Entry, Record, Units};
pub use family::Family;
pub use figure::{Figure, PROBABILITIES, Quantity};
pub use judge::{Judgement, Promise, Verdict, judge, judge_forecasts};
pub use problem::Problem;
pub use random::{RandomProblem, kinds, numbers};
pub use solution::{Moments, Solution, SolvedRow, Unresolved};
