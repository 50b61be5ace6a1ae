//! Tests of the public interface.

mod accuracy;
mod beliefs;
mod degenerate;
mod failures;
mod reference;
mod resampling;
