//! The exact filter and smoother for two and three states.
//!
//! A prediction is a [`field`]: weighted nodes, moved by the transition's map and spread on cells with a
//! kernel that separates by axis. A [`survey`] finds where that density times the likelihood has its
//! mass, and [`nodes`] are laid there for the moments and for the next row. Two such filters of
//! different precision run side by side as [`twins`]. Their gap is the error, and rows are replayed with
//! more effort when it passes the tolerance.

mod belief;
mod drift;
mod expectation;
mod field;
mod filter;
mod image;
mod integrand;
mod kernel;
mod kinks;
mod leap;
mod marginal;
mod motion;
mod nodes;
mod plan;
mod posterior;
mod precision;
mod prior;
mod profile;
mod reading;
mod rescue;
mod shape;
mod smoother;
mod space;
mod splitting;
mod sums;
mod support;
mod survey;
mod threads;
mod transfer;
mod twins;
mod warp;
mod warped;

pub(crate) use filter::GridFilter;
pub(crate) use smoother::GridSmoother;
pub(crate) use support::slowness;
