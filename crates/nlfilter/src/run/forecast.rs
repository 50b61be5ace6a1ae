//! The rows that a forecast adds.

use std::collections::BTreeMap;

use state_space::{ErrorKind, Layout};

use super::RunOptions;
use crate::table::{Clock, Record, Time};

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
    days_of_month_differ: bool,
    some_day_is_within_month: bool,
}

/// The rows to add.
pub(super) struct Schedule {
    pub rows: usize,
    start: Option<Time>,
    step: f64,
    /// The step in calendar months, for dates that keep to one day of the month.
    months: Option<usize>,
    keeps_to_month_ends: bool,
}

impl Schedule {
    /// The time of a row, counted from 1, if the table has times.
    pub(crate) fn time(&self, clock: &Clock, ahead: usize) -> Result<Option<Time>, ErrorKind> {
        let time = match (self.start, self.months) {
            (None, _) => return Ok(None),
            (Some(Time::Date(date)), Some(months)) => (date
                .after_months(months.saturating_mul(ahead), self.keeps_to_month_ends))
            .map(Time::Date),
            (Some(start), _) => clock.after(start, ahead as f64 * self.step),
        };
        time.map(Some).ok_or(ErrorKind::BadOption {
            option: "--forecast",
            expected: "short enough for its times to be written",
            value: self.rows as f64,
        })
    }
}

impl Horizon {
    pub(crate) fn note(&mut self, record: &Record<'_>, dt: f64) {
        if let Some(Time::Date(date)) = record.time {
            self.some_day_is_within_month |= !date.is_month_end();
            if let Some(Time::Date(last)) = self.last_time {
                self.days_of_month_differ |= date.day_of_month() != last.day_of_month();
            }
        }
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

    pub(crate) fn schedule(
        &self,
        options: &RunOptions,
        layout: &Layout,
        clock: &Clock,
    ) -> Schedule {
        // Only the table can give a forecast its inputs, so there its last empty rows are the forecast.
        let given = match layout.inputs() {
            [] => 0,
            _ => self.unobserved_rows,
        };
        let spacing = self.median_spacing();
        let is_monthly = options.forecast_step.is_none()
            && !(self.days_of_month_differ && self.some_day_is_within_month);
        Schedule {
            rows: options.forecast.unwrap_or(0).saturating_sub(given),
            start: self.last_time,
            step: options.forecast_step.or(spacing).unwrap_or(1.0),
            months: spacing
                .filter(|_| is_monthly)
                .and_then(|it| clock.whole_months(it)),
            keeps_to_month_ends: !self.some_day_is_within_month,
        }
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
