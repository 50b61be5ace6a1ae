//! Small-noise asymptotic expansion filters of any order.
