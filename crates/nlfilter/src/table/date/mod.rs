//! Dates and timestamps.

mod parse;

use jiff::civil::{self, DateTime};
use jiff::{SignedDuration, Span};

pub(super) use parse::DateFault;

/// The order of the parts of a date written in digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    /// `31/01/2024`
    DayFirst,
    /// `01/31/2024`
    MonthFirst,
    /// `24/01/31` or `20240131`
    YearFirst,
}

/// The smallest part of a date that is written.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Precision {
    Month,
    Day,
    Minute,
    /// Seconds, with so many decimals.
    Second(u8),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Zone {
    Unstated,
    Utc,
    MinutesEast(i16),
}

/// A moment, with enough of its spelling to write it back in the same style of ISO 8601.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Date {
    civil: DateTime,
    zone: Zone,
    precision: Precision,
    /// What stands between the day and the clock, or `None` for a clock alone.
    joiner: Option<u8>,
}

impl Date {
    pub(super) fn has_day(self) -> bool {
        self.joiner.is_some()
    }

    pub(crate) fn has_zone(self) -> bool {
        self.zone != Zone::Unstated
    }

    /// The time since the start of 1970, in UTC where the zone is stated.
    pub(crate) fn since_epoch(self) -> SignedDuration {
        let minutes_east = match self.zone {
            Zone::MinutesEast(minutes) => minutes.into(),
            Zone::Unstated | Zone::Utc => 0,
        };
        let epoch = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
        self.civil.duration_since(epoch) - SignedDuration::from_mins(minutes_east)
    }

    /// The moment so many seconds later, to the microsecond, if the calendar reaches that far.
    pub(crate) fn after(self, seconds: f64) -> Option<Self> {
        let span = SignedDuration::from_micros((seconds * 1e6).round() as i64);
        let civil = self.civil.checked_add(span).ok()?;
        let needed = match (civil.hour(), civil.minute(), civil.second()) {
            _ if civil.microsecond() != 0 => Precision::Second(6),
            _ if civil.millisecond() != 0 => Precision::Second(3),
            (0, 0, 0) if civil.day() == 1 => Precision::Month,
            (0, 0, 0) => Precision::Day,
            (_, _, 0) => Precision::Minute,
            _ => Precision::Second(0),
        };
        let is_finer = needed > self.precision;
        Some(Self {
            civil,
            precision: if is_finer { needed } else { self.precision },
            ..self
        })
    }

    /// The same day so many months later, or with `to_month_end`, that month's last.
    pub(crate) fn after_months(self, months: usize, to_month_end: bool) -> Option<Self> {
        let span = Span::new().try_months(i64::try_from(months).ok()?).ok()?;
        let civil = self.civil.checked_add(span).ok()?;
        let civil = if to_month_end {
            civil.last_of_month()
        } else {
            civil
        };
        Some(Self { civil, ..self })
    }

    pub(crate) fn is_month_end(self) -> bool {
        self.civil.day() == self.civil.days_in_month()
    }

    pub(crate) fn day_of_month(self) -> i8 {
        self.civil.day()
    }

    /// Appends the moment in ISO 8601.
    pub(super) fn write(self, out: &mut Vec<u8>) {
        let mut put = |mark: Option<u8>, value: i32, digits: u32| {
            out.extend(mark);
            let (start, mut rest) = (out.len(), value.unsigned_abs());
            out.extend_from_slice(&[b'0'; 9]);
            out.truncate(start + digits as usize);
            for digit in out[start..].iter_mut().rev() {
                (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
            }
        };
        let Self {
            civil, precision, ..
        } = self;
        if self.has_day() {
            put(None, civil.year().into(), 4);
            put(Some(b'-'), civil.month().into(), 2);
            if precision >= Precision::Day {
                put(Some(b'-'), civil.day().into(), 2);
            }
        }
        if precision >= Precision::Minute {
            put(self.joiner, civil.hour().into(), 2);
            put(Some(b':'), civil.minute().into(), 2);
        }
        if let Precision::Second(decimals) = precision {
            put(Some(b':'), civil.second().into(), 2);
            if let decimals @ 1.. = u32::from(decimals) {
                put(
                    Some(b'.'),
                    civil.subsec_nanosecond() / 10_i32.pow(9 - decimals),
                    decimals,
                );
            }
        }
        match self.zone {
            Zone::Unstated => {}
            Zone::Utc => out.push(b'Z'),
            Zone::MinutesEast(east) => {
                put(
                    Some(if east < 0 { b'-' } else { b'+' }),
                    (east / 60).into(),
                    2,
                );
                put(Some(b':'), (east % 60).into(), 2);
            }
        }
    }
}
