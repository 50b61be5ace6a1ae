//! Tests of the public interface.

mod normal;
mod quadrature;
mod root;
mod simd;
mod taylor;
