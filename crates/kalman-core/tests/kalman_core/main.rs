//! The kernels against the textbook's formulas.

mod kernels;
