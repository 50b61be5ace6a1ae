//! The probability laws of one number.

mod angle;
mod batch;
mod density;
mod distribution;
mod incomplete;
mod range;
mod special;
mod tails;

pub(crate) use batch::Irregular;
pub(crate) use density::meets;
pub use distribution::{Distribution, Generator};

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
}

impl Law {
    /// Every law.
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

    /// Whether the law gives whole numbers.
    pub fn is_discrete(self) -> bool {
        matches!(
            self,
            Law::Poisson | Law::Bernoulli | Law::Binomial | Law::NegativeBinomial
        )
    }

    /// Whether the law gives angles, equal when a full turn apart.
    pub fn is_angular(self) -> bool {
        matches!(self, Law::VonMises | Law::WrappedNormal)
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
        }
    }
}
