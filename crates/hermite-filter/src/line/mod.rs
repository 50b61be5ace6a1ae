//! The adaptive filter for one state.
//!
//! A belief is a [lattice](lattice) where the model is smooth, and a [table](table) anywhere else.
//! Both carry an envelope of their error, which an unlikely observation magnifies just as it does the
//! error itself. The [engine](engine) picks the form for each row, and the [filter](filter) replays
//! recent rows with deeper tails whenever the envelope grows too large.

mod belief;
mod diffusion;
mod effort;
mod engine;
mod filter;
mod history;
mod kernel;
mod lattice;
mod level;
mod row_model;
mod sensor;
mod smoother;
mod table;

pub(crate) use filter::LineFilter;
