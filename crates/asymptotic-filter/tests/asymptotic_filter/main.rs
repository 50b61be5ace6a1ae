//! Tests of the public interface.

mod allocation;
mod bad_input;
mod beliefs;
mod convergence;
mod divergence;
mod experiment;
mod gaussian;
mod many_states;
mod series;
mod support;
