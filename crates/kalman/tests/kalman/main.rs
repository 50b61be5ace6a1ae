//! Tests of the public interface.

mod allocation;
mod bad_input;
mod beliefs;
mod bucy;
mod diffusions;
mod exact;
mod linear;
mod nonlinear;
mod structure;
mod support;
mod tracking;
