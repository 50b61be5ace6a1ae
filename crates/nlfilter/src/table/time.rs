//! A cell of the time column.

use std::fmt;

use super::date::Date;
use super::write;

/// When a row is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Time {
    Number(f64),
    Date(Date),
}

impl Time {
    /// Without a time column, a row's time is its index.
    #[inline]
    pub(crate) fn or_row(time: Option<Self>, row: usize) -> Self {
        time.unwrap_or(Self::Number(row as f64))
    }

    /// Whether the span between the two means anything: both are numbers, or dates with a zone, or without.
    pub(crate) fn is_like(self, other: Self) -> bool {
        match (self, other) {
            (Self::Date(one), Self::Date(other)) => one.has_zone() == other.has_zone(),
            (one, other) => matches!((one, other), (Self::Number(_), Self::Number(_))),
        }
    }

    /// The model's `t`. A date counts from the start of 1970, in units of `unit_seconds`.
    #[inline]
    pub(crate) fn value(self, unit_seconds: f64) -> f64 {
        match self {
            Self::Number(value) => value,
            Self::Date(date) => date.since_epoch().as_secs_f64() / unit_seconds,
        }
    }

    /// The model's `dt`. Dates are subtracted exactly, as a short step would drown in the rounding of `t`.
    #[inline]
    pub(crate) fn since(self, earlier: Self, unit_seconds: f64) -> f64 {
        match (self, earlier) {
            (Self::Date(now), Self::Date(then)) => {
                (now.since_epoch() - then.since_epoch()).as_secs_f64() / unit_seconds
            }
            _ => self.value(unit_seconds) - earlier.value(unit_seconds),
        }
    }

    /// The time `span` later, without the rounding that would print 0.3 as 0.30000000000000004.
    pub(crate) fn after(self, span: f64, unit_seconds: f64) -> Option<Self> {
        match self {
            Self::Number(start) => {
                let sum = start + span;
                if sum.fract() == 0.0 {
                    return Some(Self::Number(sum));
                }
                let tidy: f64 = format!("{sum:.12e}").parse().ok()?;
                let is_close = (tidy - sum).abs() <= 1e-9 * span;
                (sum.is_finite()).then_some(Self::Number(if is_close { tidy } else { sum }))
            }
            Self::Date(date) => date.after(span * unit_seconds).map(Self::Date),
        }
    }

    #[inline]
    pub(crate) fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Number(value) => write::likely_whole(out, value),
            Self::Date(date) => date.write(out),
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        formatter.write_str(&String::from_utf8_lossy(&text))
    }
}
