#![doc = include_str!("../README.md")]

mod case;
mod curve;
mod family;
mod judge;
mod random;
mod reference;

pub use case::{Case, Entry, Record, Units};
pub use family::Family;
pub use judge::{Judgement, Verdict, judge};
pub use random::{RandomCase, kinds};
pub use reference::{Answer, Moments, Reference, Unresolved};
