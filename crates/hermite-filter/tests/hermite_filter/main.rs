//! Tests of the public interface.

mod fixed;
mod grid;
mod imports;
mod noiseless;
mod one_state;
