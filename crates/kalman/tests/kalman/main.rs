//! Tests of the public interface.

mod allocation;
mod bad_input;
mod bucy;
mod diffusions;
mod exact;
mod linear;
mod nonlinear;
mod support;
