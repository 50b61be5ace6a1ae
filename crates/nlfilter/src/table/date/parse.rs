//! Dates and timestamps as people write them.

use jiff::civil;

use super::{Date, DateOrder, EPOCH, MOST_MINUTES_EAST, Precision, Zone};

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DateFault {
    NotADate,
    NeedsOrder,
}

impl Date {
    const CLOCK_ALONE: Self = Self {
        civil: EPOCH,
        zone: Zone::Unstated,
        precision: Precision::Second(0),
        joiner: None,
    };

    pub(crate) fn parse(text: &str, order: Option<DateOrder>) -> Result<Self, DateFault> {
        if let Some(date) = Self::from_digits(text.as_bytes(), order) {
            return Ok(date);
        }
        let clock_start = match text.find(':') {
            Some(colon) => text[..colon].rfind(['T', ' ']),
            // As in `20240131T093000`.
            None => (text.find(|letter: char| !letter.is_ascii_digit())).filter(|&at| at == 8),
        };
        if clock_start.is_none() && text.matches(':').count() == 2 {
            return (Self::CLOCK_ALONE.at_clock(text.as_bytes())).ok_or(DateFault::NotADate);
        }
        let (day, rest) = text.split_at(clock_start.unwrap_or(text.len()));
        let (day, precision) = parse_day(day, order)?;
        Self::on_day(day, precision, rest.as_bytes()).ok_or(DateFault::NotADate)
    }

    /// Reads the commonest forms in one pass: those whose day is three numbers, with the year in full.
    /// None of them is also a number.
    #[inline]
    pub(crate) fn from_digits(mut text: &[u8], order: Option<DateOrder>) -> Option<Self> {
        let first = take_digits(&mut text, 4)?;
        let mark = take_one_of(&mut text, b"-/.")?;
        let second = take_digits(&mut text, 2)?;
        take_one_of(&mut text, &[mark])?;
        let (year, month, day) = match (first, second.0, take_digits(&mut text, 4)?, order) {
            ((year, 4), month, (day, ..=2), _)
            | ((day, ..=2), month, (year, 4), Some(DateOrder::DayFirst))
            | ((month, ..=2), day, (year, 4), Some(DateOrder::MonthFirst)) => (year, month, day),
            _ => return None,
        };
        let day = civil::Date::new(year as i16, month as i8, day as i8).ok()?;
        Self::on_day(day, Precision::Day, text)
    }

    /// Reads the months `202112` and `1998.12`. A spreadsheet writes October as `1998.1`.
    pub(crate) fn from_compact(text: &[u8]) -> Option<Self> {
        let (mut year, month) = match *text {
            [_, _, _, _, b'.', tens] => (&text[..4], [tens, b'0']),
            [_, _, _, _, b'.', tens, ones] | [_, _, _, _, tens, ones] => (&text[..4], [tens, ones]),
            _ => return None,
        };
        // Later years would be days with a short year, as `240105` is.
        let (year @ 1000..=2100, 4) = take_digits(&mut year, 4)? else {
            return None;
        };
        let (month, _) = take_digits(&mut &month[..], 2).filter(|(_, digits)| *digits == 2)?;
        let day = civil::Date::new(year as i16, month as i8, 1).ok()?;
        Self::on_day(day, Precision::Month, b"")
    }

    /// This day at a time of day, which keeps the day's zone unless it has its own.
    pub(crate) fn joined_to(self, clock: &[u8]) -> Option<Self> {
        let joined = self.at_clock(clock)?;
        let zone = if joined.has_zone() {
            joined.zone
        } else {
            self.zone
        };
        Some(Self { zone, ..joined })
    }

    /// Whether `text` is plainly a time of day.
    pub(crate) fn is_clock(text: &[u8]) -> bool {
        text.contains(&b':') && Self::CLOCK_ALONE.at_clock(text).is_some()
    }

    /// The order of day and month, if no other order makes `text` a date.
    pub(crate) fn order_shown_by(text: &str) -> Option<DateOrder> {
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

    /// `rest` is what follows the day: nothing, or a joiner and a clock.
    #[inline]
    fn on_day(day: civil::Date, precision: Precision, rest: &[u8]) -> Option<Self> {
        let midnight = Self {
            civil: day.into(),
            zone: Zone::Unstated,
            precision,
            joiner: Some(*rest.first().unwrap_or(&b'T')),
        };
        match rest {
            [] => Some(midnight),
            [b'T' | b' ', clock @ ..] => midnight.at_clock(clock),
            _ => None,
        }
    }

    fn at_clock(self, mut text: &[u8]) -> Option<Self> {
        let text = &mut text;
        let (mut hour, _) = take_digits(text, 2)?;
        // Colons stand between all the parts, or between none.
        let has_colons = text.first() == Some(&b':');
        let take_part = |text: &mut &[u8]| {
            let mut rest = text.strip_prefix(&b":"[..has_colons.into()])?;
            let (value, digits) = take_digits(&mut rest, 2)?;
            *text = rest;
            Some(if has_colons || digits == 2 {
                value as i8
            } else {
                -1
            })
        };
        let (minute, second) = (take_part(text)?, take_part(text));
        let (mut nanoseconds, mut decimals) = (0, 0);
        if second.is_some() && take_one_of(text, b".,").is_some() {
            (nanoseconds, decimals) = take_digits(text, 9).unwrap_or_default();
            while take_digits(text, 9).is_some() {}
        }
        let zone = match text.trim_ascii() {
            b"" => Zone::Unstated,
            b"Z" | b"z" | b"UTC" | b"GMT" => Zone::Utc,
            half @ (b"AM" | b"am" | b"PM" | b"pm") if (1..=12).contains(&hour) => {
                hour = hour % 12 + 12 * i32::from(matches!(half[0], b'P' | b'p'));
                Zone::Unstated
            }
            offset => Zone::MinutesEast(parse_offset(offset)?),
        };
        let mut day = self.civil.date();
        // Meters that label each hour by its end write midnight as 24:00.
        if (hour, minute, second.unwrap_or(0), nanoseconds) == (24, 0, 0, 0) {
            (day, hour) = (day.tomorrow().ok()?, 0);
        }
        let nanoseconds = nanoseconds * 10_i32.pow(9 - u32::from(decimals));
        let time = civil::Time::new(hour as i8, minute, second.unwrap_or(0), nanoseconds).ok()?;
        Some(Self {
            civil: day.to_datetime(time),
            zone,
            precision: second.map_or(Precision::Minute, |_| Precision::Second(decimals)),
            ..self
        })
    }
}

/// Takes from one digit to `most`, and returns their value and their count.
#[inline]
fn take_digits(text: &mut &[u8], most: u8) -> Option<(i32, u8)> {
    let (mut value, mut count) = (0, 0);
    while count < most
        && let [digit @ b'0'..=b'9', rest @ ..] = *text
    {
        (value, count, *text) = (10 * value + i32::from(digit - b'0'), count + 1, rest);
    }
    (count > 0).then_some((value, count))
}

#[inline]
fn take_one_of(text: &mut &[u8], marks: &[u8]) -> Option<u8> {
    let (first, rest) = text.split_first()?;
    marks.iter().any(|mark| mark == first).then(|| {
        *text = rest;
        *first
    })
}

fn parse_offset(mut text: &[u8]) -> Option<i16> {
    let sign = take_one_of(&mut text, b"+-")?;
    let (hours, _) = take_digits(&mut text, 2).filter(|(_, digits)| *digits == 2)?;
    take_one_of(&mut text, b":");
    let (minutes, _) = take_digits(&mut text, 2).unwrap_or_default();
    let size = (60 * hours + minutes) as i16;
    (text.is_empty() && minutes < 60 && size <= MOST_MINUTES_EAST).then_some(if sign == b'-' {
        -size
    } else {
        size
    })
}

fn parse_day(text: &str, order: Option<DateOrder>) -> Result<(civil::Date, Precision), DateFault> {
    let is_year = |part: &str| part.len() == 4 && part.bytes().all(|byte| byte.is_ascii_digit());
    if let Some(unsigned) = text.strip_prefix(['-', '\u{2212}']) {
        return day_before_year_zero(unsigned).ok_or(DateFault::NotADate);
    }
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
        [Some(a), Some(b), None, _] if is_year(a) && b.len() == 3 && !is_name(b) => {
            return Ok((
                day_in_year(a, b).ok_or(DateFault::NotADate)?,
                Precision::Day,
            ));
        }
        [Some(a), Some(b), None, _] if is_year(a) => (a, b, None),
        [Some(a), Some(b), None, _] if is_year(b) => (b, a, None),
        // A spreadsheet's `Jan-24` is a month, unless it is a day with its year left out.
        [Some(a), Some(b), None, _] if position_in(&MONTHS, a).is_some() => match order {
            Some(_) => (b, a, None),
            None => return Err(DateFault::NeedsOrder),
        },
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
    if let Some(week) = month.strip_prefix('W') {
        let day = day_in_week(year, week, day.unwrap_or("1"));
        return Ok((day.ok_or(DateFault::NotADate)?, Precision::Day));
    }
    let precision = day.map_or(Precision::Month, |_| Precision::Day);
    let date = assemble(year, month, day.unwrap_or("1"));
    Ok((date.ok_or(DateFault::NotADate)?, precision))
}

/// ISO 8601's `-0500-01-01` or `-0500-01`, without its sign.
fn day_before_year_zero(text: &str) -> Option<(civil::Date, Precision)> {
    let (year, month, day) = match text.split('-').collect::<Vec<_>>()[..] {
        [year, month] => (year, month, None),
        [year, month, day] => (year, month, Some(day)),
        _ => return None,
    };
    let year: u16 = year
        .parse()
        .ok()
        .filter(|_| year.len() == 4 && month.len() == 2)?;
    let (month, number) = (month.parse().ok()?, day.unwrap_or("1").parse().ok()?);
    let date = civil::Date::new(-(year as i16), month, number).ok()?;
    Some((date, day.map_or(Precision::Month, |_| Precision::Day)))
}

/// A day by its number in the year, as in ISO 8601's `2024-031`.
fn day_in_year(year: &str, day: &str) -> Option<civil::Date> {
    let january = civil::Date::new(year.parse().ok()?, 1, 1).ok()?;
    january.with().day_of_year(day.parse().ok()?).build().ok()
}

/// A day by ISO 8601's weeks, whose days count from Monday.
fn day_in_week(year: &str, week: &str, day: &str) -> Option<civil::Date> {
    let year = year.parse().ok().filter(|_| year.len() == 4)?;
    let day = civil::Weekday::from_monday_one_offset(day.parse().ok()?).ok()?;
    Some(
        civil::ISOWeekDate::new(year, week.parse().ok()?, day)
            .ok()?
            .date(),
    )
}

fn assemble(year: &str, month: &str, day: &str) -> Option<civil::Date> {
    let is_long_number = |part: &str| part.len() > 2 && part.parse::<i32>().is_ok();
    if is_long_number(month) || is_long_number(day) {
        return None;
    }
    // Two digits mean 1969 to 2068, as in POSIX.
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (4, year) => year,
        (2, year @ ..69) => 2000 + year,
        (2, year) => 1900 + year,
        _ => return None,
    };
    let month = match month.as_bytes() {
        [b'Q' | b'q', quarter @ b'1'..=b'4'] => 3 * (quarter - b'1') as i8 + 1,
        [b'M', b'0'..=b'9', ..] => month[1..].parse().ok()?,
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
