//! A file's ways of writing numbers, dates and names, learnt from the cells that show them.

use encoding_rs::{Encoding, WINDOWS_1252};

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

pub(super) struct Conventions {
    pub decimal: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    pub code_page: Option<&'static Encoding>,
    missing: Vec<String>,
    /// How the first time was written, which every other must follow.
    kind_of_time: Option<usize>,
}

impl Conventions {
    pub(crate) fn new(options: &TableOptions) -> Self {
        Self {
            decimal: options.decimal,
            date_order: options.date_order,
            code_page: None,
            missing: options.missing.clone(),
            kind_of_time: None,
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

    #[inline]
    pub(crate) fn time(&mut self, cell: &[u8]) -> Result<Time, Problem> {
        let may_be_compact = self.date_order == Some(DateOrder::YearFirst) && cell.len() == 8;
        let expects_date = matches!(self.kind_of_time, Some(1 | 2));
        let date = expects_date.then(|| Date::from_digits(cell, self.date_order));
        let time = match date.flatten() {
            Some(date) => Time::Date(date),
            None => match self.plain_number(cell) {
                Some(value) if !may_be_compact => Time::Number(value),
                _ => self.unusual_time(cell)?,
            },
        };
        let kind = match time {
            Time::Number(_) => 0,
            Time::Date(date) if !date.has_day() => 3,
            Time::Date(date) => 1 + usize::from(date.has_zone()),
        };
        match *self.kind_of_time.get_or_insert(kind) {
            expected if expected == kind => Ok(time),
            expected => Err(Problem::MixedTimes {
                text: self.text(cell),
                expected: KINDS_OF_TIME[expected],
            }),
        }
    }

    /// Takes from a cell whatever it settles.
    pub(crate) fn learn_from(&mut self, cell: &[u8]) {
        let text = self.text(cell);
        if let Reading::Only(mark, _) = number::read(&text) {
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
