//! The kernels and the fixed-size filters, against the textbook's formulas.

mod fixed;
mod kernels;
