//! Bayesian filtering for nonlinear systems, with its error beside each estimate.
