//! The holonomic gradient filter, against plain sums on a grid and values to 18 digits.

mod anchors;
mod file;
mod moments;
mod paper;
mod refusals;
mod support;
mod vectors;
