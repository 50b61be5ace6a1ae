//! What can go wrong.

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a system could not be compiled, or a solution not carried.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// A point or a vector has the wrong length.
    #[error("wrong size for {quantity}: expected {expected}, found {found}")]
    SizeMismatch {
        quantity: &'static str,
        expected: usize,
        found: usize,
    },
    /// A number is infinite or undefined, or leaves the range of floating point.
    #[error("{quantity} is not finite")]
    NotFinite { quantity: &'static str },
    /// An option of a method is outside its range.
    #[error("{option} must be positive and finite")]
    BadOption { option: &'static str },
    /// The path meets the singular locus.
    #[error("the segment meets the singular locus at {fraction} of its length")]
    Singular { fraction: f64 },
    /// A method spent its budget of terms or steps.
    #[error("{method} did not converge")]
    NoConvergence { method: &'static str },
}

#[inline]
pub(crate) fn check_size(quantity: &'static str, expected: usize, found: usize) -> Result<()> {
    (expected == found)
        .then_some(())
        .ok_or(Error::SizeMismatch {
            quantity,
            expected,
            found,
        })
}

pub(crate) fn check_finite<'a>(
    quantity: &'static str,
    values: impl IntoIterator<Item = &'a f64>,
) -> Result<()> {
    values
        .into_iter()
        .all(|value| value.is_finite())
        .then_some(())
        .ok_or(Error::NotFinite { quantity })
}
