//! Tests of the public interface.

mod builder;
mod linear_step;
