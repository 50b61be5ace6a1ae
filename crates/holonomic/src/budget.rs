//! Limits on a computation whose cost cannot be foreseen.

use std::time::{Duration, Instant};

use crate::{Error, Result};

/// The time and the memory that the algebra may use. The clock starts when the budget is made.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    start: Instant,
    time: Duration,
    bytes: usize,
}

impl Budget {
    /// The time of the default budget.
    pub const DEFAULT_TIME: Duration = Duration::from_secs(30);
    /// The memory of the default budget.
    pub const DEFAULT_BYTES: usize = 500_000_000;

    /// So much time for all steps together, and so much memory for the terms that one step holds.
    pub fn new(time: Duration, bytes: usize) -> Self {
        Self {
            start: Instant::now(),
            time,
            bytes,
        }
    }

    /// Fails, naming `step`, if the time is up or `bytes` is more than the memory allowed.
    pub fn check(&self, step: &'static str, bytes: usize) -> Result<()> {
        if bytes > self.bytes {
            return Err(Error::OutOfMemory {
                step,
                limit: self.bytes,
            });
        }
        if self.start.elapsed() >= self.time {
            return Err(Error::OutOfTime {
                step,
                limit: self.time,
            });
        }
        Ok(())
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(Self::DEFAULT_TIME, Self::DEFAULT_BYTES)
    }
}
