//! The online stage: from a belief and a row to the next belief.

mod anchors;
mod carrier;
mod conditioning;
mod gauge;
mod lattice;
mod loadings;
mod paper;

pub(crate) use anchors::Anchors;
pub(crate) use conditioning::{Conditioning, Request};
pub(crate) use paper::FixedAnchors;

/// How the rows so far were answered. Linear Gaussian steps, and the first row of a series, which
/// takes one quadrature, count only in `rows` and `quadratures`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// All steps.
    pub rows: usize,
    /// Rows whose answer the Pfaffian system carried from an anchor.
    pub carried: usize,
    /// Rows for which an anchor had to be made first.
    pub new_anchors: usize,
    /// Rows that fell back to quadrature at their own point.
    pub fallbacks: usize,
    /// Every quadrature: those of first rows and fallbacks, and one for each anchor that was tried. Plain
    /// integration would take one a row.
    pub quadratures: usize,
}
