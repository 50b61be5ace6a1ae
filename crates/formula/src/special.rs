//! The functions that neither `std` nor `libm` has.

/// The highest order of [`polygamma`]. The factorials in it overflow soon after.
const MAX_ORDER: f64 = 100.0;

/// The derivative of `ln Γ(x)` of order `order` + 1, for positive `x`.
pub(crate) fn polygamma(order: f64, mut x: f64) -> f64 {
    /// The Bernoulli numbers B₂, B₄, … over their factorials.
    const BERNOULLI: [f64; 7] = [
        1.0 / 12.0,
        -1.0 / 720.0,
        1.0 / 30_240.0,
        -1.0 / 1_209_600.0,
        1.0 / 47_900_160.0,
        -691.0 / 1_307_674_368_000.0,
        1.0 / 74_724_249_600.0,
    ];
    if order.fract() != 0.0 || !(0.0..=MAX_ORDER).contains(&order) || x < 0.0 || x.is_nan() {
        return f64::NAN;
    }
    // The sum of (x + k)^−(order + 1): its first terms, and then the rest by Euler and Maclaurin.
    let (power, mut sum) = (order + 1.0, 0.0);
    while x < 15.0 + 2.0 * order {
        sum += x.abs().powf(-power);
        x += 1.0;
    }
    sum += 0.5 * x.powf(-power)
        + if order == 0.0 {
            -x.ln()
        } else {
            x.powf(-order) / order
        };
    let mut derivative = power * x.powf(-power - 1.0);
    for (coefficient, k) in BERNOULLI.into_iter().zip(1..) {
        sum += coefficient * derivative;
        let next = power + f64::from(2 * k);
        derivative *= (next - 1.0) * next / (x * x);
    }
    (1..=order as u32).fold(-sum, |value, k| value * -f64::from(k))
}

/// The remainder with the sign of the divisor.
pub(crate) fn modulo(x: f64, divisor: f64) -> f64 {
    let remainder = x % divisor;
    if remainder != 0.0 && (remainder < 0.0) != (divisor < 0.0) {
        remainder + divisor
    } else {
        remainder
    }
}

/// Linear interpolation among `points`, which are x₀, y₀, x₁, y₁, …
pub(crate) fn interpolate(x: f64, points: &[f64]) -> f64 {
    let (points, rest) = points.as_chunks::<2>();
    let ascends = points.is_sorted_by(|a, b| a[0] < b[0]);
    if x.is_nan()
        || points.as_flattened().iter().any(|own| own.is_nan())
        || !ascends
        || !rest.is_empty()
    {
        return f64::NAN;
    }
    let after = points.partition_point(|point| point[0] <= x);
    match (
        after.checked_sub(1).map(|before| points[before]),
        points.get(after),
    ) {
        (Some([x0, y0]), Some([x1, y1])) => (x - x0) / (x1 - x0) * (y1 - y0) + y0,
        (Some([_, y]), None) | (None, Some(&[_, y])) => y,
        (None, None) => f64::NAN,
    }
}
