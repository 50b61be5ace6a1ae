//! Normalising constants and exponents, arranged so that huge arguments lose no digits.

use std::f64::consts::{PI, TAU};

use numerics::Scalar;
use numerics::normal::LN_SQRT_2PI;

/// From here on, the asymptotic series below are good to rounding.
const ASYMPTOTIC: f64 = 12.0;

/// `Σ coefficients[j] / x^(2j + 1)`.
#[inline]
fn odd_series<S: Scalar>(x: S, coefficients: [f64; 6]) -> S {
    let inverse = x.recip();
    let square = inverse * inverse;
    let terms = coefficients.into_iter().rev();
    terms.fold(S::from(0.0), |sum, term| sum * square + term) * inverse
}

/// `ln(kᵏ e⁻ᵏ / k!)`: the log-probability of `k` under the Poisson law of that mean.
#[inline]
pub(super) fn ln_poisson_peak<S: Scalar>(k: S) -> S {
    const STIRLING: [f64; 6] = [
        1.0 / 12.0,
        -1.0 / 360.0,
        1.0 / 1260.0,
        -1.0 / 1680.0,
        1.0 / 1188.0,
        -691.0 / 360_360.0,
    ];
    let size = k.value();
    if size == 0.0 {
        S::from(0.0)
    } else if size < ASYMPTOTIC {
        k * (k.ln() - 1.0) - (k + 1.0).lgamma()
    } else {
        k.ln() * -0.5 - LN_SQRT_2PI - odd_series(k, STIRLING)
    }
}

/// `k ln(k / mean) + mean − k`: how far a Poisson log-probability lies below its peak.
pub(super) fn deviance<S: Scalar>(k: S, mean: S) -> S {
    if k.value() == 0.0 {
        return mean;
    }
    if mean.value() == 0.0 || mean.value() == f64::INFINITY {
        return S::from(f64::INFINITY);
    }
    let ratio = mean / k;
    if ratio.value().is_normal() {
        k * (ratio - 1.0 - ratio.ln())
    } else {
        mean - k - k * (mean.ln() - k.ln())
    }
}

/// `ln((a + b)! / (a! b!) · pᵃ qᵇ)` at its peak, where `p = 1 − q = a / (a + b)`.
#[inline]
pub(super) fn ln_binomial_peak<S: Scalar>(a: S, b: S) -> S {
    if a.value() == 0.0 || b.value() == 0.0 {
        return S::from(0.0);
    }
    ln_poisson_peak(a) + ln_poisson_peak(b) - ln_poisson_peak(a + b)
}

/// The log-density at the centre of a Student t law.
#[inline]
pub(super) fn ln_student_peak<S: Scalar>(df: S, scale: S) -> S {
    /// The series of `ln(Γ(h + ½) / (Γ(h) √h))`.
    const RATIO: [f64; 6] = [
        -1.0 / 8.0,
        1.0 / 192.0,
        -1.0 / 640.0,
        17.0 / 14_336.0,
        -31.0 / 18_432.0,
        691.0 / 180_224.0,
    ];
    let half = df * 0.5;
    let (mut raised, mut above, mut below) = (half, S::from(1.0), S::from(1.0));
    while raised.value() < ASYMPTOTIC && raised.value() > 0.0 {
        above *= raised;
        below *= raised + 0.5;
        raised = raised + 1.0;
    }
    let factor = raised.sqrt() / half.sqrt() * (above / below);
    let merged = factor / scale;
    let logarithm = if merged.value().is_normal() {
        merged.ln()
    } else {
        factor.ln() - scale.ln()
    };
    logarithm + odd_series(raised, RATIO) - LN_SQRT_2PI
}

/// `ln(2π e⁻ˣ I₀(x))`, the normaliser of a von Mises law scaled to a peak of 1.
pub(super) fn ln_von_mises_mass<S: Scalar>(x: S) -> S {
    let (mut term, mut sum) = (S::from(1.0), S::from(1.0));
    let is_small = x.value() < 25.0;
    let step = if is_small {
        x * x * 0.25
    } else {
        x.recip() * 0.125
    };
    for k in (1..60).map(f64::from) {
        let weight = if is_small {
            (k * k).recip()
        } else {
            (2.0 * k - 1.0).powi(2) / k
        };
        term = term * step * weight;
        sum += term;
        // The first terms stay, since derivatives need them where the value does not.
        if k > 8.0 && term.value() < 1e-18 * sum.value() {
            break;
        }
    }
    if is_small {
        (sum * TAU).ln() - x
    } else {
        (sum / x.sqrt()).ln() + LN_SQRT_2PI
    }
}

/// The angle less whole turns, between −π and π.
#[inline]
pub(super) fn wrap<S: Scalar>(angle: S) -> S {
    let reduced = angle - TAU * (angle.value() / TAU).round();
    // The clamp acts only where an angle is so large that rounding has lost its direction.
    reduced.clamp(-PI - 1e-6, PI + 1e-6)
}

/// Up to this sd a wrapped normal is summed over turns, and beyond it as a Fourier series.
pub(super) const BROAD_SD: f64 = 2.0;

/// How many turns either way, or how many harmonics, a wrapped normal needs.
pub(super) fn wrapped_terms(sd: f64) -> u32 {
    match sd {
        ..1.0 => 1,
        ..=BROAD_SD => 3,
        _ => 4,
    }
}
