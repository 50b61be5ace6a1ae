//! Distribution functions and quantiles, with relative accuracy in both tails.

use std::f64::consts::PI;

use numerics::{Scalar, find_root, normal};

use super::compound_density::{Tie, split_limits};
use super::incomplete::{self, Tail};
use super::special::{ln_student_peak, wrap};
use super::{Distribution, Law, Shape, angle};
use crate::functions::expm1;

/// The mass at or below a point, and the mass above it.
type Masses = (f64, f64);

impl Law {
    /// A tail at `value` of a plain law whose arguments are in range.
    pub(super) fn tail<S: Scalar>(self, value: S, arguments @ [a, b, c]: [S; 3]) -> Tail<S> {
        let is_off_turn = |gap: f64| gap.is_finite() && gap.abs() > PI + 1e-12;
        let x = match self {
            law if law.is_angular() && is_off_turn((value - a).value()) => a + wrap(value - a),
            law if law.is_discrete() => S::from(value.value().floor()),
            _ => value,
        };
        let (at, (low, high)) = (x.value(), self.ends(arguments.map(S::value)));
        let beyond = |gap: S, tail: Tail<S>| tail.on_side(gap.value() >= 0.0);
        // The upper tail is exp(−hazard).
        let survive = |hazard: S| match hazard.value() < 0.5 {
            true => Tail::lower(-expm1(-hazard)),
            false => Tail {
                factor: S::from(1.0),
                exponent: -hazard,
                is_upper: true,
            },
        };
        match self {
            _ if at.is_nan() => Tail::lower(x),
            _ if at >= high || at < low => Tail::lower(S::from(0.0)).on_side(at >= high),
            Law::Normal => Tail::normal((x - a) / b),
            Law::StudentT => beyond(x - b, student_tail(a, (x - b).abs() / c)),
            Law::Cauchy => beyond(x - a, Tail::lower(b.atan2((x - a).abs()) / PI)),
            Law::Laplace => Tail {
                factor: S::from(0.5),
                exponent: -(x - a).abs() / b,
                is_upper: at >= a.value(),
            },
            Law::LogNormal => Tail::normal((x.ln() - a) / b),
            Law::Gamma => incomplete::gamma(a, b * x),
            Law::Exponential => survive(a * x),
            Law::Weibull => survive((a * (x.ln() - b.ln())).exp()),
            Law::Uniform => Tail::smaller((x - a) / (b - a), (b - x) / (b - a)),
            Law::Beta => incomplete::beta(a, b, x, -x + 1.0),
            Law::VonMises | Law::WrappedNormal => {
                let mass = angle::tail(self, b.value(), (x - a).value().abs());
                beyond(x - a, Tail::lower(S::from(mass)))
            }
            Law::Poisson => incomplete::gamma(x + 1.0, a).swapped(),
            Law::Bernoulli => Tail::lower(a).swapped(),
            Law::Binomial => incomplete::beta(a - x, x + 1.0, -b + 1.0, b),
            Law::NegativeBinomial => incomplete::beta(b, x + 1.0, b / (a + b), a / (a + b)),
            Law::BetaBinomial if at + 0.5 < (a * (b / (b + c))).value() => {
                beta_binomial_lower(at, a.value(), b, c)
            }
            Law::BetaBinomial => {
                beta_binomial_lower(a.value() - at - 1.0, a.value(), c, b).swapped()
            }
            Law::LogDensity | Law::Compound(_) => Tail::lower(S::from(f64::NAN)),
        }
    }
}

/// The mass of a standard Student t law above `t`, which is at least 0.
fn student_tail<S: Scalar>(df: S, t: S) -> Tail<S> {
    let ratio = t / df.sqrt();
    if ratio.value() > 1e100 {
        let exponent = ln_student_peak(df, S::from(1.0)) - df * ratio.ln();
        return Tail {
            factor: df.sqrt().recip(),
            exponent,
            is_upper: true,
        };
    }
    if t.value() < 1e-3 && !t.is_constant() {
        // The incomplete beta function has no derivatives at its end, so integrate the density's series.
        let (mut term, mut sum) = (t, t);
        for k in (1..8).map(f64::from) {
            term = term * ratio * ratio * (df + (2.0 * k - 1.0)) / (-2.0 * k);
            sum += term / (2.0 * k + 1.0);
        }
        return Tail::lower(-sum * ln_student_peak(df, S::from(1.0)).exp() + 0.5).swapped();
    }
    let sum = ratio * ratio + 1.0;
    let tail = incomplete::beta(df * 0.5, S::from(0.5), sum.recip(), ratio * ratio / sum);
    let both_sides = if tail.is_upper {
        Tail::lower(tail.masses().0)
    } else {
        tail
    };
    both_sides.times(0.5).swapped()
}

/// Sums the probabilities from `count` down.
fn beta_binomial_lower<S: Scalar>(count: f64, trials: f64, a: S, b: S) -> Tail<S> {
    let (mut term, mut sum, mut k) = (S::from(1.0), S::from(1.0), count);
    // With a shape below 1 the probabilities rise again towards the end.
    while k > 0.0 && (a.value() < 1.0 || term.value() > 1e-20 * sum.value()) {
        term = term * ((b + (trials - k)) / (a + (k - 1.0))) * (k / (trials - k + 1.0));
        sum += term;
        k -= 1.0;
    }
    let exponent = Law::BetaBinomial.log_density(S::from(count), &[S::from(trials), a, b]);
    Tail {
        factor: S::from(1.0),
        exponent: exponent + sum.min(f64::MAX).ln(),
        is_upper: false,
    }
}

/// The least number that is enough, by halving the numbers in the order of their bits. Unlike a
/// root finder, this lands exactly on an atom or a count.
fn least_number(low: f64, high: f64, is_enough: impl Fn(f64) -> bool) -> f64 {
    let flip = |bits: i64| if bits < 0 { -(bits & i64::MAX) } else { bits };
    let number = |rank: i64| f64::from_bits(rank.unsigned_abs()).copysign(rank as f64);
    let (mut short, mut enough) = (flip(low.to_bits() as i64) - 1, flip(high.to_bits() as i64));
    while short + 1 < enough {
        let middle = short.midpoint(enough);
        *(if is_enough(number(middle)) {
            &mut enough
        } else {
            &mut short
        }) = middle;
    }
    number(enough)
}

/// The positive `x` at which `excess`, an increasing function, is zero. The search starts at `guess`.
fn solve_positive(guess: f64, excess: impl Fn(f64) -> f64) -> f64 {
    let guess = guess.clamp(f64::MIN_POSITIVE, f64::MAX);
    let at = |exponent: f64| guess * (0.5 * exponent).exp() * (0.5 * exponent).exp();
    let is_above = excess(guess) < 0.0;
    let (mut near, mut far) = (0.0, if is_above { 1.0 } else { -1.0 });
    while f64::abs(far) < 2000.0 && (excess(at(far)) < 0.0) == is_above {
        (near, far) = (far, 2.0 * far);
    }
    let root = find_root(|exponent| excess(at(exponent)), near, far, f64::EPSILON);
    at(root.unwrap_or(far))
}

impl Distribution {
    /// The probability of a draw at or below `value`.
    pub fn cdf(&self, value: f64) -> f64 {
        self.tails(value).0
    }

    /// The probability of a draw above `value`, which is accurate where [`cdf`](Self::cdf) rounds to 1.
    pub fn survival(&self, value: f64) -> f64 {
        self.tails(value).1
    }

    /// The least value whose [`cdf`](Self::cdf) reaches `probability`: the ends of the support at 0 and
    /// 1, and NaN outside them.
    pub fn quantile(&self, probability: f64) -> f64 {
        self.invert((probability, 1.0 - probability))
    }

    /// The least value whose [`survival`](Self::survival) is at most `probability`.
    pub fn upper_quantile(&self, probability: f64) -> f64 {
        self.invert((1.0 - probability, probability))
    }

    fn tails(&self, value: f64) -> Masses {
        match self.law {
            _ if value.is_nan() => (value, value),
            Law::Compound(_) => {
                let tails = self.law.ln_tails(value, self.arguments(), Tie::Lower);
                tails.map(|tail| tail.min(0.0).exp()).into()
            }
            law => law.tail(value, self.leading).masses(),
        }
    }

    fn invert(&self, (lower, upper): Masses) -> f64 {
        let [a, b, c] = self.leading;
        let (low, high) = self.support();
        let (small, side) = if lower <= upper {
            (lower, -1.0)
        } else {
            (upper, 1.0)
        };
        // Increasing in x, and close to linear far out, which suits the root finder.
        let excess = |x: f64| {
            let (below, above) = self.tails(x);
            side * (small / if side < 0.0 { below } else { above }).ln()
        };
        let reach = |guess: f64, tail: &dyn Fn(f64) -> f64| {
            if small == 0.5 {
                return 0.0;
            }
            side * solve_positive(guess, |gap| (small / tail(gap)).ln())
        };
        match self.law {
            _ if small.is_nan() || small < 0.0 => f64::NAN,
            _ if lower == 0.0 || low == high => low,
            _ if upper == 0.0 => high,
            Law::Normal => a - side * b * normal::quantile(small),
            Law::StudentT => b + c * reach(1.0, &|t| student_tail(a, t).masses().1),
            Law::Cauchy if small == 0.5 => a,
            Law::Cauchy => a + side * b / (PI * small).tan(),
            Law::Laplace => a - side * b * (2.0 * small).ln(),
            Law::LogNormal => (a - side * b * normal::quantile(small)).exp(),
            Law::Gamma => solve_positive(a / b, excess),
            Law::Exponential if side < 0.0 => -(-lower).ln_1p() / a,
            Law::Exponential => -upper.ln() / a,
            Law::Uniform if side < 0.0 => a + (b - a) * lower,
            Law::Uniform => b - (b - a) * upper,
            Law::VonMises | Law::WrappedNormal => {
                a + reach(self.scale().min(1.0), &|gap| angle::tail(self.law, b, gap))
                    .clamp(-PI, PI)
            }
            Law::Weibull if side < 0.0 => b * (-(-lower).ln_1p()).powf(a.recip()),
            Law::Weibull => b * (-upper.ln()).powf(a.recip()),
            Law::Compound(_) if self.law.has_atoms() => {
                least_number(low, high, |x| excess(x) >= -1e-13)
            }
            Law::Beta => {
                let share = |odds: f64| {
                    if odds < 1.0 {
                        odds / (1.0 + odds)
                    } else {
                        1.0 - (1.0 + odds).recip()
                    }
                };
                share(solve_positive(a / b, |odds| excess(share(odds))))
            }
            Law::Compound(_) => {
                let within = |(first, last)| match first == last {
                    true => Some(first),
                    false => find_root(excess, first, last, 0.0).ok(),
                };
                let found = (self.truncated_quantile(lower, upper))
                    .or_else(|| self.component_quantiles(lower, upper).and_then(within));
                found
                    .unwrap_or_else(|| least_number(low, high, |x| excess(x) >= 0.0))
                    .clamp(low, high)
            }
            Law::LogDensity => f64::NAN,
            Law::Poisson
            | Law::Bernoulli
            | Law::Binomial
            | Law::NegativeBinomial
            | Law::BetaBinomial => {
                // The allowance keeps a probability that a count meets exactly from rounding past it.
                self.least_count(|count| excess(count) >= -1e-13)
            }
        }
    }

    /// A quantile of a truncated law without atoms is one of the whole law, unless the tails underflow.
    fn truncated_quantile(&self, lower: f64, upper: f64) -> Option<f64> {
        let Some(&Shape::Truncated(law)) = self.law.shape() else {
            return None;
        };
        let (inner, low, high) = split_limits(law, self.arguments());
        let (whole, mass) = (law.unchecked(inner), law.ln_mass(low, high, inner).exp());
        (mass * lower.min(upper)).is_normal().then(|| {
            whole.invert((
                whole.cdf(low) + lower * mass,
                whole.survival(high) + upper * mass,
            ))
        })
    }

    /// The least and the greatest quantile of a mixture's laws on the line. Its own lies between them.
    fn component_quantiles(&self, lower: f64, upper: f64) -> Option<(f64, f64)> {
        let is_mixture = matches!(self.law.shape(), Some(Shape::Mixture(_)));
        let components = (is_mixture && self.law.period().is_none()).then(|| self.components())?;
        let quantiles = components
            .iter()
            .map(|(_, law)| [law.invert((lower, upper)); 2].into());
        quantiles.reduce(|a: (f64, f64), b| (a.0.min(b.0), a.1.max(b.1)))
    }

    /// The first count that is enough, by doubling and then halving.
    fn least_count(&self, is_enough: impl Fn(f64) -> bool) -> f64 {
        let (mut short, mut enough) = (-1.0, self.centre().ceil());
        let mut step = self.scale().ceil().max(1.0);
        while enough.is_finite() && !is_enough(enough) {
            (short, enough, step) = (enough, enough + step, 2.0 * step);
        }
        loop {
            let middle = f64::midpoint(short, enough).floor();
            if middle <= short || middle >= enough {
                return enough;
            }
            *(if is_enough(middle) {
                &mut enough
            } else {
                &mut short
            }) = middle;
        }
    }
}
