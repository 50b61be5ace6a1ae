//! Tests of the public interface.

mod normal;
mod ode;
mod polynomial;
mod quadrature;
mod root;
mod simd;
mod taylor;
