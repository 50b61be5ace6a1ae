//! The times of the rows that a forecast adds.

use std::collections::BTreeMap;

use state_space::{ErrorKind, Layout};

use crate::table::{Calendar, CalendarEvidence, Clock, Record, Time};

/// Past so many distinct spacings, near ones are counted together, so that memory stays bounded.
const MOST_SPACINGS: usize = 1 << 16;

/// What the data say of where a forecast starts and how it steps.
#[derive(Clone, Default)]
pub(crate) struct Horizon {
    last_time: Option<Time>,
    unobserved_rows: usize,
    /// How often each positive spacing occurs, by its bits, which sort as the numbers do.
    spacings: BTreeMap<u64, usize>,
    dropped_bits: u32,
    dates: CalendarEvidence,
}

/// The rows to add.
pub(crate) struct Schedule {
    pub rows: usize,
    start: Option<Time>,
    step: f64,
    /// What takes the place of `step`, for dates that keep to a calendar.
    calendar: Option<Calendar>,
}

impl Schedule {
    /// The time of a row, counted from 1, if the table has times.
    pub(crate) fn time(&self, clock: &Clock, ahead: usize) -> Result<Option<Time>, ErrorKind> {
        let time = match (self.start, self.calendar) {
            (None, _) => return Ok(None),
            (Some(Time::Date(date)), Some(calendar)) => calendar.after(date, ahead).map(Time::Date),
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
    /// Takes a row of the data, and its time since the row before.
    pub(crate) fn note(&mut self, record: &Record<'_>, dt: f64) {
        if let Some(Time::Date(date)) = record.time {
            self.dates.note(date);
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

    /// The rows that reach `rows` past the data, `step` apart or else as the data are.
    pub(crate) fn schedule(
        &self,
        rows: usize,
        step: Option<f64>,
        layout: &Layout,
        clock: &Clock,
    ) -> Schedule {
        // Only the table can give a forecast its inputs, so there its last empty rows are the forecast.
        let given = match layout.recorded_inputs() {
            [] => 0,
            _ => self.unobserved_rows,
        };
        let spacing = self.median_spacing();
        let calendar = |spacing: f64| match clock.whole_months(spacing) {
            Some(months) => self.dates.monthly(months),
            None => self.dates.weekly(clock.seconds(spacing)),
        };
        Schedule {
            rows: rows.saturating_sub(given),
            start: self.last_time,
            step: step.or(spacing).unwrap_or(1.0),
            calendar: spacing.filter(|_| step.is_none()).and_then(calendar),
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
