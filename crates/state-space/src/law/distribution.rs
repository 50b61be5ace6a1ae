//! A law with its arguments: moments, support and draws.

use std::f64::consts::{PI, SQRT_2};
use std::fmt;

use numerics::Scalar;
use rand::{Rng, RngExt};
use rand_distr::{Binomial, Exp1, Gamma, Open01, Poisson, StandardNormal};

use super::Law;
use super::special::wrap;
use crate::{Arguments, ErrorKind};

/// The random generator of every simulation, named so that a seed means the same everywhere.
pub type Generator = rand_xoshiro::Xoshiro256PlusPlus;

/// Counts with a larger variance are drawn from their normal limit, as the exact samplers lose
/// their digits there. The skewness is then below 10⁻⁶.
const NORMAL_LIMIT: f64 = 1e12;

/// A [`Law`] with arguments that are finite and in range.
///
/// An angle is taken to lie within half a turn of its mean, but for [draws](Self::sample), which lie
/// between −π and π as an instrument would report them.
#[derive(Clone, Copy)]
pub struct Distribution {
    pub(super) law: Law,
    /// The arguments of a plain law.
    pub(super) leading: [f64; 3],
    /// Those of a compound law, kept apart so that making a plain one does not write them.
    all: Option<[f64; Law::MAX_ARGUMENTS]>,
}

impl fmt::Debug for Distribution {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Distribution"))
            .field("law", &self.law)
            .field("arguments", &self.arguments())
            .finish()
    }
}

impl Law {
    /// The law at the given arguments. The error names the first one that is out of range.
    #[inline]
    pub fn with(self, arguments: &[f64]) -> Result<Distribution, ErrorKind> {
        self.check_arguments(arguments)?;
        if self.is_general() && !self.has_distribution() {
            return Err(ErrorKind::DoesNotExist {
                quantity: "a draw or a distribution function of `log_density`",
            });
        }
        Ok(self.unchecked(arguments))
    }

    /// The law at the arguments of one state in a batch.
    #[inline]
    pub fn at(self, arguments: &Arguments, index: usize) -> Result<Distribution, ErrorKind> {
        if arguments.count() > 3 {
            return self.at_many(arguments, index);
        }
        let values = arguments.leading().map(|values| values.at(index));
        self.with(&values[..arguments.count()])
    }

    #[inline(never)]
    fn at_many(self, arguments: &Arguments, index: usize) -> Result<Distribution, ErrorKind> {
        let mut values = [0.0; Law::MAX_ARGUMENTS];
        let values = &mut values[..arguments.count().min(self.argument_count())];
        for (position, value) in values.iter_mut().enumerate() {
            *value = arguments.get(position).at(index);
        }
        self.with(values)
    }

    /// The ends of a plain law's support.
    #[inline]
    pub(super) fn ends(self, arguments @ [a, b, _]: [f64; 3]) -> (f64, f64) {
        if let Some(point) = self.point_mass(arguments) {
            return (point, point);
        }
        match self {
            Law::Normal
            | Law::StudentT
            | Law::Cauchy
            | Law::Laplace
            | Law::LogDensity
            | Law::Compound(_) => (f64::NEG_INFINITY, f64::INFINITY),
            Law::Uniform => (a, b),
            Law::VonMises | Law::WrappedNormal => (a - PI, a + PI),
            Law::Bernoulli | Law::Beta => (0.0, 1.0),
            Law::Binomial | Law::BetaBinomial => (0.0, a),
            Law::LogNormal
            | Law::Gamma
            | Law::Exponential
            | Law::Weibull
            | Law::Poisson
            | Law::NegativeBinomial => (0.0, f64::INFINITY),
        }
    }

    /// Surplus arguments are ignored.
    #[inline]
    pub(super) fn unchecked(self, arguments: &[f64]) -> Distribution {
        let padded = |position: usize| arguments.get(position).copied().unwrap_or(0.0);
        Distribution {
            law: self,
            leading: std::array::from_fn(padded),
            all: self.shape().map(|_| std::array::from_fn(padded)),
        }
    }
}

impl Distribution {
    /// The family.
    pub fn law(&self) -> Law {
        self.law
    }

    /// The arguments, in the order of [`Law::argument_names`].
    pub fn arguments(&self) -> &[f64] {
        let all = self.all.as_ref().map_or(&self.leading[..], |all| all);
        &all[..self.law.argument_count()]
    }

    /// The log-density, as in [`Law::log_density`].
    pub fn log_density(&self, value: f64) -> f64 {
        self.law.log_density(value, self.arguments())
    }

    /// The only value that can be drawn, if there is just one, as with a zero sd.
    #[inline]
    pub fn point_mass(&self) -> Option<f64> {
        match self.law {
            Law::Compound(compound) => {
                let (low, high) = self.compound_support(compound);
                (low == high).then_some(low)
            }
            law => law.point_mass(self.leading),
        }
    }

    /// The mean, unless the tails are too heavy for one.
    #[inline]
    pub fn mean(&self) -> Option<f64> {
        let [a, b, _] = self.leading;
        match self.law {
            Law::Cauchy => self.point_mass(),
            Law::StudentT if a <= 1.0 => self.point_mass(),
            Law::LogNormal => Some((a + 0.5 * b * b).exp()),
            Law::Weibull => self.law.mean(&[a, b]),
            Law::Compound(_) => Some(self.compound_moments().0).filter(|mean| !mean.is_nan()),
            _ => Some(self.centre()),
        }
    }

    /// The variance, which is infinite where it does not exist.
    ///
    /// For a wrapped normal this is the variance before wrapping.
    #[inline]
    pub fn variance(&self) -> f64 {
        let [a, b, c] = self.leading;
        match self.law {
            Law::Compound(_) => self.compound_moments().1,
            _ if self.point_mass().is_some() => 0.0,
            Law::Normal | Law::WrappedNormal => b * b,
            Law::StudentT if a > 2.0 => c * c * (a / (a - 2.0)),
            Law::StudentT | Law::Cauchy | Law::LogDensity => f64::INFINITY,
            Law::Laplace => 2.0 * b * b,
            Law::LogNormal => (2.0 * (a + b * b) + (-(-b * b).exp_m1()).ln()).exp(),
            Law::Gamma => a / b / b,
            Law::Exponential => a.powi(-2),
            Law::Uniform => (b - a).powi(2) / 12.0,
            Law::VonMises => super::angle::von_mises_variance(b),
            Law::Poisson => a,
            Law::Bernoulli => a * (1.0 - a),
            Law::Binomial => a * b * (1.0 - b),
            Law::NegativeBinomial => a * (1.0 + a / b),
            Law::Beta => a / (a + b) * (b / (a + b)) / (a + b + 1.0),
            Law::BetaBinomial => a * (b / (b + c)) * (c / (b + c)) * ((b + c + a) / (b + c + 1.0)),
            Law::Weibull => weibull_variance(a, b),
        }
    }

    /// A central value that always exists: the mean, or the median of a law with heavy tails.
    #[inline]
    pub fn centre(&self) -> f64 {
        let [a, b, c] = self.leading;
        match self.law {
            Law::StudentT => b,
            Law::LogNormal => a.exp(),
            Law::Gamma => a / b,
            Law::Exponential => a.recip(),
            Law::Uniform => a.midpoint(b),
            Law::Binomial => a * b,
            Law::Beta => a / (a + b),
            Law::BetaBinomial => a * (b / (b + c)),
            Law::Weibull if a < 1.0 => b * std::f64::consts::LN_2.powf(a.recip()),
            Law::Weibull => b * (1.0 + a.recip()).lgamma().exp(),
            Law::Compound(_) => match self.compound_moments() {
                (mean, variance) if variance.is_finite() => mean,
                _ => self.quantile(0.5),
            },
            Law::Normal
            | Law::Cauchy
            | Law::Laplace
            | Law::VonMises
            | Law::WrappedNormal
            | Law::Poisson
            | Law::Bernoulli
            | Law::NegativeBinomial
            | Law::LogDensity => a,
        }
    }

    /// The width of the bulk about the [`centre`](Self::centre), which always exists: the sd, or the
    /// scale of a law with heavy tails.
    #[inline]
    pub fn scale(&self) -> f64 {
        let [a, b, c] = self.leading;
        match self.law {
            Law::Normal | Law::Cauchy | Law::WrappedNormal => b,
            Law::StudentT => c,
            Law::Laplace => SQRT_2 * b,
            Law::LogNormal => (a + b.ln()).exp(),
            Law::Gamma => a.sqrt() / b,
            Law::Exponential => a.recip(),
            Law::Uniform => (b - a) / 12_f64.sqrt(),
            Law::Weibull if a < 1.0 => b,
            Law::Compound(_) if self.tail_index() <= 2.0 => {
                // Atoms may hold the quartiles together.
                let half_width =
                    |tail: f64| 0.5 * (self.upper_quantile(tail) - self.quantile(tail));
                let widths = [0.25, 1e-2, 1e-4, 1e-8].into_iter().map(half_width);
                widths.into_iter().find(|&width| width > 0.0).unwrap_or(0.0)
            }
            _ => self.variance().sqrt(),
        }
    }

    /// The ends of the smallest interval that holds all the mass. They may be infinite.
    #[inline]
    pub fn support(&self) -> (f64, f64) {
        match self.law {
            Law::Compound(compound) => self.compound_support(compound),
            law => law.ends(self.leading),
        }
    }

    /// A random draw. It is infinite if it overflows.
    pub fn sample<R: Rng + ?Sized>(&self, rng: &mut R) -> f64 {
        let [a, b, c] = self.leading;
        if let Some(point) = self
            .law
            .point_mass(self.leading)
            .filter(|_| !self.law.is_angular())
        {
            return point;
        }
        match self.law {
            Law::Normal => a + b * normal(rng),
            Law::StudentT => b + c * normal(rng) * (0.5 * a / gamma(0.5 * a, rng)).sqrt(),
            Law::Cauchy => a + b * (PI * (uniform(rng) - 0.5)).tan(),
            Law::Laplace => a + b * rng.sample::<f64, _>(Exp1).copysign(uniform(rng) - 0.5),
            Law::LogNormal => (a + b * normal(rng)).exp(),
            // A small shape underflows often, and zero is outside the support.
            Law::Gamma => (gamma(a, rng) / b).max(f64::from_bits(1)),
            Law::Exponential => rng.sample::<f64, _>(Exp1) / a,
            Law::Uniform => (a + (b - a) * uniform(rng)).min(b),
            Law::VonMises => wrap(a + super::angle::sample_von_mises(b, rng)),
            Law::WrappedNormal => wrap(a + b * normal(rng)),
            Law::Poisson => poisson(a, rng),
            Law::Bernoulli => f64::from(uniform(rng) < a),
            Law::Binomial => binomial(a, b, rng),
            Law::NegativeBinomial => poisson(a * (gamma(b, rng) / b), rng),
            // The ends are outside the support.
            Law::Beta => beta(a, b, rng).clamp(f64::from_bits(1), 1_f64.next_down()),
            Law::Weibull => (b * rng.sample::<f64, _>(Exp1).powf(a.recip())).max(f64::from_bits(1)),
            Law::BetaBinomial => binomial(a, beta(b, c, rng), rng),
            Law::LogDensity => f64::NAN,
            Law::Compound(compound) => self.sample_compound(compound, rng),
        }
    }
}

fn weibull_variance(shape: f64, scale: f64) -> f64 {
    const ZETA_3: f64 = 1.202_056_903_159_594;
    let h = shape.recip();
    // The logarithm of the mean square over the squared mean, by its series where the two cancel.
    let excess = match h < 1e-4 {
        true => h * h * (PI * PI / 6.0 - h * (2.0 * ZETA_3 - h * 3.5 * PI.powi(4) / 90.0)),
        false => (1.0 + 2.0 * h).lgamma() - 2.0 * (1.0 + h).lgamma(),
    };
    (2.0 * (scale.ln() + (1.0 + h).lgamma()) + excess + (-(-excess).exp_m1()).ln()).exp()
}

/// A ratio of gamma draws, taken in logarithms as small shapes underflow.
fn beta<R: Rng + ?Sized>(a: f64, b: f64, rng: &mut R) -> f64 {
    let mut ln_gamma =
        |shape: f64| gamma(shape + 1.0, rng).ln() + uniform(rng).ln() / shape.max(1e-300);
    (ln_gamma(a) - ln_gamma(b)).logistic()
}

pub(super) fn normal<R: Rng + ?Sized>(rng: &mut R) -> f64 {
    rng.sample(StandardNormal)
}

pub(super) fn uniform<R: Rng + ?Sized>(rng: &mut R) -> f64 {
    rng.sample(Open01)
}

fn gamma<R: Rng + ?Sized>(shape: f64, rng: &mut R) -> f64 {
    match Gamma::new(shape, 1.0) {
        Ok(law) if shape < NORMAL_LIMIT => rng.sample(law),
        _ => shape + shape.sqrt() * normal(rng),
    }
}

fn poisson<R: Rng + ?Sized>(rate: f64, rng: &mut R) -> f64 {
    match Poisson::new(rate) {
        Ok(law) if rate < NORMAL_LIMIT => rng.sample(law),
        _ if rate.is_infinite() => rate,
        _ => (rate + rate.sqrt() * normal(rng)).round(),
    }
}

fn binomial<R: Rng + ?Sized>(trials: f64, p: f64, rng: &mut R) -> f64 {
    if p > 0.5 {
        return trials - binomial(trials, 1.0 - p, rng);
    }
    let mean = trials * p;
    match Binomial::new(trials as u64, p) {
        _ if p < 1e-8 => poisson(mean, rng).min(trials),
        Ok(law) if mean < NORMAL_LIMIT && trials < 1e18 => rng.sample(law) as f64,
        _ => (mean + (mean * (1.0 - p)).sqrt() * normal(rng)).round(),
    }
}
