//! Warnings for times that were read one way and look as if they meant another.

use super::RecordSource;
use crate::Observer;
use crate::table::error::Doubt;
use crate::table::{Arrival, Date, Origin, Record, Time};

/// A number is suspected of being a date only within these years.
const LIKELY_YEARS: std::ops::RangeInclusive<i32> = 1700..=2100;

/// The suspicion that the first time raised, while later ones keep it alive.
#[derive(Default)]
pub(super) enum TimeChecks {
    #[default]
    Unstarted,
    /// Every time so far is a year and the number of a period in it, as `202112` or `1998.12` is.
    Periods {
        first: (Option<Origin>, f64),
        last: (i32, i32),
        largest_period: i32,
        has_moved: bool,
    },
    /// The times are days, and this column beside them holds times of day.
    Clock {
        column: String,
        last_days: Vec<Option<Time>>,
    },
    Done,
}

impl TimeChecks {
    #[inline]
    pub(super) fn is_active(&self) -> bool {
        !matches!(self, Self::Done)
    }

    /// Looks at what `source` has just given, and warns at most once.
    pub(super) fn look(
        &mut self,
        arrival: Arrival,
        source: &dyn RecordSource,
        file: &str,
        observer: &dyn Observer,
    ) {
        let doubt = match (arrival, &*self) {
            (Arrival::Waiting, _) => None,
            (Arrival::End, _) => self.periods_doubt(false),
            (Arrival::Ready, Self::Unstarted) => self.start(source),
            (Arrival::Ready, _) => self.follow(&source.record()),
        };
        if let Some((origin, doubt)) = doubt {
            let place = origin.map_or(String::new(), |origin| format!(", {origin}"));
            observer.warning(&format_args!("{file}{place}: {doubt}"));
            *self = Self::Done;
        }
    }

    fn start(&mut self, source: &dyn RecordSource) -> Option<(Option<Origin>, Doubt)> {
        let record = source.record();
        *self = Self::Done;
        match record.time? {
            Time::Date(date) if date.is_start_of_day() => {
                let (column, last_days) = (source.unread_clock()?, Vec::new());
                *self = Self::Clock { column, last_days };
                self.follow(&record)
            }
            Time::Date(_) => None,
            time @ Time::Number(value) => {
                if let Some(last) = year_and_period(value) {
                    *self = Self::Periods {
                        first: (record.origin, value),
                        last,
                        largest_period: last.1,
                        has_moved: false,
                    };
                }
                let may_be_day = LIKELY_YEARS.contains(&((value / 1e4) as i32));
                let text = may_be_day.then(|| time.to_string())?;
                (Date::parse(&text, None).ok())
                    .map(|_| (record.origin, Doubt::CompactDate { text }))
            }
        }
    }

    fn follow(&mut self, record: &Record<'_>) -> Option<(Option<Origin>, Doubt)> {
        match (&mut *self, record.time?) {
            (Self::Clock { column, last_days }, day) => {
                last_days.resize(last_days.len().max(record.series + 1), None);
                let is_repeated = last_days[record.series].replace(day) == Some(day);
                let column = is_repeated.then(|| column.clone())?;
                Some((record.origin, Doubt::UnreadClock { column }))
            }
            (
                Self::Periods {
                    last,
                    largest_period,
                    has_moved,
                    ..
                },
                Time::Number(value),
            ) => {
                let Some(now) = year_and_period(value) else {
                    *self = Self::Done;
                    return None;
                };
                let before = std::mem::replace(last, now);
                *has_moved |= now != before;
                *largest_period = now.1.max(*largest_period);
                let [early, late] = [now.min(before), now.max(before)];
                let is_new_year = late.0 > early.0 && late.1 < early.1;
                is_new_year.then(|| self.periods_doubt(early.1 >= 52 && late.1 == 1))?
            }
            _ => None,
        }
    }

    /// `has_wrapped_weeks` says that period 1 has followed period 52 or 53.
    fn periods_doubt(&self, has_wrapped_weeks: bool) -> Option<(Option<Origin>, Doubt)> {
        let &Self::Periods {
            first: (origin, value),
            largest_period,
            has_moved: true,
            ..
        } = self
        else {
            return None;
        };
        let text = Time::Number(value).to_string();
        match largest_period {
            ..=12 => Some((origin, Doubt::CompactMonth { text })),
            _ => has_wrapped_weeks.then_some((origin, Doubt::CompactWeek { text })),
        }
    }
}

/// Splits `202112` or `2021.12`, if the second part may be a month or a week.
fn year_and_period(value: f64) -> Option<(i32, i32)> {
    let scale = if value < 1e4 { 100.0 } else { 1.0 };
    let digits = (value * scale).round();
    let (year, period) = (digits as i32 / 100, digits as i32 % 100);
    let is_likely = LIKELY_YEARS.contains(&year) && (1..=53).contains(&period);
    (digits / scale == value && is_likely).then_some((year, period))
}
