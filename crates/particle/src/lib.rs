//! Particle filters and smoothers with calibrated Monte Carlo errors.
