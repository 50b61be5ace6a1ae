//! The unit in which dates become numbers.

/// What one unit of `t` and `dt` is when the time column holds dates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TimeUnit {
    /// A thousandth of a second.
    Milliseconds,
    /// A second.
    Seconds,
    /// 60 seconds.
    Minutes,
    /// 60 minutes.
    Hours,
    /// 24 hours.
    #[default]
    Days,
    /// 7 days.
    Weeks,
    /// A twelfth of a year.
    Months,
    /// 365.25 days.
    Years,
}

impl TimeUnit {
    pub(crate) const ALL: [Self; 8] = [
        Self::Milliseconds,
        Self::Seconds,
        Self::Minutes,
        Self::Hours,
        Self::Days,
        Self::Weeks,
        Self::Months,
        Self::Years,
    ];

    /// Its name in a model file.
    pub fn name(self) -> &'static str {
        self.definition().0
    }

    /// Its length in seconds.
    pub fn seconds(self) -> f64 {
        self.definition().1
    }

    fn definition(self) -> (&'static str, f64) {
        const DAY: f64 = 86_400.0;
        match self {
            Self::Milliseconds => ("milliseconds", 0.001),
            Self::Seconds => ("seconds", 1.0),
            Self::Minutes => ("minutes", 60.0),
            Self::Hours => ("hours", 3600.0),
            Self::Days => ("days", DAY),
            Self::Weeks => ("weeks", 7.0 * DAY),
            Self::Months => ("months", 365.25 * DAY / 12.0),
            Self::Years => ("years", 365.25 * DAY),
        }
    }
}
