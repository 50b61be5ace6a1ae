//! Distribution functions and quantiles, with relative accuracy in both tails.

use std::f64::consts::PI;

use numerics::{find_root, normal};

use super::incomplete::{self, Tails, swapped};
use super::special::{ln_student_peak, wrap};
use super::{Distribution, Law, angle};

/// The tails of a symmetric law, from the mass beyond `|gap|` on one side.
fn symmetric(gap: f64, beyond: f64) -> Tails {
    if gap < 0.0 {
        (beyond, 1.0 - beyond)
    } else {
        (1.0 - beyond, beyond)
    }
}

fn normal_tails(z: f64) -> Tails {
    symmetric(z, normal::cdf(-z.abs()))
}

/// The mass of a standard Student t law above `t`, which is at least 0.
fn student_tail(df: f64, t: f64) -> f64 {
    let ratio = t / df.sqrt();
    if ratio > 1e100 {
        return (ln_student_peak(df, 1.0) - df * ratio.ln()).exp() / df.sqrt();
    }
    let sum = 1.0 + ratio * ratio;
    0.5 * incomplete::beta(0.5 * df, 0.5, sum.recip(), ratio * ratio / sum).0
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

    fn tails(&self, value: f64) -> Tails {
        let [a, b, c] = self.arguments;
        let x = match self.law {
            law if law.is_angular() && value.is_finite() && (value - a).abs() > PI + 1e-12 => {
                a + wrap(value - a)
            }
            law if law.is_discrete() => value.floor(),
            _ => value,
        };
        let (low, high) = self.support();
        match self.law {
            _ if x.is_nan() => (x, x),
            _ if x >= high => (1.0, 0.0),
            _ if x < low => (0.0, 1.0),
            Law::Normal => normal_tails((x - a) / b),
            Law::StudentT => symmetric(x - b, student_tail(a, (x - b).abs() / c)),
            Law::Cauchy => symmetric(x - a, b.atan2((x - a).abs()) / PI),
            Law::Laplace => symmetric(x - a, 0.5 * (-(x - a).abs() / b).exp()),
            Law::LogNormal => normal_tails((x.ln() - a) / b),
            Law::Gamma => incomplete::gamma(a, b * x),
            Law::Exponential => (-(-a * x).exp_m1(), (-a * x).exp()),
            Law::Uniform => ((x - a) / (b - a), (b - x) / (b - a)),
            Law::VonMises | Law::WrappedNormal => {
                symmetric(x - a, angle::tail(self, (x - a).abs()))
            }
            Law::Poisson => swapped(incomplete::gamma(x + 1.0, a)),
            Law::Bernoulli => (1.0 - a, a),
            Law::Binomial => incomplete::beta(a - x, x + 1.0, 1.0 - b, b),
            Law::NegativeBinomial => incomplete::beta(b, x + 1.0, b / (a + b), a / (a + b)),
        }
    }

    fn invert(&self, (lower, upper): Tails) -> f64 {
        let [a, b, c] = self.arguments;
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
            Law::StudentT => b + c * reach(1.0, &|t| student_tail(a, t)),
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
                a + reach(self.scale().min(1.0), &|gap| angle::tail(self, gap)).clamp(-PI, PI)
            }
            Law::Poisson | Law::Bernoulli | Law::Binomial | Law::NegativeBinomial => {
                // The allowance keeps a probability that a count meets exactly from rounding past it.
                self.least_count(|count| excess(count) >= -1e-13)
            }
        }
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
