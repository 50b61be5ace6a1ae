//! Tests of the public interface.

mod builder;
mod gaussian;
mod linear_step;
mod law;
mod likelihood;
