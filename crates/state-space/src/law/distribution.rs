//! A law with its arguments: moments, support and draws.

use std::f64::consts::{PI, SQRT_2};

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
#[derive(Clone, Copy, Debug)]
pub struct Distribution {
    pub(super) law: Law,
    pub(super) arguments: [f64; 3],
}

impl Law {
    /// The law at the given arguments. The error names the first one that is out of range.
    #[inline]
    pub fn with(self, arguments: &[f64]) -> Result<Distribution, ErrorKind> {
        let expected = self.argument_names().len();
        if arguments.len() != expected {
            return Err(ErrorKind::SizeMismatch {
                quantity: "a law's arguments",
                expected,
                found: arguments.len(),
            });
        }
        let mut kept = [0.0; 3];
        for (position, &value) in arguments.iter().enumerate() {
            self.check_against(position, value, arguments[0])?;
            kept[position] = value;
        }
        Ok(Distribution {
            law: self,
            arguments: kept,
        })
    }

    /// The law at the arguments of one state in a batch.
    #[inline]
    pub fn at(self, arguments: &Arguments, index: usize) -> Result<Distribution, ErrorKind> {
        let values = arguments.leading().map(|values| values.at(index));
        self.with(&values[..arguments.count().min(values.len())])
    }
}

impl Distribution {
    /// The family.
    pub fn law(&self) -> Law {
        self.law
    }

    /// The arguments, in the order of [`Law::argument_names`].
    pub fn arguments(&self) -> &[f64] {
        &self.arguments[..self.law.argument_names().len()]
    }

    /// The log-density, as in [`Law::log_density`].
    pub fn log_density(&self, value: f64) -> f64 {
        self.law.log_density(value, &self.arguments)
    }

    /// The only value that can be drawn, if there is just one, as with a zero sd.
    #[inline]
    pub fn point_mass(&self) -> Option<f64> {
        self.law.point_mass(self.arguments)
    }

    /// The mean, unless the tails are too heavy for one.
    #[inline]
    pub fn mean(&self) -> Option<f64> {
        let [a, b, _] = self.arguments;
        match self.law {
            Law::Cauchy => self.point_mass(),
            Law::StudentT if a <= 1.0 => self.point_mass(),
            Law::LogNormal => Some((a + 0.5 * b * b).exp()),
            _ => Some(self.centre()),
        }
    }

    /// The variance, which is infinite where it does not exist.
    ///
    /// For a wrapped normal this is the variance before wrapping.
    #[inline]
    pub fn variance(&self) -> f64 {
        let [a, b, c] = self.arguments;
        match self.law {
            _ if self.point_mass().is_some() => 0.0,
            Law::Normal | Law::WrappedNormal => b * b,
            Law::StudentT if a > 2.0 => c * c * (a / (a - 2.0)),
            Law::StudentT | Law::Cauchy => f64::INFINITY,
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
        }
    }

    /// A central value that always exists: the mean, or the median of a law with heavy tails.
    #[inline]
    pub fn centre(&self) -> f64 {
        let [a, b, _] = self.arguments;
        match self.law {
            Law::StudentT => b,
            Law::LogNormal => a.exp(),
            Law::Gamma => a / b,
            Law::Exponential => a.recip(),
            Law::Uniform => a.midpoint(b),
            Law::Binomial => a * b,
            _ => a,
        }
    }

    /// The width of the bulk about the [`centre`](Self::centre), which always exists: the sd, or the
    /// scale of a law with heavy tails.
    #[inline]
    pub fn scale(&self) -> f64 {
        let [a, b, c] = self.arguments;
        match self.law {
            Law::Normal | Law::Cauchy | Law::WrappedNormal => b,
            Law::StudentT => c,
            Law::Laplace => SQRT_2 * b,
            Law::LogNormal => (a + b.ln()).exp(),
            Law::Gamma => a.sqrt() / b,
            Law::Exponential => a.recip(),
            Law::Uniform => (b - a) / 12_f64.sqrt(),
            _ => self.variance().sqrt(),
        }
    }

    /// The ends of the smallest interval that holds all the mass. They may be infinite.
    #[inline]
    pub fn support(&self) -> (f64, f64) {
        if let Some(point) = self.point_mass() {
            return (point, point);
        }
        let [a, b, _] = self.arguments;
        match self.law {
            Law::Normal | Law::StudentT | Law::Cauchy | Law::Laplace => {
                (f64::NEG_INFINITY, f64::INFINITY)
            }
            Law::Uniform => (a, b),
            Law::VonMises | Law::WrappedNormal => (a - PI, a + PI),
            Law::Bernoulli => (0.0, 1.0),
            Law::Binomial => (0.0, a),
            _ => (0.0, f64::INFINITY),
        }
    }

    /// A random draw. It is infinite if it overflows.
    pub fn sample<R: Rng + ?Sized>(&self, rng: &mut R) -> f64 {
        let [a, b, c] = self.arguments;
        if let Some(point) = self.point_mass().filter(|_| !self.law.is_angular()) {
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
        }
    }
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
