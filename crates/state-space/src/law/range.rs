//! Which arguments each law allows.

use super::Law;
use crate::ErrorKind;

#[derive(Clone, Copy)]
enum Range {
    Real,
    NonNegative,
    Positive,
    Probability,
    Count,
    /// The upper end of an interval whose lower end is the first argument.
    UpperEnd,
}

impl Range {
    /// Infinity passes: a density takes it for an overflow, and has a limit there.
    #[inline]
    fn contains(self, value: f64, first: f64) -> bool {
        match self {
            Range::Real => !value.is_nan(),
            Range::NonNegative => value >= 0.0,
            Range::Positive => value > 0.0,
            Range::Probability => (0.0..=1.0).contains(&value),
            Range::Count => is_count(value),
            Range::UpperEnd => value >= first,
        }
    }

    fn description(self) -> &'static str {
        match self {
            Range::Real => "a finite number",
            Range::NonNegative => "finite and not negative",
            Range::Positive => "finite and positive",
            Range::Probability => "between 0 and 1",
            Range::Count => "a whole number, not negative",
            Range::UpperEnd => "finite and not below the low end",
        }
    }
}

#[inline]
pub(super) fn is_count(value: f64) -> bool {
    const ALL_WHOLE: f64 = (1_u64 << 53) as f64;
    (ALL_WHOLE..f64::INFINITY).contains(&value) || value == value as u64 as f64
}

impl Law {
    #[inline]
    fn ranges(self) -> &'static [Range] {
        use Range::*;
        match self {
            Law::Normal
            | Law::Cauchy
            | Law::Laplace
            | Law::LogNormal
            | Law::VonMises
            | Law::WrappedNormal => &[Real, NonNegative],
            Law::StudentT => &[Positive, Real, NonNegative],
            Law::Gamma => &[Positive, Positive],
            Law::Exponential => &[Positive],
            Law::Uniform => &[Real, UpperEnd],
            Law::Poisson => &[NonNegative],
            Law::Bernoulli => &[Probability],
            Law::Binomial => &[Count, Probability],
            Law::NegativeBinomial => &[NonNegative, Positive],
        }
    }

    #[inline]
    pub(super) fn allows(self, arguments: [f64; 3]) -> bool {
        let mut pairs = self.ranges().iter().zip(arguments);
        pairs.all(|(range, value)| range.contains(value, arguments[0]))
    }

    /// Checks one argument apart from the others, for a reader that knows only some of them.
    ///
    /// `position` must be below the number of [`argument_names`](Self::argument_names).
    pub fn check_argument(self, position: usize, value: f64) -> Result<(), ErrorKind> {
        self.check_against(position, value, f64::NEG_INFINITY)
    }

    #[inline]
    pub(super) fn check_against(
        self,
        position: usize,
        value: f64,
        first: f64,
    ) -> Result<(), ErrorKind> {
        let range = self.ranges()[position];
        if value.is_finite() && range.contains(value, first) {
            return Ok(());
        }
        Err(ErrorKind::BadArgument {
            argument: self.argument_names()[position],
            expected: range.description(),
            value,
        })
    }
}
