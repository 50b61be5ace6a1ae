//! Dates and timestamps.

mod calendar;
mod parse;

use std::fmt;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};

pub(crate) use calendar::{Calendar, CalendarEvidence};
pub(super) use parse::DateFault;

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

/// No zone has ever been further from UTC, and ISO 8601's libraries stop here too.
const MOST_MINUTES_EAST: i16 = 18 * 60;

/// The order of the parts of a date written in digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    /// `31/01/2024`
    DayFirst,
    /// `01/31/2024`
    MonthFirst,
    /// `24/01/31` or `20240131`, and the months `202401` and `2024.01`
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
pub struct Date {
    civil: DateTime,
    zone: Zone,
    precision: Precision,
    /// What stands between the day and the clock, or `None` for a clock alone.
    joiner: Option<u8>,
}

impl Date {
    /// The moment so long after the start of 1970, if it lies in the years -9999 to 9999. With
    /// `minutes_east`, its zone's offset, the count is in UTC. Without, the moment has no zone.
    pub fn from_timestamp(
        seconds: i64,
        nanoseconds: u32,
        minutes_east: Option<i16>,
    ) -> Option<Self> {
        let zone = match minutes_east {
            None => Zone::Unstated,
            Some(0) => Zone::Utc,
            Some(east) if east.saturating_abs() <= MOST_MINUTES_EAST => Zone::MinutesEast(east),
            Some(_) => return None,
        };
        let local = seconds.checked_add(60 * i64::from(minutes_east.unwrap_or(0)))?;
        let nanoseconds = (nanoseconds < 1_000_000_000).then_some(nanoseconds as i32)?;
        let coarsest = Self {
            civil: EPOCH,
            zone,
            precision: minutes_east.map_or(Precision::Day, |_| Precision::Minute),
            joiner: Some(b'T'),
        };
        let civil = EPOCH
            .checked_add(SignedDuration::new(local, nanoseconds))
            .ok()?;
        Some(coarsest.moved_to(civil))
    }

    /// The whole seconds since the start of 1970, in UTC if there is a zone, and the nanoseconds after
    /// them. A time of day alone lies in the first day of 1970.
    pub fn timestamp(self) -> (i64, u32) {
        let (since, nanoseconds) = (self.since_epoch(), self.civil.subsec_nanosecond());
        let borrowed = i64::from(since.subsec_nanos() < 0);
        (since.as_secs() - borrowed, nanoseconds as u32)
    }

    /// Its zone's offset from UTC, if it has a zone.
    pub fn minutes_east(self) -> Option<i16> {
        match self.zone {
            Zone::Unstated => None,
            Zone::Utc => Some(0),
            Zone::MinutesEast(minutes) => Some(minutes),
        }
    }

    /// Whether it is a day's first moment, to which a time of day can be joined.
    pub(super) fn is_start_of_day(self) -> bool {
        self.has_day() && self.civil.time() == civil::Time::midnight()
    }

    pub(super) fn has_day(self) -> bool {
        self.joiner.is_some()
    }

    pub(crate) fn has_zone(self) -> bool {
        self.zone != Zone::Unstated
    }

    /// The time since the start of 1970, in UTC where the zone is stated.
    pub(crate) fn since_epoch(self) -> SignedDuration {
        let minutes_east = self.minutes_east().unwrap_or(0);
        self.civil.duration_since(EPOCH) - SignedDuration::from_mins(minutes_east.into())
    }

    /// The moment so many seconds later, to the microsecond, if the calendar reaches that far.
    pub(crate) fn after(self, seconds: f64) -> Option<Self> {
        let span = SignedDuration::from_micros((seconds * 1e6).round() as i64);
        Some(self.moved_to(self.civil.checked_add(span).ok()?))
    }

    /// Another moment in the same zone, written at least as finely.
    fn moved_to(self, civil: DateTime) -> Self {
        let needed = match (civil.hour(), civil.minute(), civil.second()) {
            _ if civil.nanosecond() != 0 => Precision::Second(9),
            _ if civil.microsecond() != 0 => Precision::Second(6),
            _ if civil.millisecond() != 0 => Precision::Second(3),
            (0, 0, 0) if civil.day() == 1 => Precision::Month,
            (0, 0, 0) => Precision::Day,
            (_, _, 0) => Precision::Minute,
            _ => Precision::Second(0),
        };
        let is_finer = needed > self.precision;
        Self {
            civil,
            precision: if is_finer { needed } else { self.precision },
            ..self
        }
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
            put((civil.year() < 0).then_some(b'-'), civil.year().into(), 4);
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

/// ISO 8601.
impl fmt::Display for Date {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        super::Time::Date(*self).fmt(formatter)
    }
}
