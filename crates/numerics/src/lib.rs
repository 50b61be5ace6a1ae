//! Vectorised elementary functions, quadrature and truncated Taylor arithmetic.
