//! The calendar that a series' dates keep to, and the dates that continue it.

use jiff::civil::{self, Weekday};
use jiff::{SignedDuration, Span};

use super::Date;

const DAY_SECONDS: f64 = 86_400.0;

/// The share of the dates that must follow a rule for the rest to be put down to holidays.
const USUAL: f64 = 0.75;

/// Monday to Friday, as a set of weekdays with Monday in the lowest bit.
const BUSINESS_DAYS: u8 = 0b001_1111;
const EVERY_DAY: u8 = 0b111_1111;

/// What has been seen of a series' dates, in constant memory.
#[derive(Clone, Default)]
pub(crate) struct CalendarEvidence {
    first: Option<Date>,
    last: Option<Date>,
    dates: usize,
    weekdays: u8,
    /// How often the day moved on from each weekday by 1 to 7 days, or (last) by more.
    moves: [[usize; 8]; 7],
    /// The shortest time, in seconds, from one day's last row to the next day's first.
    shortest_night: Option<f64>,
    /// The earliest and the latest time of day.
    hours: Option<(civil::Time, civil::Time)>,
    /// The lowest day of the month that was not a month's last, and the highest of all.
    lowest_inner_day: Option<i8>,
    highest_day: i8,
    first_business_days: usize,
    last_business_days: usize,
}

/// A rule that gives the dates after a series' last one.
#[derive(Clone, Copy)]
pub(crate) enum Calendar {
    /// One date every so many months.
    Months(usize, DayOfMonth),
    /// Some days of the week, each with `slots` rows, `step` apart from the time `opening`.
    Week {
        weekdays: u8,
        opening: civil::Time,
        step: SignedDuration,
        slots: usize,
    },
}

#[derive(Clone, Copy)]
pub(crate) enum DayOfMonth {
    /// This day, or the last of a month that is shorter.
    Fixed(i8),
    FirstBusinessDay,
    LastBusinessDay,
}

impl CalendarEvidence {
    pub(crate) fn note(&mut self, date: Date) {
        let (day, time) = (date.civil.date(), date.civil.time());
        self.first.get_or_insert(date);
        let (earliest, latest) = self.hours.unwrap_or((time, time));
        self.hours = Some((earliest.min(time), latest.max(time)));
        match self.last.replace(date) {
            Some(last) if last.civil.date() == day => return,
            Some(last) => {
                let days = day.duration_since(last.civil.date()).as_hours() / 24;
                self.moves[weekday(last.civil.date())][days.clamp(1, 8) as usize - 1] += 1;
                let night = date.civil.duration_since(last.civil).as_secs_f64();
                self.shortest_night = Some(night.min(self.shortest_night.unwrap_or(night)));
            }
            None => {}
        }
        self.dates += 1;
        self.weekdays |= 1 << weekday(day);
        self.highest_day = self.highest_day.max(day.day());
        if day != day.last_of_month() {
            self.lowest_inner_day = Some(day.day().min(self.lowest_inner_day.unwrap_or(31)));
        }
        self.first_business_days += usize::from(day == DayOfMonth::FirstBusinessDay.of(day));
        self.last_business_days += usize::from(day == DayOfMonth::LastBusinessDay.of(day));
    }

    /// The rule for dates that are about `months` apart, if they keep to one day of the month.
    pub(crate) fn monthly(&self, months: usize) -> Option<Calendar> {
        let is_usual = |count: usize| count as f64 >= USUAL * self.dates as f64;
        let day = match self.lowest_inner_day {
            None => DayOfMonth::Fixed(31),
            Some(day) if day == self.highest_day => DayOfMonth::Fixed(day),
            _ if self.weekdays & !BUSINESS_DAYS != 0 => return None,
            _ if is_usual(self.last_business_days) => DayOfMonth::LastBusinessDay,
            _ if is_usual(self.first_business_days) => DayOfMonth::FirstBusinessDay,
            _ => return None,
        };
        Some(Calendar::Months(months, day))
    }

    /// The rule for dates that are usually `spacing` seconds apart, if they leave out some days of the
    /// week or some hours of the day.
    pub(crate) fn weekly(&self, spacing: f64) -> Option<Calendar> {
        let (first, last, (earliest, latest)) = (self.first?, self.last?, self.hours?);
        let days = last.civil.duration_since(first.civil).as_secs_f64() / DAY_SECONDS;
        // One missed weekend shows business days. Any other day must have been missed twice.
        let is_business = self.weekdays & !BUSINESS_DAYS == 0
            && self.dates > 2
            && weekday(first.civil.date()) as f64 + days >= 6.0;
        let weekdays = match days >= 14.0 {
            true if self.weekdays.count_ones() > 1 => self.weekdays,
            false if is_business => BUSINESS_DAYS,
            _ => EVERY_DAY,
        };
        let to_next =
            |from: usize| (1..=7).position(|days| weekdays >> ((from + days) % 7) & 1 == 1);
        let regular: usize = (0..7)
            .filter_map(|from| Some(self.moves[from][to_next(from)?]))
            .sum();
        if (regular as f64) < USUAL * (self.dates - 1) as f64 {
            return None;
        }
        // Daily rows may be an hour closer when the clocks change.
        let is_intraday = spacing < 0.9 * DAY_SECONDS;
        let closes_at_night = is_intraday && self.dates > 2 && self.shortest_night? > 1.5 * spacing;
        let step = SignedDuration::try_from_secs_f64((spacing * 1e6).round() / 1e6).ok()?;
        let (opening, open_seconds) = match is_intraday {
            true => (earliest, latest.duration_since(earliest).as_secs_f64()),
            false => (last.civil.time(), 0.0),
        };
        ((weekdays != EVERY_DAY || closes_at_night) && step.is_positive()).then(|| Calendar::Week {
            weekdays,
            opening,
            step,
            slots: 1 + (open_seconds / step.as_secs_f64() + 1e-6) as usize,
        })
    }
}

impl Calendar {
    /// The date `ahead` rows after `start`, if the calendar reaches that far.
    pub(crate) fn after(self, start: Date, ahead: usize) -> Option<Date> {
        let day = start.civil.date();
        let civil = match self {
            Self::Months(months, rule) => {
                let months = i64::try_from(months.checked_mul(ahead)?).ok()?;
                let day = day.checked_add(Span::new().try_months(months).ok()?).ok()?;
                rule.of(day).to_datetime(start.civil.time())
            }
            Self::Week {
                weekdays,
                opening,
                step,
                slots,
            } => {
                let since_opening = start.civil.time().duration_since(opening);
                let slot = (since_opening.as_nanos() / step.as_nanos()) as usize + ahead;
                let (days, in_week) = (slot / slots, weekdays.count_ones() as usize);
                let open_days =
                    (1..=7).filter(|days| weekdays >> ((weekday(day) + days) % 7) & 1 == 1);
                let rest = open_days.take(days % in_week).last().unwrap_or(0);
                let span = Span::new()
                    .try_days((7 * (days / in_week) + rest) as i64)
                    .ok()?;
                let opened = day.checked_add(span).ok()?.to_datetime(opening);
                opened
                    .checked_add(step.mul_f64((slot % slots) as f64))
                    .ok()?
            }
        };
        Some(start.moved_to(civil))
    }
}

impl DayOfMonth {
    /// This day of the month in which `date` lies.
    fn of(self, date: civil::Date) -> civil::Date {
        let (first, last) = (date.first_of_month(), date.last_of_month());
        let day = match (self, first.weekday(), last.weekday()) {
            (Self::Fixed(day), ..) => day.min(last.day()),
            (Self::FirstBusinessDay, Weekday::Saturday, _) => 3,
            (Self::FirstBusinessDay, Weekday::Sunday, _) => 2,
            (Self::FirstBusinessDay, ..) => 1,
            (Self::LastBusinessDay, _, Weekday::Saturday) => last.day() - 1,
            (Self::LastBusinessDay, _, Weekday::Sunday) => last.day() - 2,
            (Self::LastBusinessDay, ..) => last.day(),
        };
        civil::date(date.year(), date.month(), day)
    }
}

/// From 0 for Monday.
fn weekday(date: civil::Date) -> usize {
    date.weekday().to_monday_zero_offset() as usize
}
