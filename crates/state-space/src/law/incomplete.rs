//! The regularised incomplete gamma and beta functions, for numbers and Taylor series alike.

use numerics::Scalar;
use numerics::normal::LN_SQRT_2PI;

use super::special::{deviance, ln_binomial_peak, ln_poisson_peak};
use crate::functions::normal_cdf;

/// Past this shape the continued fractions are slow, and the normal limit is as close as the
/// rounding of the argument allows. Past this deviance, its logarithm is.
const NORMAL_LIMIT: f64 = 1e15;

/// The mass on one side of a point, as `factor · exp(exponent)` so that its logarithm outlives an
/// underflow. The other side holds the rest.
#[derive(Clone, Copy)]
pub(super) struct Tail<S> {
    pub(super) factor: S,
    pub(super) exponent: S,
    pub(super) is_upper: bool,
}

impl<S: Scalar> Tail<S> {
    pub(super) fn lower(mass: S) -> Self {
        Self {
            factor: mass,
            exponent: S::from(0.0),
            is_upper: false,
        }
    }

    /// The same mass, above the point if `is_upper`.
    pub(super) fn on_side(self, is_upper: bool) -> Self {
        Self { is_upper, ..self }
    }

    pub(super) fn swapped(self) -> Self {
        self.on_side(!self.is_upper)
    }

    pub(super) fn times(self, factor: f64) -> Self {
        Self {
            factor: self.factor * factor,
            ..self
        }
    }

    /// Whichever is smaller of the two masses, which sum to 1.
    pub(super) fn smaller(lower: S, upper: S) -> Self {
        let is_upper = upper.value() < lower.value();
        Self::lower(if is_upper { upper } else { lower }).on_side(is_upper)
    }

    /// The tail of the standard normal law beyond `z`.
    pub(super) fn normal(z: S) -> Self {
        let (size, is_upper) = (z.abs(), z.value() >= 0.0);
        if size.value() < 37.0 || size.value().is_nan() || size.value().is_infinite() {
            return Self::lower(normal_cdf(-size)).on_side(is_upper);
        }
        // Laplace's continued fraction for the density over the tail.
        let ratio = (1..=8)
            .rev()
            .fold(size, |rest, k| rest.recip() * f64::from(k) + size);
        Self {
            factor: ratio.recip(),
            exponent: size * size * -0.5 - LN_SQRT_2PI,
            is_upper,
        }
    }

    fn mass(self) -> S {
        (self.factor * self.exponent.exp()).min(1.0)
    }

    /// The mass at or below the point, and the mass above it.
    pub(super) fn masses(self) -> (S, S) {
        let (own, rest) = (self.mass(), -self.mass() + 1.0);
        if self.is_upper {
            (rest, own)
        } else {
            (own, rest)
        }
    }

    pub(super) fn logarithms(self) -> [S; 2] {
        let (own, rest) = (
            (self.factor.ln() + self.exponent).min(0.0),
            (-self.mass()).ln_1p(),
        );
        if self.is_upper {
            [rest, own]
        } else {
            [own, rest]
        }
    }
}

/// `first + a₁ / (b₁ + a₂ / (b₂ + …))` by Lentz's method, where `terms(m)` is `(aₘ, bₘ)`.
fn continued_fraction<S: Scalar>(first: S, terms: impl Fn(f64) -> (S, S)) -> S {
    let nonzero = |value: S| {
        if value.value() == 0.0 {
            value + 1e-300
        } else {
            value
        }
    };
    let (mut value, mut forward, mut backward) = (nonzero(first), nonzero(first), S::from(0.0));
    // The steps needed grow as the cube root of the shape.
    let (mut m, mut last) = (0, 3_000_000);
    while m < last {
        m += 1;
        let (a, b) = terms(f64::from(m));
        backward = nonzero(b + a * backward).recip();
        forward = nonzero(b + a / forward);
        let change = forward * backward;
        value *= change;
        if (change.value() - 1.0).abs() <= f64::EPSILON || change.value().is_nan() {
            // At a whole shape the fraction ends early, and its derivatives do not.
            last = last.min(if value.is_constant() { m } else { 2 * m + 100 });
        }
    }
    value
}

fn normal_limit<S: Scalar>(deviance: S, side: S) -> Tail<S> {
    Tail::normal((deviance * 2.0).sqrt()).on_side(side.value() > 0.0)
}

/// A tail far beyond underflow whose fraction overflowed is left to the normal limit.
fn or_normal_limit<S: Scalar>(tail: Tail<S>, deviance: S, side: S) -> Tail<S> {
    let is_lost = deviance.value() > 800.0 && !tail.factor.value().is_normal();
    if is_lost {
        normal_limit(deviance, side)
    } else {
        tail
    }
}

/// A tail at `x` of the gamma law of shape `a` and rate 1.
pub(super) fn gamma<S: Scalar>(a: S, x: S) -> Tail<S> {
    let fall = deviance(a, x);
    if a.value().max(fall.value()) > NORMAL_LIMIT {
        return normal_limit(fall, x - a);
    }
    let is_upper = x.value() > a.value() + 0.05;
    let fraction = if is_upper {
        continued_fraction(x - a + 1.0, |m| ((a - m) * m, x - a + 1.0 + 2.0 * m))
    } else {
        continued_fraction(a * (a - x + 1.0) / (a + 1.0), |m| {
            let odd = a + (2.0 * m - 1.0);
            (
                (a + (m - 1.0)) * m * (x / odd).powi(2),
                x * m / odd + m + (a + m) * (a - x + 1.0 + 2.0 * m) / (odd + 2.0),
            )
        })
    };
    // xᵃ e⁻ˣ / Γ(a), over the fraction.
    let tail = Tail {
        factor: a / fraction,
        exponent: ln_poisson_peak(a) - fall,
        is_upper,
    };
    or_normal_limit(tail, fall, x - a)
}

/// A tail at `x` of the beta law. The caller gives `y = 1 − x`, so that neither loses digits.
pub(super) fn beta<S: Scalar>(a: S, b: S, x: S, y: S) -> Tail<S> {
    if (a.value() + 1.0) * y.value() < (b.value() + 1.0) * x.value() {
        beta_below_the_mode(b, a, y, x).swapped()
    } else {
        beta_below_the_mode(a, b, x, y)
    }
}

/// How far `a ln x + b ln y` lies below its peak.
pub(super) fn beta_deviance<S: Scalar>(a: S, b: S, x: S, y: S) -> S {
    let excess = a * y - b * x;
    // A shape so large that rounding swamps its deviance has a negligible one.
    let side = |shape: S, share: S, gap: S| {
        if gap.value().abs() < 1e-8 * shape.value() && gap.is_constant() {
            gap * 0.5 * (gap / shape) * (-gap / (shape * 1.5) + 1.0)
        } else {
            deviance(shape, (a + b) * share)
        }
    };
    side(a, x, -excess) + side(b, y, excess)
}

/// Uses DiDonato and Morris's fraction, which stays accurate when one shape dwarfs the other.
fn beta_below_the_mode<S: Scalar>(a: S, b: S, x: S, y: S) -> Tail<S> {
    let (excess, fall) = (a * y - b * x, beta_deviance(a, b, x, y));
    if a.value().min(b.value()).max(fall.value()) > NORMAL_LIMIT {
        return normal_limit(fall, -excess);
    }
    let fraction = continued_fraction(a / (a + 1.0) * (excess + 1.0), |m| {
        let odd = a + (2.0 * m - 1.0);
        let shared = (b - m) * x * m;
        (
            (a + (m - 1.0)) / odd * ((a + b + (m - 1.0)) * x / odd) * shared,
            shared / odd + m + (a + m) / (odd + 2.0) * (excess + 1.0 + (y + 1.0) * m),
        )
    });
    // xᵃ yᵇ / B(a, b), over the fraction.
    let tail = Tail {
        factor: a * (b / (a + b)) / fraction,
        exponent: ln_binomial_peak(a, b) - fall,
        is_upper: false,
    };
    or_normal_limit(tail, fall, -excess)
}
