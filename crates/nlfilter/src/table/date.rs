//! Dates and timestamps as people write them.

use std::fmt;

use jiff::civil::{self, DateTime};
use jiff::{SignedDuration, Span};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DateFault {
    NotADate,
    NeedsOrder,
}

impl Date {
    const CLOCK_ALONE: Self = Self {
        civil: civil::datetime(1970, 1, 1, 0, 0, 0, 0),
        zone: Zone::Unstated,
        precision: Precision::Second(0),
        joiner: None,
    };

    pub(super) fn parse(text: &str, order: Option<DateOrder>) -> Result<Self, DateFault> {
        let clock_start = text.find(':').and_then(|at| text[..at].rfind(['T', ' ']));
        if clock_start.is_none() && text.matches(':').count() == 2 {
            return Self::CLOCK_ALONE.at_clock(text).ok_or(DateFault::NotADate);
        }
        let (day, clock) = text.split_at(clock_start.unwrap_or(text.len()));
        let (day, precision) = parse_day(day, order)?;
        let midnight = Self {
            civil: day.into(),
            zone: Zone::Unstated,
            precision,
            joiner: clock.bytes().next().or(Some(b'T')),
        };
        match clock.get(1..) {
            None => Ok(midnight),
            Some(clock) => midnight.at_clock(clock).ok_or(DateFault::NotADate),
        }
    }

    /// The order of day and month, if no other order makes `text` a date.
    pub(super) fn order_shown_by(text: &str) -> Option<DateOrder> {
        let fits = |order| Self::parse(text, Some(order)).is_ok();
        match [
            DateOrder::DayFirst,
            DateOrder::MonthFirst,
            DateOrder::YearFirst,
        ]
        .map(fits)
        {
            [true, false, false] => Some(DateOrder::DayFirst),
            [false, true, false] => Some(DateOrder::MonthFirst),
            _ => None,
        }
    }

    pub(super) fn has_day(self) -> bool {
        self.joiner.is_some()
    }

    pub fn has_zone(self) -> bool {
        self.zone != Zone::Unstated
    }

    /// The time since the start of 1970, in UTC where the zone is stated.
    pub fn since_epoch(self) -> SignedDuration {
        let minutes_east = match self.zone {
            Zone::MinutesEast(minutes) => minutes.into(),
            Zone::Unstated | Zone::Utc => 0,
        };
        let epoch = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
        self.civil.duration_since(epoch) - SignedDuration::from_mins(minutes_east)
    }

    /// The moment so many seconds later, to the microsecond, if the calendar reaches that far.
    pub fn after(self, seconds: f64) -> Option<Self> {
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
    pub fn after_months(self, months: usize, to_month_end: bool) -> Option<Self> {
        let span = Span::new().try_months(i64::try_from(months).ok()?).ok()?;
        let civil = self.civil.checked_add(span).ok()?;
        let civil = if to_month_end {
            civil.last_of_month()
        } else {
            civil
        };
        Some(Self { civil, ..self })
    }

    pub fn is_month_end(self) -> bool {
        self.civil.day() == self.civil.days_in_month()
    }

    pub fn day_of_month(self) -> i8 {
        self.civil.day()
    }

    fn at_clock(self, text: &str) -> Option<Self> {
        let length = text.find(|c: char| !(c.is_ascii_digit() || ":.,".contains(c)));
        let (clock, suffix) = text.split_at(length.unwrap_or(text.len()));
        let (whole, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, ""));
        let mut parts = whole.splitn(3, ':').map(|part| part.parse::<i8>().ok());
        let (mut hour, minute, second) = (parts.next()??, parts.next()??, parts.next());
        let (precision, second, nanoseconds) = match (second, fraction.get(..9).unwrap_or(fraction))
        {
            (None, "") => (Precision::Minute, 0, 0),
            (second, "") => (Precision::Second(0), second??, 0),
            (second, digits) => {
                let scale = 10_i32.pow(9 - digits.len() as u32);
                let nanoseconds = digits.parse::<i32>().ok()? * scale;
                (Precision::Second(digits.len() as u8), second??, nanoseconds)
            }
        };
        let zone = match suffix.trim() {
            "" => Zone::Unstated,
            "Z" | "z" | "UTC" | "GMT" => Zone::Utc,
            half @ ("AM" | "am" | "PM" | "pm") if (1..=12).contains(&hour) => {
                hour = hour % 12 + 12 * i8::from(half.starts_with(['P', 'p']));
                Zone::Unstated
            }
            offset => Zone::MinutesEast(parse_offset(offset)?),
        };
        let time = civil::Time::new(hour, minute, second, nanoseconds).ok()?;
        Some(Self {
            civil: self.civil.date().to_datetime(time),
            zone,
            precision,
            ..self
        })
    }
}

impl fmt::Display for Date {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (day, time) = (self.civil.date(), self.civil.time());
        let joiner = self.joiner.map_or('T', char::from);
        match self.precision {
            Precision::Second(decimals) if !self.has_day() => {
                write!(formatter, "{time:.0$}", decimals.into())
            }
            Precision::Month => write!(formatter, "{:04}-{:02}", day.year(), day.month()),
            Precision::Day => write!(formatter, "{day}"),
            Precision::Minute => {
                let (hour, minute) = (time.hour(), time.minute());
                write!(formatter, "{day}{joiner}{hour:02}:{minute:02}")
            }
            Precision::Second(decimals) => {
                write!(formatter, "{day}{joiner}{time:.0$}", decimals.into())
            }
        }?;
        match self.zone {
            Zone::Unstated => Ok(()),
            Zone::Utc => formatter.write_str("Z"),
            Zone::MinutesEast(east) => {
                let (sign, size) = (if east < 0 { '-' } else { '+' }, east.abs());
                write!(formatter, "{sign}{:02}:{:02}", size / 60, size % 60)
            }
        }
    }
}

fn parse_offset(text: &str) -> Option<i16> {
    let digits = text.strip_prefix(['+', '-'])?;
    let (hours, minutes) = digits.split_at_checked(2)?;
    let minutes = match minutes.strip_prefix(':').unwrap_or(minutes) {
        "" => 0,
        minutes => minutes.parse::<u8>().ok().filter(|&count| count < 60)?,
    };
    let size = i16::from(hours.parse::<u8>().ok()?) * 60 + i16::from(minutes);
    Some(if text.starts_with('-') { -size } else { size })
}

fn parse_day(text: &str, order: Option<DateOrder>) -> Result<(civil::Date, Precision), DateFault> {
    let is_year = |part: &str| part.len() == 4 && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_name = |part: &str| part.starts_with(|first: char| first.is_ascii_alphabetic());
    let parts = text.split(['-', '/', '.', ' ', ',', '年', '月', '日']);
    let mut parts = parts.filter(|part| !part.is_empty() && position_in(&WEEKDAYS, part).is_none());
    let parts: [Option<&str>; 4] = std::array::from_fn(|_| parts.next());
    let (year, month, day) = match parts {
        [Some(all), None, ..] if all.get(..4).is_some_and(is_year) && is_name(&all[4..]) => {
            (&all[..4], &all[4..], None)
        }
        [Some(all), None, ..] if all.len() == 8 && all.is_ascii() => {
            (&all[..4], &all[4..6], Some(&all[6..]))
        }
        [Some(a), Some(b), None, _] if is_year(a) => (a, b, None),
        [Some(a), Some(b), None, _] if is_year(b) => (b, a, None),
        [Some(a), Some(b), Some(c), None] => match order {
            _ if is_year(a) => (a, b, Some(c)),
            _ if is_name(a) => (c, a, Some(b)),
            _ if is_name(b) && is_year(c) => (c, b, Some(a)),
            Some(DateOrder::YearFirst) => (a, b, Some(c)),
            Some(DateOrder::DayFirst) => (c, b, Some(a)),
            Some(DateOrder::MonthFirst) => (c, a, Some(b)),
            None if a.parse::<u8>().is_ok() && c.parse::<u16>().is_ok() => {
                return Err(DateFault::NeedsOrder);
            }
            None => return Err(DateFault::NotADate),
        },
        _ => return Err(DateFault::NotADate),
    };
    let precision = day.map_or(Precision::Month, |_| Precision::Day);
    let date = assemble(year, month, day.unwrap_or("1"));
    Ok((date.ok_or(DateFault::NotADate)?, precision))
}

fn assemble(year: &str, month: &str, day: &str) -> Option<civil::Date> {
    // Two digits mean 1969 to 2068, as in POSIX.
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (4, year) => year,
        (2, year @ ..69) => 2000 + year,
        (2, year) => 1900 + year,
        _ => return None,
    };
    let month = match month.as_bytes() {
        [b'Q' | b'q', quarter @ b'1'..=b'4'] => 3 * (quarter - b'1') as i8 + 1,
        _ => (month.parse().ok()).or_else(|| Some(position_in(&MONTHS, month)? as i8 + 1))?,
    };
    civil::Date::new(year, month, day.parse().ok()?).ok()
}

/// The name that `word` spells, in full or by its first three letters or more.
fn position_in(names: &[&str], word: &str) -> Option<usize> {
    if word.len() < 3 || word.starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }
    (names.iter()).position(|name| {
        name.get(..word.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(word))
    })
}
