//! A file's ways of writing numbers, dates and names, learnt from the cells that show them.

use encoding_rs::{Encoding, WINDOWS_1252};

use state_space::Censoring;

use super::cells::decode;
use super::date::{Date, DateFault};
use super::number::{self, Reading};
use super::{DateOrder, DecimalMark, Problem, TableOptions, Time};

const KINDS_OF_TIME: [&str; 4] = [
    "a number",
    "a date without a time zone",
    "a date with a time zone",
    "a time of day alone",
];

/// Distinct texts enough to pass the twelfth of a month at one a minute. More only cost time.
const CELLS_LEARNT_FROM: usize = 20_000;

pub(super) struct Conventions {
    pub decimal: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    pub code_page: Option<&'static Encoding>,
    missing: Vec<String>,
    /// How the first time was written, which every other must follow.
    kind_of_time: Option<usize>,
    has_zoned_clock: Option<bool>,
}

impl Conventions {
    pub(crate) fn new(options: &TableOptions) -> Self {
        Self {
            decimal: options.decimal,
            date_order: options.date_order,
            code_page: None,
            missing: options.missing.clone(),
            kind_of_time: None,
            has_zoned_clock: None,
        }
    }

    pub(crate) fn text(&self, cell: &[u8]) -> String {
        decode(cell, self.code_page.unwrap_or(WINDOWS_1252)).into_owned()
    }

    /// A finite number, or `None` for a missing one.
    #[inline]
    pub(crate) fn number(&mut self, cell: &[u8]) -> Result<Option<f64>, Problem> {
        match self.plain_number(cell) {
            Some(value) if self.missing.is_empty() => Ok(Some(value)),
            _ if self.is_missing(cell) => Ok(None),
            Some(value) => Ok(Some(value)),
            None => self.unusual_number(cell).map(Some),
        }
    }

    /// The same, or if `may_be_limit`, a limit such as `<0.5` with the side on which the value lies.
    #[inline]
    pub(super) fn reading(
        &mut self,
        cell: &[u8],
        may_be_limit: bool,
    ) -> Result<(Option<f64>, Censoring), Problem> {
        let (side, limit) = match cell {
            [b'<', limit @ ..] if may_be_limit && !self.is_missing(cell) => {
                (Censoring::Below, limit)
            }
            [b'>', limit @ ..] if may_be_limit && !self.is_missing(cell) => {
                (Censoring::Above, limit)
            }
            _ => return Ok((self.number(cell)?, Censoring::None)),
        };
        let limit = limit.trim_ascii();
        let value = match self.plain_number(limit) {
            Some(value) => value,
            None => self
                .unusual_number(limit)
                .map_err(|problem| match problem {
                    Problem::NotANumber { .. } => Problem::NotANumber {
                        text: self.text(cell),
                    },
                    other => other,
                })?,
        };
        Ok((Some(value), side))
    }

    #[inline]
    pub(crate) fn time(&mut self, cell: &[u8]) -> Result<Time, Problem> {
        let expects_date = matches!(self.kind_of_time, Some(1 | 2));
        let date = expects_date.then(|| Date::from_digits(cell, self.date_order));
        let may_be_compact = self.reads_digits_as_dates() && self.kind_of_time != Some(0);
        let compact = || may_be_compact.then(|| Date::from_compact(cell))?;
        let time = match date.flatten().or_else(compact) {
            Some(date) => Time::Date(date),
            None => match self.plain_number(cell) {
                Some(value) if !(may_be_compact && cell.len() == 8) => Time::Number(value),
                _ => self.unusual_time(cell)?,
            },
        };
        self.check_kind(time).map_err(|problem| match problem {
            Problem::MixedTimes { expected, .. } => {
                let text = self.text(cell);
                Problem::MixedTimes { text, expected }
            }
            other => other,
        })
    }

    /// Refuses a time of another kind than the first.
    #[inline]
    pub(super) fn check_kind(&mut self, time: Time) -> Result<Time, Problem> {
        let kind = match time {
            Time::Number(_) => 0,
            Time::Date(date) if !date.has_day() => 3,
            Time::Date(date) => 1 + usize::from(date.has_zone()),
        };
        match *self.kind_of_time.get_or_insert(kind) {
            expected if expected == kind => Ok(time),
            expected => Err(Problem::MixedTimes {
                text: time.to_string(),
                expected: KINDS_OF_TIME[expected],
            }),
        }
    }

    /// The day `time` at the time of day in `cell`.
    pub(super) fn with_clock(&mut self, time: Time, cell: &[u8]) -> Result<Time, Problem> {
        let day = match time {
            _ if number::means_missing(cell) => return Err(Problem::MissingTime),
            Time::Date(day) if day.is_start_of_day() => day,
            _ => {
                return Err(Problem::NotADay {
                    text: time.to_string(),
                });
            }
        };
        let text = || self.text(cell);
        let date = day
            .joined_to(cell)
            .ok_or_else(|| Problem::NotAClock { text: text() })?;
        match (
            self.has_zoned_clock.unwrap_or(date.has_zone()),
            date.has_zone(),
        ) {
            (expected, found) if expected != found => Err(Problem::MixedTimes {
                text: text(),
                expected: KINDS_OF_TIME[1 + usize::from(expected)],
            }),
            (has_zone, _) => {
                self.has_zoned_clock = Some(has_zone);
                Ok(Time::Date(date))
            }
        }
    }

    /// Whether `20240131` and `202401` are dates.
    #[inline]
    pub(super) fn reads_digits_as_dates(&self) -> bool {
        self.date_order == Some(DateOrder::YearFirst)
    }

    /// Whether a number stands for a missing one.
    #[inline]
    pub(super) fn marks_missing(&self, value: f64) -> bool {
        value.is_nan() || (self.missing.iter()).any(|marker| marker.parse() == Ok(value))
    }

    /// Takes from the first cells of a column whatever they settle.
    pub(super) fn learn_from_all(&mut self, cells: &[String]) {
        for cell in cells.iter().take(CELLS_LEARNT_FROM) {
            self.learn_from(cell.trim_ascii().as_bytes());
        }
    }

    /// Takes from a cell whatever it settles.
    pub(crate) fn learn_from(&mut self, cell: &[u8]) {
        let text = self.text(cell);
        if let Reading::Only(mark, _) = number::read(text.trim_start_matches(['<', '>', ' '])) {
            self.decimal.get_or_insert(mark);
        }
        self.date_order = self.date_order.or_else(|| Date::order_shown_by(&text));
    }

    fn is_missing(&self, cell: &[u8]) -> bool {
        let value = |text: &[u8]| str::from_utf8(text).ok()?.parse::<f64>().ok();
        let is_marker = |marker: &String| {
            let marker = marker.as_bytes();
            marker == cell || value(marker).is_some_and(|marker| Some(marker) == value(cell))
        };
        number::means_missing(cell) || self.missing.iter().any(is_marker)
    }

    #[inline]
    fn plain_number(&self, cell: &[u8]) -> Option<f64> {
        number::read_short(cell, self.decimal).or_else(|| self.long_number(cell))
    }

    fn long_number(&self, cell: &[u8]) -> Option<f64> {
        let mut with_point = [0; 32];
        let digits = match self.decimal {
            Some(DecimalMark::Point) => cell,
            _ if cell.contains(&b'.') => return None,
            None => cell,
            Some(DecimalMark::Comma) => {
                let digits = with_point.get_mut(..cell.len())?;
                for (digit, &byte) in digits.iter_mut().zip(cell) {
                    *digit = if byte == b',' { b'.' } else { byte };
                }
                digits
            }
        };
        let value: f64 = str::from_utf8(digits).ok()?.parse().ok()?;
        value.is_finite().then_some(value)
    }

    #[cold]
    fn unusual_number(&mut self, cell: &[u8]) -> Result<f64, Problem> {
        let text = self.text(cell);
        let value = match (number::read(&text), self.decimal) {
            (Reading::NotANumber, _) if text.parse().is_ok_and(f64::is_infinite) => f64::INFINITY,
            (Reading::NotANumber, _) => return Err(Problem::NotANumber { text }),
            (Reading::Plain(value), _) => value,
            (Reading::Only(shown, _), Some(mark)) if shown != mark => {
                return Err(Problem::OtherDecimalMark { text, mark });
            }
            (Reading::Only(mark, value), _) => {
                self.decimal = Some(mark);
                value
            }
            (Reading::Either { point, .. }, Some(DecimalMark::Point)) => point,
            (Reading::Either { comma, .. }, Some(DecimalMark::Comma)) => comma,
            (Reading::Either { point, comma }, None) => {
                return Err(Problem::AmbiguousNumber { text, point, comma });
            }
        };
        match value.is_finite() {
            true => Ok(value),
            false => Err(Problem::Infinite { text }),
        }
    }

    fn unusual_time(&mut self, cell: &[u8]) -> Result<Time, Problem> {
        if number::means_missing(cell) {
            return Err(Problem::MissingTime);
        }
        let text = decode(cell, WINDOWS_1252);
        // `2024.05` is a number, though it has the parts of a month.
        let is_iso = matches!(cell, [_, _, _, b'0'..=b'9', b'-', ..]);
        let is_compact =
            self.date_order == Some(DateOrder::YearFirst) && cell.iter().all(u8::is_ascii_digit);
        if !is_iso && !is_compact && number::read(&text) != Reading::NotANumber {
            return self.unusual_number(cell).map(Time::Number);
        }
        match Date::parse(&text, self.date_order) {
            Ok(date) => Ok(Time::Date(date)),
            Err(DateFault::NeedsOrder) => Err(Problem::AmbiguousDate { text: text.into() }),
            Err(DateFault::NotADate) => Err(Problem::NotATime { text: text.into() }),
        }
    }
}
