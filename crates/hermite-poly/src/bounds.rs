//! How much is lost by cutting the generating function exp(tx − t²/2) = Σ hₙ(x) tⁿ/√n!.

/// Charlier's constant ℓ, with which |hₙ(x)| ≤ ℓ exp(x²/4) for every n and x.
pub const CHARLIER: f64 = 1.086_435;

/// The largest |t| for which tails are summed. The work grows in proportion to it.
const MAX_ARGUMENT: f64 = 1e4;

/// The logarithm of [`tail_sum`], finite where that overflows or underflows.
///
/// For |t| above 10⁴ it gives infinity, which is still a bound.
pub fn ln_tail_sum(t: f64, first: usize) -> f64 {
    let t = t.abs();
    if t.is_nan() {
        return t;
    }
    if t > MAX_ARGUMENT {
        return f64::INFINITY;
    }
    // Sum outwards from the largest term, in units of it.
    let peak = (t * t).floor().max(first as f64);
    let (mut sum, mut term, mut k) = (1.0, 1.0, peak);
    while term > 1e-20 * sum {
        k += 1.0;
        term *= t / k.sqrt();
        sum += term;
    }
    (term, k) = (1.0, peak);
    while k > first as f64 && term > 1e-20 * sum {
        term *= k.sqrt() / t;
        k -= 1.0;
        sum += term;
    }
    let ln_peak = if peak == 0.0 {
        0.0
    } else {
        peak * t.ln() - 0.5 * libm::lgamma(peak + 1.0)
    };
    ln_peak + sum.ln()
}

/// Σ |t|ⁿ/√n! over n ≥ `first`. From 0 this is Celant and Di Masi's Kₜ, and from n their Kₜ − Kₜ,ₙ,
/// found without the subtraction.
pub fn tail_sum(t: f64, first: usize) -> f64 {
    ln_tail_sum(t, first).exp()
}

/// A bound on the error at `x` of the generating function's first `terms` terms.
pub fn truncation_bound(t: f64, x: f64, terms: usize) -> f64 {
    CHARLIER * (0.25 * x * x + ln_tail_sum(t, terms)).exp()
}

/// The fewest terms that leave a [`tail_sum`] of at most `tolerance`. `None` unless the tolerance is
/// positive and |t| is at most 10⁴.
pub fn terms_for(t: f64, tolerance: f64) -> Option<usize> {
    if !(tolerance > 0.0 && t.abs() <= MAX_ARGUMENT) {
        return None;
    }
    let is_enough = |terms| ln_tail_sum(t, terms) <= tolerance.ln();
    let (mut low, mut high) = (0, 1);
    while !is_enough(high) {
        (low, high) = (high + 1, 2 * high);
    }
    while low < high {
        let middle = low + (high - low) / 2;
        if is_enough(middle) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    Some(high)
}
