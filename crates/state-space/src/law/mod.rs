//! The probability laws of one number.

mod angle;
mod batch;
mod bound;
mod compound;
mod compound_density;
mod compound_distribution;
mod density;
mod distribution;
mod incomplete;
mod properties;
mod range;
mod special;
mod tails;

pub(crate) use batch::Irregular;
pub use compound::{Compound, Shape};
pub(crate) use density::meets;
pub use distribution::{Distribution, Generator};
pub use properties::{Corner, Support, Tails};

/// A family of probability laws on the line. Arguments come in Stan's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Law {
    /// `normal(mean, sd)`
    Normal,
    /// `student_t(df, location, scale)`
    StudentT,
    /// `cauchy(location, scale)`
    Cauchy,
    /// `laplace(location, scale)`
    Laplace,
    /// `lognormal(log_mean, log_sd)`
    LogNormal,
    /// `gamma(shape, rate)`
    Gamma,
    /// `exponential(rate)`
    Exponential,
    /// `uniform(low, high)`
    Uniform,
    /// `von_mises(mean, concentration)`
    VonMises,
    /// `wrapped_normal(mean, sd)`
    WrappedNormal,
    /// `poisson(rate)`
    Poisson,
    /// `bernoulli(p)`
    Bernoulli,
    /// `binomial(trials, p)`
    Binomial,
    /// `negative_binomial(mean, size)`
    NegativeBinomial,
    /// `beta(a, b)`
    Beta,
    /// `weibull(shape, scale)`
    Weibull,
    /// `beta_binomial(trials, a, b)`
    BetaBinomial,
    /// `log_density(formula)`: the one argument is the log-density at the row's own reading. It has
    /// no draws and no distribution function.
    LogDensity,
    /// A [categorical](Self::categorical), [mixed](Self::mixture), [zero-inflated](Self::zero_inflated),
    /// [truncated](Self::truncated) or [censored](Self::censored) law.
    Compound(Compound),
}

impl Law {
    /// Every law that has a [`Distribution`] and is not [compound](Self::Compound).
    pub const ALL: &[Law] = &[
        Law::Normal,
        Law::StudentT,
        Law::Cauchy,
        Law::Laplace,
        Law::LogNormal,
        Law::Gamma,
        Law::Exponential,
        Law::Uniform,
        Law::VonMises,
        Law::WrappedNormal,
        Law::Poisson,
        Law::Bernoulli,
        Law::Binomial,
        Law::NegativeBinomial,
        Law::Beta,
        Law::Weibull,
        Law::BetaBinomial,
    ];

    /// The law's name in a model file.
    pub fn name(self) -> &'static str {
        self.signature().0
    }

    /// The names of the arguments, in order.
    #[inline]
    pub fn argument_names(self) -> &'static [&'static str] {
        self.signature().1
    }

    #[inline]
    pub(crate) fn argument_count(self) -> usize {
        self.argument_names().len()
    }

    #[inline]
    fn signature(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Law::Normal => ("normal", &["mean", "sd"]),
            Law::StudentT => ("student_t", &["df", "location", "scale"]),
            Law::Cauchy => ("cauchy", &["location", "scale"]),
            Law::Laplace => ("laplace", &["location", "scale"]),
            Law::LogNormal => ("lognormal", &["log_mean", "log_sd"]),
            Law::Gamma => ("gamma", &["shape", "rate"]),
            Law::Exponential => ("exponential", &["rate"]),
            Law::Uniform => ("uniform", &["low", "high"]),
            Law::VonMises => ("von_mises", &["mean", "concentration"]),
            Law::WrappedNormal => ("wrapped_normal", &["mean", "sd"]),
            Law::Poisson => ("poisson", &["rate"]),
            Law::Bernoulli => ("bernoulli", &["p"]),
            Law::Binomial => ("binomial", &["trials", "p"]),
            Law::NegativeBinomial => ("negative_binomial", &["mean", "size"]),
            Law::Beta => ("beta", &["a", "b"]),
            Law::Weibull => ("weibull", &["shape", "scale"]),
            Law::BetaBinomial => ("beta_binomial", &["trials", "a", "b"]),
            Law::LogDensity => ("log_density", &["log-density"]),
            Law::Compound(compound) => compound.signature(),
        }
    }
}

/// As many arguments as a plain law may have. Absent ones are NaN.
#[inline]
fn first_three<S: numerics::Scalar>(arguments: &[S]) -> [S; 3] {
    [0, 1, 2].map(|index| arguments.get(index).copied().unwrap_or(S::from(f64::NAN)))
}
