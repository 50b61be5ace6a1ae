//! Polynomials in one variable, as coefficients from the constant up.

use crate::find_root;

/// The value at `x`.
#[inline]
pub fn value(coefficients: &[f64], x: f64) -> f64 {
    coefficients
        .iter()
        .rev()
        .fold(0.0, |total, coefficient| total * x + coefficient)
}

/// The sum of the terms' magnitudes at `x`, to which the rounding of [`value`] is proportional.
#[inline]
pub fn size(coefficients: &[f64], x: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |total, coefficient| {
        total * x.abs() + coefficient.abs()
    })
}

/// The derivative's coefficients.
pub fn derivative(coefficients: &[f64]) -> Vec<f64> {
    coefficients
        .iter()
        .enumerate()
        .skip(1)
        .map(|(power, coefficient)| power as f64 * coefficient)
        .collect()
}

/// The distinct real roots from `low` to `high`, ascending. The ends may be infinite.
///
/// A turning point or an end counts as a root if the value there is lost in rounding. A constant
/// has no roots, even if it is 0.
pub fn real_roots(coefficients: &[f64], low: f64, high: f64) -> Vec<f64> {
    let degree = coefficients
        .iter()
        .rposition(|&coefficient| coefficient != 0.0)
        .unwrap_or(0);
    if degree == 0 {
        return Vec::new();
    }
    let coefficients = &coefficients[..=degree];
    // Fujiwara's bound, a little widened.
    let reach = |gap: usize| {
        (coefficients[degree - gap] / coefficients[degree])
            .abs()
            .powf(1.0 / gap as f64)
    };
    let bound = 2.5 * (1..=degree).map(reach).fold(0.0, f64::max);
    roots_between(coefficients, low.max(-bound), high.min(bound))
}

/// The polynomial is monotone between the roots of its derivative.
fn roots_between(coefficients: &[f64], low: f64, high: f64) -> Vec<f64> {
    if coefficients.len() < 2 || low > high {
        return Vec::new();
    }
    let turns = roots_between(&derivative(coefficients), low, high);
    let rounding = 2.0 * coefficients.len() as f64 * f64::EPSILON;
    let (mut roots, mut before) = (Vec::new(), (low, 0.0));
    for x in [low].into_iter().chain(turns).chain([high]) {
        let mut height = value(coefficients, x);
        if height.is_finite() && height.abs() <= rounding * size(coefficients, x) {
            height = 0.0;
            roots.push(x);
        } else if before.1 != 0.0 && (before.1 < 0.0) != (height < 0.0) {
            roots.extend(find_root(|x| value(coefficients, x), before.0, x, 0.0));
        }
        before = (x, height);
    }
    roots.dedup();
    roots
}
