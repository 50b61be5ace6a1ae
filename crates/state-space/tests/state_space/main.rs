//! Tests of the public interface.

mod builder;
mod gaussian;
mod law;
mod likelihood;
mod linear_step;
mod saved;
mod vocabulary;
