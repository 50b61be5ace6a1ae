//! Tests of the public interface.

mod fixed;
mod grid;
mod imports;
mod one_state;
