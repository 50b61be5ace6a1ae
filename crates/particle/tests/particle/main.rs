//! Tests of the public interface.

mod accuracy;
mod adaptive;
mod approximations;
mod beliefs;
mod custom;
mod degenerate;
mod failures;
mod proposals;
mod reference;
mod resampling;
