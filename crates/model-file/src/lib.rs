//! Reads, checks and evaluates state-space models written in TOML.
