//! The rows that a forecast adds.

use std::collections::BTreeMap;

use state_space::Layout;

use super::RunOptions;
use crate::table::{Record, Time};

/// Past so many distinct spacings, near ones are counted together, so that memory stays bounded.
const MOST_SPACINGS: usize = 1 << 16;

/// What the data say of where a forecast starts and how it steps.
#[derive(Default)]
pub(super) struct Horizon {
    last_time: Option<Time>,
    unobserved_rows: usize,
    /// How often each positive spacing occurs, by its bits, which sort as the numbers do.
    spacings: BTreeMap<u64, usize>,
    dropped_bits: u32,
}

impl Horizon {
    pub fn note(&mut self, record: &Record<'_>, dt: f64) {
        self.last_time = record.time;
        let is_observed = record.observations.iter().any(Option::is_some);
        self.unobserved_rows = if is_observed {
            0
        } else {
            self.unobserved_rows + 1
        };
        if dt > 0.0 {
            *(self.spacings.entry(dt.to_bits() >> self.dropped_bits)).or_default() += 1;
        }
        if self.spacings.len() > MOST_SPACINGS {
            self.dropped_bits += 4;
            for (key, count) in std::mem::take(&mut self.spacings) {
                *self.spacings.entry(key >> 4).or_default() += count;
            }
        }
    }

    /// The number of rows to add, the time before the first, and their spacing.
    pub fn rows_to_add(&self, options: &RunOptions, layout: &Layout) -> (usize, Option<Time>, f64) {
        // Only the table can give a forecast its inputs, so there its last empty rows are the forecast.
        let given = match layout.inputs() {
            [] => 0,
            _ => self.unobserved_rows,
        };
        let count = options.forecast.unwrap_or(0).saturating_sub(given);
        let step = options.forecast_step.or_else(|| self.median_spacing());
        (count, self.last_time, step.unwrap_or(1.0))
    }

    fn median_spacing(&self) -> Option<f64> {
        let total: usize = self.spacings.values().sum();
        let at_rank = |rank: usize| {
            let mut passed = 0;
            let (key, _) = self.spacings.iter().find(|(_, count)| {
                passed += **count;
                passed > rank
            })?;
            Some(f64::from_bits(key << self.dropped_bits))
        };
        Some(at_rank(total.checked_sub(1)? / 2)?.midpoint(at_rank(total / 2)?))
    }
}
