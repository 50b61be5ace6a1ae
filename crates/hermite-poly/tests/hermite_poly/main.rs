//! Tests of the public interface.

mod quadrature;
