//! The regularised incomplete gamma and beta functions, each with its complement.

use numerics::normal;

use super::special::{deviance, ln_binomial_peak, ln_poisson_peak};

/// The mass at or below a point, and the mass above it.
pub(super) type Tails = (f64, f64);

/// Past this shape the continued fractions are slow, and the normal limit is as close as the
/// rounding of the argument allows.
const NORMAL_LIMIT: f64 = 1e15;

/// `first + a₁ / (b₁ + a₂ / (b₂ + …))` by Lentz's method, where `terms(m)` is `(aₘ, bₘ)`.
fn continued_fraction(first: f64, terms: impl Fn(f64) -> (f64, f64)) -> f64 {
    let nonzero = |value: f64| if value == 0.0 { 1e-300 } else { value };
    let (mut value, mut forward, mut backward) = (nonzero(first), nonzero(first), 0.0);
    // The steps needed grow as the cube root of the shape.
    for m in 1..3_000_000 {
        let (a, b) = terms(f64::from(m));
        backward = nonzero(b + a * backward).recip();
        forward = nonzero(b + a / forward);
        let change = forward * backward;
        value *= change;
        if (change - 1.0).abs() <= f64::EPSILON || change.is_nan() {
            break;
        }
    }
    value
}

fn from_lower(lower: f64) -> Tails {
    let lower = lower.min(1.0);
    (lower, 1.0 - lower)
}

pub(super) fn swapped((lower, upper): Tails) -> Tails {
    (upper, lower)
}

fn normal_limit(deviance: f64, side: f64) -> Tails {
    let z = (2.0 * deviance).sqrt().copysign(side);
    (normal::cdf(z), normal::cdf(-z))
}

/// The tails at `x` of the gamma law of shape `a` and rate 1.
pub(super) fn gamma(a: f64, x: f64) -> Tails {
    let fall = deviance(a, x);
    if a > NORMAL_LIMIT || fall > 800.0 {
        return normal_limit(fall, x - a);
    }
    // xᵃ e⁻ˣ / Γ(a)
    let front = a * (ln_poisson_peak(a) - fall).exp();
    if x > a + 0.05 {
        let terms = |m: f64| (m * (a - m), x - a + 1.0 + 2.0 * m);
        return swapped(from_lower(front / continued_fraction(x - a + 1.0, terms)));
    }
    let terms = |m: f64| {
        let odd = a + (2.0 * m - 1.0);
        (
            (a + (m - 1.0)) * m * (x / odd).powi(2),
            m + m * x / odd + (a + m) * (a - x + 1.0 + 2.0 * m) / (odd + 2.0),
        )
    };
    from_lower(front / continued_fraction(a * (a - x + 1.0) / (a + 1.0), terms))
}

/// The tails at `x` of the beta law. The caller gives `y = 1 − x`, so that neither loses digits.
pub(super) fn beta(a: f64, b: f64, x: f64, y: f64) -> Tails {
    if (a + 1.0) * y < (b + 1.0) * x {
        swapped(beta_below_the_mode(b, a, y, x))
    } else {
        beta_below_the_mode(a, b, x, y)
    }
}

/// Uses DiDonato and Morris's fraction, which stays accurate when one shape dwarfs the other.
fn beta_below_the_mode(a: f64, b: f64, x: f64, y: f64) -> Tails {
    let excess = a * y - b * x;
    // A shape so large that rounding swamps its deviance has a negligible one.
    let side = |shape: f64, share: f64, gap: f64| {
        if gap.abs() < 1e-8 * shape {
            0.5 * gap * (gap / shape) * (1.0 - gap / (1.5 * shape))
        } else {
            deviance(shape, (a + b) * share)
        }
    };
    let fall = side(a, x, -excess) + side(b, y, excess);
    if a.min(b) > NORMAL_LIMIT || fall > 800.0 {
        return normal_limit(fall, -excess);
    }
    // xᵃ yᵇ / B(a, b)
    let front = a * (b / (a + b)) * (ln_binomial_peak(a, b) - fall).exp();
    let terms = |m: f64| {
        let odd = a + (2.0 * m - 1.0);
        let shared = m * ((b - m) * x);
        (
            (a + (m - 1.0)) / odd * ((a + b + (m - 1.0)) * x / odd) * shared,
            m + shared / odd + (a + m) / (odd + 2.0) * (excess + 1.0 + m * (1.0 + y)),
        )
    };
    from_lower(front / continued_fraction(a / (a + 1.0) * (excess + 1.0), terms))
}
