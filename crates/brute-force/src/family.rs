//! The laws, each given by a centre and a spread, with their textbook densities.

use std::f64::consts::{LN_2, PI, TAU};

use libm::lgamma;
use numerics::normal::{cdf, ln_cdf, quantile};
use rand::RngExt;
use rand_distr::{Beta, Binomial, Exp1, Gamma, Poisson, StandardNormal, StudentT};
use state_space::Generator;

use crate::Moments;

/// A law less its centre and spread. Where no spread is named, it must be 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    /// The centre itself.
    Exact,
    /// By mean and sd.
    Normal,
    /// By location and scale, with these degrees of freedom.
    StudentT(f64),
    /// By location and scale.
    Cauchy,
    /// By location and scale.
    Laplace,
    /// By middle and half-width.
    Uniform,
    /// By median and the sd of the logarithm.
    LogNormal,
    /// By mean, with this shape.
    Gamma(f64),
    /// By mean.
    Exponential,
    /// By mean and 1/√concentration.
    VonMises,
    /// By mean and sd.
    WrappedNormal,
    /// By mean.
    Poisson,
    /// By probability.
    Bernoulli,
    /// By probability, with this many trials.
    Binomial(u32),
    /// By mean, with this size.
    NegativeBinomial(f64),
    /// By scale, with this shape.
    Weibull(f64),
    /// By mean and sd, of a normal law whose sd is five times as large with this probability.
    Contaminated(f64),
    /// By mean, with this sum of its two shapes.
    Beta(f64),
    /// By mean probability, with this many trials and shapes that sum to 4.
    BetaBinomial(u32),
    /// By the probability of 1 or 2, which are equally likely. Otherwise 0.
    Categorical,
    /// By the mean of a Poisson law, which is replaced by 0 with this probability.
    ZeroInflated(f64),
    /// By the mean and sd of a normal law, of which the part above this limit is kept.
    Truncated(f64),
    /// By the mean and sd of a normal law, whose values below this limit read as the limit.
    Censored(f64),
    /// By location and scale. A model file writes it as a `log_density`.
    Logistic,
}

const CONTAMINATION: f64 = 5.0;

fn ln_beta(a: f64, b: f64) -> f64 {
    lgamma(a) + lgamma(b) - lgamma(a + b)
}

/// The density of a contaminated normal law at zero, over that of a normal law.
fn contaminated_peak(share: f64) -> f64 {
    1.0 - share + share / CONTAMINATION
}

use Family as F;

fn wrap(angle: f64) -> f64 {
    angle - TAU * (angle / TAU).round()
}

/// `count · ln(value)`, which is 0 for no count.
fn ln_power(value: f64, count: f64) -> f64 {
    if count == 0.0 {
        0.0
    } else {
        count * value.ln()
    }
}

fn ln_von_mises(gap: f64, concentration: f64) -> f64 {
    let ln_shape = |angle: f64| -2.0 * concentration * (0.5 * angle).sin().powi(2);
    // The trapezoid rule is exact to rounding on a circle, once it resolves the peak.
    let points = 20 + (9.0 * concentration.sqrt()) as u32;
    let step = TAU / f64::from(points);
    let mass: f64 = (0..points)
        .map(|k| ln_shape(step * f64::from(k)).exp())
        .sum();
    ln_shape(gap) - (step * mass).ln()
}

fn ln_wrapped_normal(gap: f64, sd: f64) -> f64 {
    let ln_shape = |turns: i32| -0.5 * ((wrap(gap) + TAU * f64::from(turns)) / sd).powi(2);
    let turns = 1 + (1.5 * sd) as i32;
    let sum: f64 = (-turns..=turns)
        .map(|k| (ln_shape(k) - ln_shape(0)).exp())
        .sum();
    ln_shape(0) + (sum / (sd * TAU.sqrt())).ln()
}

impl Family {
    /// The law's name in a model file.
    pub fn name(self) -> &'static str {
        match self {
            F::Exact => "exact",
            F::Normal => "normal",
            F::StudentT(_) => "student_t",
            F::Cauchy => "cauchy",
            F::Laplace => "laplace",
            F::Uniform => "uniform",
            F::LogNormal => "lognormal",
            F::Gamma(_) => "gamma",
            F::Exponential => "exponential",
            F::VonMises => "von_mises",
            F::WrappedNormal => "wrapped_normal",
            F::Poisson => "poisson",
            F::Bernoulli => "bernoulli",
            F::Binomial(_) => "binomial",
            F::NegativeBinomial(_) => "negative_binomial",
            F::Weibull(_) => "weibull",
            F::Contaminated(_) => "mixture",
            F::Beta(_) => "beta",
            F::BetaBinomial(_) => "beta_binomial",
            F::Categorical => "categorical",
            F::ZeroInflated(_) => "zero_inflated",
            F::Truncated(_) => "truncated",
            F::Censored(_) => "censored",
            F::Logistic => "log_density",
        }
    }

    /// The entry of a model file, given the formulas of the centre and the spread.
    pub(crate) fn text(self, centre: &str, spread: &str) -> String {
        let arguments = match self {
            F::Exact => return centre.into(),
            F::Normal | F::Cauchy | F::Laplace | F::WrappedNormal => format!("{centre}, {spread}"),
            F::StudentT(df) => format!("{df}, {centre}, {spread}"),
            F::Uniform => format!("{centre} - ({spread}), {centre} + ({spread})"),
            F::LogNormal => format!("log({centre}), {spread}"),
            F::Gamma(shape) => format!("{shape}, {shape}/({centre})"),
            F::Exponential => format!("1/({centre})"),
            F::VonMises => format!("{centre}, 1/({spread})^2"),
            F::Poisson | F::Bernoulli => centre.into(),
            F::Binomial(trials) => format!("{trials}, {centre}"),
            F::NegativeBinomial(size) => format!("{centre}, {size}"),
            F::Weibull(shape) => format!("{shape}, {centre}"),
            F::Contaminated(share) => format!(
                "[1 - {share}, {share}], [normal({centre}, {spread}), normal({centre}, {CONTAMINATION}*({spread}))]"
            ),
            F::Beta(sum) => format!("{sum}*({centre}), {sum}*(1 - ({centre}))"),
            F::BetaBinomial(trials) => format!("{trials}, 4*({centre}), 4*(1 - ({centre}))"),
            F::Categorical => format!("[1 - ({centre}), ({centre})/2, ({centre})/2]"),
            F::ZeroInflated(share) => format!("{share}, poisson({centre})"),
            F::Truncated(low) | F::Censored(low) => {
                format!("normal({centre}, {spread}), {low}, inf")
            }
            F::Logistic => {
                format!("-2*log(2*cosh((observed - ({centre}))/({spread})/2)) - log({spread})")
            }
        };
        format!("{}({arguments})", self.name())
    }

    /// Whether a draw is the centre plus the spread times a fixed noise.
    pub(crate) fn is_additive(self) -> bool {
        matches!(
            self,
            F::Exact
                | F::Normal
                | F::StudentT(_)
                | F::Cauchy
                | F::Laplace
                | F::Uniform
                | F::Contaminated(_)
        )
    }

    /// Whether the same holds of the logarithms of the draw and the centre.
    pub(crate) fn is_positive(self) -> bool {
        matches!(
            self,
            F::LogNormal | F::Gamma(_) | F::Exponential | F::Weibull(_)
        )
    }

    /// Whether it has a spread besides its centre, among the laws of states.
    pub(crate) fn has_spread(self) -> bool {
        !matches!(
            self,
            F::Exact | F::Gamma(_) | F::Exponential | F::Weibull(_)
        )
    }

    /// The scale on which the noise is added.
    pub(crate) fn axis(self, value: f64) -> f64 {
        if self.is_positive() {
            value.ln()
        } else {
            value
        }
    }

    /// The values of the noise at which its density has a jump or a kink.
    pub(crate) fn corners(self) -> &'static [f64] {
        match self {
            F::Uniform => &[-1.0, 1.0],
            F::Laplace => &[0.0],
            _ => &[],
        }
    }

    /// The log-density of the noise of an additive or positive law, less its greatest value, at 0.
    #[inline]
    pub(crate) fn ln_shape(self, noise: f64) -> f64 {
        match self {
            F::Normal | F::LogNormal => -0.5 * noise * noise,
            F::StudentT(df) => -0.5 * (df + 1.0) * (1.0 + noise * noise / df).ln(),
            F::Cauchy => -(1.0 + noise * noise).ln(),
            F::Laplace => -noise.abs(),
            F::Uniform if noise.abs() <= 1.0 => 0.0,
            F::Gamma(shape) => shape * (noise + 1.0 - noise.exp()),
            F::Exponential => noise + 1.0 - noise.exp(),
            F::Weibull(shape) => F::Exponential.ln_shape(shape * noise),
            F::Contaminated(share) => {
                let [narrow, wide] = [noise, noise / CONTAMINATION].map(|z| -0.5 * z * z);
                let sum = (1.0 - share) * (narrow - wide).exp() + share / CONTAMINATION;
                wide + (sum / contaminated_peak(share)).ln()
            }
            _ => f64::NEG_INFINITY,
        }
    }

    /// That greatest value.
    pub(crate) fn ln_peak(self) -> f64 {
        match self {
            F::Normal | F::LogNormal => -0.5 * TAU.ln(),
            F::StudentT(df) => lgamma(0.5 * (df + 1.0)) - lgamma(0.5 * df) - 0.5 * (PI * df).ln(),
            F::Cauchy => -PI.ln(),
            F::Laplace | F::Uniform => -LN_2,
            F::Gamma(shape) => shape * (shape.ln() - 1.0) - lgamma(shape),
            F::Exponential => -1.0,
            F::Weibull(shape) => shape.ln() - 1.0,
            F::Contaminated(share) => F::Normal.ln_peak() + contaminated_peak(share).ln(),
            _ => f64::NAN,
        }
    }

    /// The log-density at `y`. Arguments that overflowed give a density of zero.
    pub(crate) fn ln_density(self, y: f64, centre: f64, spread: f64) -> f64 {
        let value = match self {
            F::VonMises => ln_von_mises(y - centre, spread.powi(-2)),
            F::WrappedNormal => ln_wrapped_normal(y - centre, spread),
            F::Poisson => ln_power(centre, y) - centre - lgamma(y + 1.0),
            F::Bernoulli => F::Binomial(1).ln_density(y, centre, spread),
            F::Binomial(trials) => {
                let misses = f64::from(trials) - y;
                let ways = lgamma(y + misses + 1.0) - lgamma(y + 1.0) - lgamma(misses + 1.0);
                ways + ln_power(centre, y) + ln_power(1.0 - centre, misses)
            }
            F::NegativeBinomial(size) => {
                let ways = lgamma(y + size) - lgamma(size) - lgamma(y + 1.0);
                ways + ln_power(centre / (centre + size), y) - size * (centre / size).ln_1p()
            }
            F::Beta(sum) => {
                let (a, b) = (sum * centre, sum * (1.0 - centre));
                (a - 1.0) * y.ln() + (b - 1.0) * (-y).ln_1p() - ln_beta(a, b)
            }
            F::BetaBinomial(trials) => {
                let (a, b, misses) = (4.0 * centre, 4.0 * (1.0 - centre), f64::from(trials) - y);
                let ways = lgamma(y + misses + 1.0) - lgamma(y + 1.0) - lgamma(misses + 1.0);
                ways + ln_beta(y + a, misses + b) - ln_beta(a, b)
            }
            F::Categorical => f64::ln(if y == 0.0 { 1.0 - centre } else { 0.5 * centre }),
            F::ZeroInflated(share) if y == 0.0 => (share + (1.0 - share) * (-centre).exp()).ln(),
            F::ZeroInflated(share) => (-share).ln_1p() + F::Poisson.ln_density(y, centre, spread),
            F::Truncated(low) => {
                F::Normal.ln_density(y, centre, spread) - ln_cdf((centre - low) / spread)
            }
            F::Censored(low) if y == low => ln_cdf((low - centre) / spread),
            F::Censored(_) => F::Normal.ln_density(y, centre, spread),
            F::Logistic => {
                let noise = ((y - centre) / spread).abs();
                -noise - 2.0 * (-noise).exp().ln_1p() - spread.ln()
            }
            _ => {
                let noise = (self.axis(y) - self.axis(centre)) / spread;
                let stretch = if self.is_positive() { y } else { 1.0 };
                self.ln_shape(noise) + self.ln_peak() - (spread * stretch).ln()
            }
        };
        if value.is_finite() {
            value
        } else {
            f64::NEG_INFINITY
        }
    }

    /// The centre from `low` to `high` that makes `y` likeliest.
    pub(crate) fn likeliest_centre(self, y: f64, low: f64, high: f64) -> f64 {
        let middle = 0.5 * (low + high);
        let best = match self {
            F::VonMises | F::WrappedNormal => middle + wrap(y - middle),
            F::Binomial(trials) | F::BetaBinomial(trials) => y / f64::from(trials),
            F::Categorical => y.min(1.0),
            F::Censored(limit) if y == limit => low,
            // For a reading near 0 or 1, the likeliest mean stays well inside.
            F::Beta(sum) => y.clamp(0.1 / sum, 1.0 - 0.1 / sum),
            _ => y,
        };
        best.max(low).min(high)
    }

    /// The mean and sd of a draw, for the laws of readings that have both.
    pub(crate) fn moments(self, centre: f64, spread: f64) -> Option<Moments> {
        let trials = |count: f64| (count * centre, count * centre * (1.0 - centre));
        let (mean, variance) = match self {
            F::Normal => (centre, spread * spread),
            F::StudentT(df) if df > 2.0 => (centre, spread * spread * df / (df - 2.0)),
            F::Laplace => (centre, 2.0 * spread * spread),
            F::Uniform => (centre, spread * spread / 3.0),
            F::Gamma(shape) => (centre, centre * centre / shape),
            F::Exponential => (centre, centre * centre),
            F::Poisson => (centre, centre),
            F::Bernoulli => trials(1.0),
            F::Binomial(count) => trials(count.into()),
            F::NegativeBinomial(size) => (centre, centre + centre * centre / size),
            _ => return None,
        };
        Some(Moments {
            mean,
            sd: variance.sqrt(),
        })
    }

    /// A draw, or `None` if the arguments are out of range.
    pub(crate) fn sample(self, centre: f64, spread: f64, rng: &mut Generator) -> Option<f64> {
        let (normal, flat): (f64, f64) = (rng.sample(StandardNormal), rng.random_range(-1.0..1.0));
        let exponential: f64 = rng.sample(Exp1);
        let gamma = |shape: f64| Gamma::new(shape, centre / shape).ok();
        let value = match self {
            F::Exact => centre,
            F::Normal => centre + spread * normal,
            F::StudentT(df) => centre + spread * rng.sample(StudentT::new(df).ok()?),
            F::Cauchy => centre + spread * (0.5 * PI * flat).tan(),
            F::Laplace => centre + spread * exponential.copysign(flat),
            F::Uniform => centre + spread * flat,
            F::LogNormal => centre * (spread * normal).exp(),
            F::Gamma(shape) => rng.sample(gamma(shape)?),
            F::Exponential => centre * exponential,
            F::VonMises => loop {
                let angle = rng.random_range(-PI..PI);
                if rng.random::<f64>().ln() * spread * spread < angle.cos() - 1.0 {
                    break wrap(centre + angle);
                }
            },
            F::WrappedNormal => wrap(centre + spread * normal),
            F::Poisson | F::NegativeBinomial(_) if centre == 0.0 => 0.0,
            F::Poisson => rng.sample(Poisson::new(centre).ok()?),
            F::Bernoulli => F::Binomial(1).sample(centre, spread, rng)?,
            F::Binomial(trials) => rng.sample(Binomial::new(trials.into(), centre).ok()?) as f64,
            F::NegativeBinomial(size) => F::Poisson.sample(rng.sample(gamma(size)?), 1.0, rng)?,
            F::Weibull(shape) => centre * exponential.powf(shape.recip()),
            F::Contaminated(share) => {
                centre
                    + spread
                        * normal
                        * if rng.random_bool(share) {
                            CONTAMINATION
                        } else {
                            1.0
                        }
            }
            F::Beta(sum) => Some(rng.sample(Beta::new(sum * centre, sum * (1.0 - centre)).ok()?))
                .filter(|y| (1e-9..1.0 - 1e-9).contains(y))?,
            F::BetaBinomial(trials) => F::Binomial(trials).sample(
                F::Beta(4.0).sample(centre, spread, rng)?,
                spread,
                rng,
            )?,
            F::Categorical => {
                F::Bernoulli.sample(centre, spread, rng)? * if flat < 0.0 { 1.0 } else { 2.0 }
            }
            F::ZeroInflated(share) if rng.random_bool(share) => 0.0,
            F::ZeroInflated(_) => F::Poisson.sample(centre, spread, rng)?,
            F::Truncated(low) => {
                centre - spread * quantile(flat.abs() * cdf((centre - low) / spread))
            }
            F::Censored(low) => (centre + spread * normal).max(low),
            F::Logistic => centre + 2.0 * spread * flat.atanh(),
        };
        value.is_finite().then_some(value)
    }
}
