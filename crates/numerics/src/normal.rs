//! The standard normal law, with full relative accuracy in the lower tail.
//!
//! For the upper tail use symmetry: P(X > x) is `cdf(-x)`.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};

/// ln √(2π).
pub const LN_SQRT_2PI: f64 = 0.918_938_533_204_672_8;
/// 1/√(2π), the density at zero.
pub const FRAC_1_SQRT_2PI: f64 = 0.398_942_280_401_432_7;

/// The density φ(x).
#[inline]
pub fn pdf(x: f64) -> f64 {
    FRAC_1_SQRT_2PI * (-0.5 * x * x).exp()
}

/// The distribution function Φ(x).
pub fn cdf(x: f64) -> f64 {
    /// 1/√2 less its nearest `f64`.
    const RESIDUE: f64 = -4.833_646_656_726_457e-17;
    let scaled = x * FRAC_1_SQRT_2;
    let rough = 0.5 * libm::erfc(-scaled);
    if !(-40.0..-1.0).contains(&x) {
        return rough;
    }
    // The tail magnifies the rounding of x/√2 by x², so put it back to first order.
    let lost = x.mul_add(FRAC_1_SQRT_2, -scaled) + x * RESIDUE;
    rough + SQRT_2 * lost * pdf(x)
}

/// ln Φ(x), finite where Φ underflows.
pub fn ln_cdf(x: f64) -> f64 {
    if x > 0.0 {
        (-cdf(-x)).ln_1p()
    } else if x > -30.0 {
        cdf(x).ln()
    } else {
        // Laplace's continued fraction for φ/Φ.
        let ratio = (1..=8).rev().fold(-x, |rest, k| f64::from(k) / rest - x);
        -0.5 * x * x - LN_SQRT_2PI - ratio.ln()
    }
}

/// The x with Φ(x) = `probability`: infinite at 0 and 1, and NaN outside them.
pub fn quantile(probability: f64) -> f64 {
    if probability > 0.5 {
        return -quantile(1.0 - probability);
    }
    if probability == 0.0 {
        return f64::NEG_INFINITY;
    }
    // Each branch takes Halley steps, which triple the digits of a start good to two.
    if probability > 0.25 {
        let excess = probability - 0.5;
        let linear = excess / FRAC_1_SQRT_2PI;
        return (0..2).fold(linear + linear.powi(3) / 6.0, |x, _| {
            let step = (0.5 * libm::erf(x * FRAC_1_SQRT_2) - excess) / pdf(x);
            x - step / (1.0 + 0.5 * x * step)
        });
    }
    let target = probability.ln();
    let t = (-2.0 * target).sqrt();
    let hastings = (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t)) - t;
    (0..2).fold(hastings, |x, _| {
        let logarithm = ln_cdf(x);
        let slope = (-0.5 * x * x - LN_SQRT_2PI - logarithm).exp();
        let step = (logarithm - target) / slope;
        x - step / (1.0 + 0.5 * (x + slope) * step)
    })
}
