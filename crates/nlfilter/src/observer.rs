//! Warnings, progress and cancellation during long work.

use std::fmt::Display;

use crate::{Error, Result};

/// Hears of warnings and progress as they happen. `()` ignores them.
pub trait Observer: Sync {
    /// A reason to trust a result less, with the first place that it affects.
    fn warning(&self, message: &dyn Display) {
        let _ = message;
    }

    /// One series of many has failed, and the others go on.
    fn series_failed(&self, error: &Error) {
        let _ = error;
    }

    /// The share of the work that is done, if it is known, and a few words on what is under way.
    fn progress(&self, share: Option<f64>, status: &dyn Display) {
        let _ = (share, status);
    }

    /// Whether the work should stop, and fail with [`Error::Cancelled`]. This is asked between rows,
    /// on any thread, so it must be quick.
    fn is_cancelled(&self) -> bool {
        false
    }
}

impl dyn Observer + '_ {
    /// Fails if the work has been cancelled.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        match self.is_cancelled() {
            true => Err(Error::Cancelled),
            false => Ok(()),
        }
    }
}

/// Hears nothing, but can still be cancelled.
pub(crate) struct Muted<'a>(pub &'a dyn Observer);

impl Observer for Muted<'_> {
    fn is_cancelled(&self) -> bool {
        self.0.is_cancelled()
    }
}

impl Observer for () {}
