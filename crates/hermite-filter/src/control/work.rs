//! A count of work, which stands in for time so that a limit on it gives the same result on every machine.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use state_space::{ErrorKind, Result};

/// The work done so far, in roughly nanoseconds, and its limit. Threads may share it.
#[derive(Debug)]
pub(crate) struct WorkMeter {
    spent: AtomicU64,
    limit: u64,
}

impl Default for WorkMeter {
    fn default() -> Self {
        Self {
            spent: AtomicU64::new(0),
            limit: u64::MAX,
        }
    }
}

impl Clone for WorkMeter {
    fn clone(&self) -> Self {
        Self {
            spent: AtomicU64::new(self.spent()),
            limit: self.limit,
        }
    }
}

impl WorkMeter {
    pub(crate) fn spent(&self) -> u64 {
        self.spent.load(Relaxed)
    }

    pub(crate) fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
    }

    /// Counts some work, and fails if the total has passed the limit.
    pub(crate) fn charge(&self, work: usize) -> Result<()> {
        let needed = self
            .spent
            .fetch_add(work as u64, Relaxed)
            .saturating_add(work as u64);
        if needed <= self.limit {
            return Ok(());
        }
        let (quantity, needed, limit) = ("the work", needed as usize, self.limit as usize);
        Err(ErrorKind::TooLarge {
            quantity,
            needed,
            limit,
        }
        .into())
    }
}
