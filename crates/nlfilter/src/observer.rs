//! How long work speaks while it runs.

use std::fmt::Display;

use crate::Error;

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
}

impl Observer for () {}
