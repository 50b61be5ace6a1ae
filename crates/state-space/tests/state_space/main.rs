//! Tests of the public interface.

mod builder;
