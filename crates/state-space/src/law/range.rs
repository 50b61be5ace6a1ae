//! Which arguments each law allows.

use numerics::Scalar;

use super::compound_density::split_limits;
use super::{Compound, Law, Shape};
use crate::ErrorKind;

/// How far rounding may have moved weights from a sum of 1, or one of them below 0.
const WEIGHT_SLACK: f64 = 1e-9;
/// The tails of a beta-binomial law take time in proportion to its trials.
const MAX_SUMMED_TRIALS: f64 = 1e7;

#[derive(Clone, Copy)]
pub(super) enum Range {
    Real,
    NonNegative,
    Positive,
    Probability,
    /// One of some probabilities that sum to 1.
    Weight,
    Count,
    SummedCount,
    /// The upper end of an interval whose lower end is the first argument.
    UpperEnd,
    /// A number that may be infinite.
    Limit,
}

impl Range {
    /// Infinity passes: a density takes it for an overflow, and has a limit there.
    #[inline]
    fn contains(self, value: f64, first: f64) -> bool {
        match self {
            Range::Real | Range::Limit => !value.is_nan(),
            Range::NonNegative => value >= 0.0,
            Range::Positive => value > 0.0,
            Range::Probability => (0.0..=1.0).contains(&value),
            Range::Weight => (-WEIGHT_SLACK..=1.0 + WEIGHT_SLACK).contains(&value),
            Range::Count => is_count(value),
            Range::SummedCount => is_count(value) && value <= MAX_SUMMED_TRIALS,
            Range::UpperEnd => value >= first,
        }
    }

    /// The least and the greatest value.
    pub(super) fn ends(self) -> (f64, f64) {
        match self {
            Range::Real | Range::UpperEnd | Range::Limit => (f64::NEG_INFINITY, f64::INFINITY),
            Range::NonNegative | Range::Count | Range::SummedCount => (0.0, f64::INFINITY),
            Range::Positive => (f64::from_bits(1), f64::INFINITY),
            Range::Probability | Range::Weight => (0.0, 1.0),
        }
    }

    fn description(self) -> &'static str {
        match self {
            Range::Real => "a finite number",
            Range::Limit => "a number",
            Range::NonNegative => "finite and not negative",
            Range::Positive => "finite and positive",
            Range::Probability | Range::Weight => "between 0 and 1",
            Range::Count => "a whole number, not negative",
            Range::SummedCount => "a whole number from 0 to ten million",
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
    pub(super) fn ranges(self) -> &'static [Range] {
        use Range::*;
        match self {
            Law::Normal
            | Law::Cauchy
            | Law::Laplace
            | Law::LogNormal
            | Law::VonMises
            | Law::WrappedNormal => &[Real, NonNegative],
            Law::StudentT => &[Positive, Real, NonNegative],
            Law::Gamma | Law::Beta | Law::Weibull => &[Positive, Positive],
            Law::Exponential => &[Positive],
            Law::Uniform => &[Real, UpperEnd],
            Law::Poisson => &[NonNegative],
            Law::Bernoulli => &[Probability],
            Law::Binomial => &[Count, Probability],
            Law::NegativeBinomial => &[NonNegative, Positive],
            Law::BetaBinomial => &[SummedCount, Positive, Positive],
            Law::LogDensity => &[Limit],
            Law::Compound(compound) => compound.ranges(),
        }
    }

    /// The least and the greatest value of an argument, taken apart from the others.
    pub fn argument_range(self, position: usize) -> (f64, f64) {
        match self.ranges()[position] {
            Range::Positive => (0.0, f64::INFINITY),
            range => range.ends(),
        }
    }

    #[inline]
    pub(super) fn allows<S: Scalar>(self, arguments: &[S]) -> bool {
        if let Law::Compound(compound) = self {
            return compound.allows(arguments);
        }
        let mut pairs = self.ranges().iter().zip(arguments);
        pairs.all(|(range, value)| range.contains(value.value(), arguments[0].value()))
    }

    /// Checks one argument apart from the others, for a reader that knows only some of them.
    ///
    /// `position` must be below the number of [`argument_names`](Self::argument_names).
    pub fn check_argument(self, position: usize, value: f64) -> Result<(), ErrorKind> {
        self.check_against(position, value, f64::NEG_INFINITY)
    }

    /// Checks all the arguments. The error names the first one that is out of range.
    #[inline]
    pub fn check_arguments(self, arguments: &[f64]) -> Result<(), ErrorKind> {
        let expected = self.argument_count();
        if arguments.len() != expected {
            return Err(ErrorKind::SizeMismatch {
                quantity: "a law's arguments",
                expected,
                found: arguments.len(),
            });
        }
        if let Law::Compound(compound) = self {
            return compound.check(arguments);
        }
        let mut values = arguments.iter().enumerate();
        values.try_for_each(|(position, &value)| self.check_against(position, value, arguments[0]))
    }

    #[inline]
    fn check_against(self, position: usize, value: f64, first: f64) -> Result<(), ErrorKind> {
        let range = self.ranges()[position];
        if (value.is_finite() || matches!(range, Range::Limit)) && range.contains(value, first) {
            return Ok(());
        }
        Err(bad(
            self.argument_names()[position],
            range.description(),
            value,
        ))
    }
}

fn bad(argument: &'static str, expected: &'static str, value: f64) -> ErrorKind {
    ErrorKind::BadArgument {
        argument,
        expected,
        value,
    }
}

impl Compound {
    fn allows<S: Scalar>(self, arguments: &[S]) -> bool {
        let Some(arguments) = arguments.get(..self.ranges().len()) else {
            return false;
        };
        let mut pairs = self.ranges().iter().zip(arguments);
        pairs.all(|(range, value)| range.contains(value.value(), f64::NEG_INFINITY))
            && self
                .children()
                .all(|(law, first)| law.allows(&arguments[first..]))
            && self.check_relations(arguments).is_ok()
    }

    fn check(self, arguments: &[f64]) -> Result<(), ErrorKind> {
        for (position, &value) in arguments.iter().enumerate() {
            Law::Compound(self).check_argument(position, value)?;
        }
        for (law, first) in self.children() {
            law.check_arguments(&arguments[first..][..law.argument_count()])?;
        }
        self.check_relations(arguments)?;
        if let Shape::Truncated(law) = self.shape() {
            let (inner, low, high) = split_limits(*law, arguments);
            if law.ln_mass(low, high, inner) == f64::NEG_INFINITY {
                return Err(bad("probability between the limits", "positive", 0.0));
            }
        }
        Ok(())
    }

    /// Checks what ties the arguments of this law to each other.
    fn check_relations<S: Scalar>(self, arguments: &[S]) -> Result<(), ErrorKind> {
        let sums_to_one = |name, count: usize| {
            let sum: f64 = arguments[..count].iter().map(|weight| weight.value()).sum();
            if (sum - 1.0).abs() <= WEIGHT_SLACK {
                Ok(())
            } else {
                Err(bad(name, "1", sum))
            }
        };
        // The density of a point mass is +∞, which cannot carry a weight.
        let is_point = |(law, first): (Law, usize)| {
            let plain = super::first_three(&arguments[first..]).map(S::value);
            !law.is_discrete() && law.point_mass(plain).is_some()
        };
        if !matches!(self.shape(), Shape::Censored(_)) && self.children().any(is_point) {
            return Err(bad("width of a law inside another", "positive", 0.0));
        }
        match self.shape() {
            Shape::Categorical(count) => sums_to_one("sum of the probabilities", *count),
            Shape::Mixture(laws) => sums_to_one("sum of the weights", laws.len()),
            Shape::ZeroInflated(_) => Ok(()),
            Shape::Truncated(law) | Shape::Censored(law) => {
                let (_, low, high) = split_limits(*law, arguments);
                let (low, high) = (low.value(), high.value());
                if high <= low {
                    return Err(bad("high limit", "above the low limit", high));
                }
                let needs_counts = law.is_discrete() && matches!(self.shape(), Shape::Censored(_));
                match [low, high]
                    .into_iter()
                    .find(|limit| limit.fract().abs() > 0.0)
                {
                    Some(limit) if needs_counts => {
                        Err(bad("limit of a count", "a whole number", limit))
                    }
                    _ => Ok(()),
                }
            }
        }
    }
}
