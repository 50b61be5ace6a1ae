//! The exact filter and smoother for dynamics without noise: systems of ODEs, maps and static states.
//!
//! The whole path is then a function of the start, so the belief has only as many dimensions as the start
//! has uncertainty, however many states there are. The [`start`] is written as a function of standard normal
//! coordinates u, and every moment is an integral over u by the trapezoid rule, on a [`lattice`] whose nodes
//! carry their states along their [`paths`]. Nothing is interpolated from row to row: when the posterior
//! outgrows a lattice, the new nodes are run from the first row.
//!
//! A [`cascade`] of ever finer lattices covers the whole prior, so that a mode which fades and returns is
//! found again. The gap between its two finest is the error.

mod cascade;
mod filter;
mod interpolation;
mod lattice;
mod moments;
mod paths;
mod queries;
mod start;

pub(crate) use filter::NoiselessFilter;
pub(crate) use start::uncertain_starts;
