//! Reproducible simulation of diffusions and state-space models.
