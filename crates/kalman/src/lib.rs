//! Kalman, extended, unscented, cubature and Gauss-Hermite filters and smoothers.
