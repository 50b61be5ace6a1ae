//! Tests of the public interface.

mod fixed;
mod grid;
mod line;
