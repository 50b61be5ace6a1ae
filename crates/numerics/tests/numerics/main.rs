//! Tests of the public interface.

mod taylor;
