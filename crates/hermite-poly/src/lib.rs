//! Hermite polynomials and functions, series algebra and Gauss-Hermite rules.
