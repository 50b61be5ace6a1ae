//! The log-density at one value, for numbers and Taylor series alike.

use std::f64::consts::{LN_2, PI, TAU};

use numerics::Scalar;
use numerics::normal::LN_SQRT_2PI;

use super::Law;
use super::incomplete::beta_deviance;
use super::range::is_count;
use super::special::{
    BROAD_SD, deviance, ln_binomial_peak, ln_poisson_peak, ln_student_peak, ln_von_mises_mass,
    wrap, wrapped_terms,
};

/// Stands in for a `df` or a `size` that overflowed, where the law has a proper limit.
const HUGE: f64 = 1e300;

/// Whether a value meets a point mass, but for the rounding of the formula that placed it.
#[inline]
pub(crate) fn meets(value: f64, point: f64) -> bool {
    (value - point).abs() <= 64.0 * f64::EPSILON * value.abs().min(point.abs())
}

impl Law {
    /// The log-density at `value`, or the log-probability for a discrete law.
    ///
    /// | Case | Result |
    /// |---|---|
    /// | an argument is NaN, absent or out of range, or `value` is NaN | NaN |
    /// | `value` is outside the support, or an argument overflowed and took the mass with it | −∞ |
    /// | a zero sd, scale or width makes a point mass | +∞ at the point (to rounding), else −∞ |
    pub fn log_density<S: Scalar>(self, value: S, arguments: &[S]) -> S {
        let nan = S::from(f64::NAN);
        if let Law::Compound(_) = self {
            let is_defined = !value.value().is_nan() && self.allows(arguments);
            return if is_defined {
                self.term(value, arguments).ln
            } else {
                nan
            };
        }
        let mut arguments = super::first_three(arguments);
        if value.value().is_nan() || !self.allows(&arguments) {
            return nan;
        }
        match self {
            Law::StudentT => arguments[0] = arguments[0].min(HUGE),
            Law::NegativeBinomial => arguments[1] = arguments[1].min(HUGE),
            // +∞ would pass for a point mass.
            Law::LogDensity if arguments[0].value() == f64::INFINITY => return nan,
            Law::LogDensity => return arguments[0],
            _ => {}
        }
        let plain = arguments.map(S::value);
        let used = &plain[..self.argument_names().len()];
        if used.iter().any(|argument| argument.is_infinite()) || value.value().is_infinite() {
            return S::from(f64::NEG_INFINITY);
        }
        if self.is_discrete() {
            return self.log_probability(value.value(), arguments);
        }
        let Some(point) = self.point_mass(plain) else {
            return self.continuous_log_density(value, arguments);
        };
        let is_met = match self {
            Law::WrappedNormal => meets(
                TAU + point.abs(),
                TAU + point.abs() + wrap(value.value() - point),
            ),
            _ => meets(value.value(), point),
        };
        S::from(if is_met { 1.0 } else { -1.0 } * f64::INFINITY)
    }

    /// The only value that the law can give, if there is just one.
    #[inline]
    pub(super) fn point_mass(self, [a, b, c]: [f64; 3]) -> Option<f64> {
        match self {
            Law::Normal | Law::Cauchy | Law::Laplace | Law::WrappedNormal => {
                (b == 0.0).then_some(a)
            }
            Law::StudentT => (c == 0.0).then_some(b),
            Law::LogNormal => (b == 0.0).then(|| a.exp()),
            Law::Uniform => (a == b).then_some(a),
            Law::Poisson | Law::NegativeBinomial => (a == 0.0).then_some(0.0),
            Law::Bernoulli => (a == 0.0 || a == 1.0).then_some(a),
            Law::Binomial => (a == 0.0 || b == 0.0 || b == 1.0).then_some(a * b),
            Law::BetaBinomial => (a == 0.0).then_some(0.0),
            Law::Gamma
            | Law::Exponential
            | Law::VonMises
            | Law::Beta
            | Law::Weibull
            | Law::LogDensity
            | Law::Compound(_) => None,
        }
    }

    fn continuous_log_density<S: Scalar>(self, x: S, [a, b, c]: [S; 3]) -> S {
        let at = x.value();
        match self {
            Law::Normal => normal(x - a, b),
            Law::StudentT => student(a, x - b, c),
            Law::Cauchy => -ln_1p_square(x - a, b, S::from(1.0)) - b.ln() - PI.ln(),
            Law::Laplace => -(x - a).abs() / b - b.ln() - LN_2,
            Law::LogNormal if at > 0.0 => normal(x.ln() - a, b) - x.ln(),
            Law::Gamma if at > 0.0 => gamma(x, a, b),
            Law::Gamma if at == 0.0 && a.value() == 1.0 => b.ln() - b * x,
            Law::Exponential if at >= 0.0 => a.ln() - a * x,
            Law::Uniform if (a.value()..=b.value()).contains(&at) => -(b - a).ln(),
            Law::Weibull if at > 0.0 => {
                let exponent = a * (x.ln() - b.ln());
                a.ln() - x.ln() + (exponent.min(HUGE) - exponent.exp())
            }
            Law::Weibull if at == 0.0 && a.value() == 1.0 => -b.ln() - x / b,
            Law::Beta if at > 0.0 && at < 1.0 => beta(a, b, x, -x + 1.0),
            Law::Beta if at == 0.0 && a.value() == 1.0 => b.ln(),
            Law::Beta if at == 1.0 && b.value() == 1.0 => a.ln(),
            Law::VonMises => ((x - a) * 0.5).sin().powi(2) * b * -2.0 - ln_von_mises_mass(b),
            Law::WrappedNormal => wrapped_normal(wrap(x - a), b),
            _ => S::from(f64::NEG_INFINITY),
        }
    }

    fn log_probability<S: Scalar>(self, count: f64, [a, b, c]: [S; 3]) -> S {
        let k = S::from(count);
        match self {
            _ if !is_count(count) => S::from(f64::NEG_INFINITY),
            Law::Poisson => -deviance(k, a) + ln_poisson_peak(count),
            Law::Bernoulli if count == 0.0 => (-a).ln_1p(),
            Law::Bernoulli if count == 1.0 => a.ln(),
            Law::Binomial if count <= a.value() => {
                let failures = a.value() - count;
                -deviance(k, a * b) - deviance(S::from(failures), a * (-b + 1.0))
                    + ln_binomial_peak(count, failures)
            }
            Law::BetaBinomial if count <= a.value() => {
                // Bayes's rule at the posterior mean: the likelihood, times the prior, over the posterior.
                let failures = a.value() - count;
                let (first, second) = (b + count, c + failures);
                let [p, q] =
                    [first, second].map(|own| (own / (first + second)).max(f64::MIN_POSITIVE));
                ln_binomial_peak(k, S::from(failures))
                    - deviance(k, p * a.value())
                    - deviance(S::from(failures), q * a.value())
                    + (beta(b, c, p, q) - beta(first, second, p, q))
            }
            Law::NegativeBinomial if count == 0.0 => {
                let ratio = a / b;
                if ratio.value().is_finite() {
                    -b * ratio.ln_1p()
                } else {
                    b * (b.ln() - a.ln())
                }
            }
            Law::NegativeBinomial => {
                let ratio = (b + k) / (b + a);
                ln_binomial_peak(b, k) + (b / (b + k)).ln()
                    - b * (ratio - 1.0 - ratio.ln())
                    - deviance(k, ratio * a)
            }
            _ => S::from(f64::NEG_INFINITY),
        }
    }
}

fn normal<S: Scalar>(gap: S, sd: S) -> S {
    let z = gap / sd;
    z * -0.5 * z - sd.ln() - LN_SQRT_2PI
}

/// `ln(1 + (gap / scale)² / df)`, finite where the square overflows.
fn ln_1p_square<S: Scalar>(gap: S, scale: S, df: S) -> S {
    let z = gap / scale;
    let square = z * z / df;
    if square.value().is_finite() {
        square.ln_1p()
    } else {
        (gap.abs().ln() - scale.ln()) * 2.0 - df.ln()
    }
}

fn student<S: Scalar>(df: S, gap: S, scale: S) -> S {
    ln_student_peak(df, scale) - (df + 1.0) * 0.5 * ln_1p_square(gap, scale, df)
}

fn gamma<S: Scalar>(x: S, shape: S, rate: S) -> S {
    let scaled = rate * x;
    let fall = if scaled.value() >= f64::MIN_POSITIVE {
        deviance(shape, scaled)
    } else {
        shape * (shape.ln() - rate.ln() - x.ln() - 1.0)
    };
    ln_poisson_peak(shape) + shape.ln() - x.ln() - fall
}

/// The caller gives `y = 1 − x`.
fn beta<S: Scalar>(a: S, b: S, x: S, y: S) -> S {
    a.ln() + b.ln() - (a + b).ln() + ln_binomial_peak(a, b)
        - beta_deviance(a, b, x, y)
        - x.ln()
        - y.ln()
}

fn wrapped_normal<S: Scalar>(gap: S, sd: S) -> S {
    let terms = (1..=wrapped_terms(sd.value())).map(f64::from);
    let mut sum = S::from(0.0);
    if sd.value() > BROAD_SD {
        for k in terms {
            sum += (sd * sd * (-0.5 * k * k)).exp() * (gap * k).cos() * 2.0;
        }
        return sum.ln_1p() - TAU.ln();
    }
    for turns in terms.flat_map(|k| [TAU * k, -TAU * k]) {
        sum += ((gap + 0.5 * turns) * -turns / sd / sd).exp();
    }
    normal(gap, sd) + sum.ln_1p()
}
