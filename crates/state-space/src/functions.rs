//! The functions of model files that [`Scalar`] lacks, for numbers and Taylor series alike.
//!
//! ```
//! use state_space::functions::interp;
//! use state_space::generic;
//!
//! let (charge, volts) = ([0.0, 0.1, 0.9, 1.0], [3.0, 3.5, 4.0, 4.2]);
//! assert_eq!(interp(0.5, &charge, &volts), 3.75);
//! let voltage = generic!(|[x]| interp(x, &charge, &volts)).with_kinks(move |[x], _| charge.map(|at| x - at));
//! ```

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use numerics::{Scalar, normal};

/// Fills in the Taylor coefficients after the first, of a function whose slope is `slope` at `at` and
/// falls like exp(−(`rate`·x)²).
fn integrate_bell(at: f64, rate: f64, slope: f64, coefficients: &mut [f64]) {
    let (mut before, mut now) = (0.0, slope);
    for (coefficient, k) in coefficients
        .iter_mut()
        .skip(1)
        .zip(1..)
        .filter(|_| at.is_finite())
    {
        let k = f64::from(k);
        *coefficient = now / k;
        (before, now) = (now, -2.0 * rate * rate * (at * now + before) / k);
    }
}

/// The error function.
#[inline]
pub fn erf<S: Scalar>(x: S) -> S {
    let at = x.value();
    x.compose(libm::erf(at), |c| {
        integrate_bell(at, 1.0, FRAC_2_SQRT_PI * (-at * at).exp(), c)
    })
}

/// The standard normal distribution function.
#[inline]
pub fn normal_cdf<S: Scalar>(x: S) -> S {
    let at = x.value();
    x.compose(normal::cdf(at), |c| {
        integrate_bell(at, FRAC_1_SQRT_2, normal::pdf(at), c)
    })
}

/// `exp(x) − 1`, accurate near zero.
#[inline]
pub fn expm1<S: Scalar>(x: S) -> S {
    x.compose(x.value().exp_m1(), |coefficients| {
        let mut term = x.value().exp();
        for (coefficient, k) in coefficients.iter_mut().skip(1).zip(1..) {
            term /= f64::from(k);
            *coefficient = term;
        }
    })
}

/// `ln(p / (1 − p))`.
#[inline]
pub fn logit<S: Scalar>(p: S) -> S {
    if (0.25..0.75).contains(&p.value()) {
        ((p * 2.0 - 1.0) / (-p + 1.0)).ln_1p()
    } else {
        p.ln() - (-p).ln_1p()
    }
}

/// The inverse sine.
#[inline]
pub fn asin<S: Scalar>(x: S) -> S {
    x.atan2(((-x + 1.0) * (x + 1.0)).sqrt())
}

/// The inverse cosine.
#[inline]
pub fn acos<S: Scalar>(x: S) -> S {
    ((-x + 1.0) * (x + 1.0)).sqrt().atan2(x)
}

/// `sqrt(x² + y²)`, without overflow.
#[inline]
pub fn hypot<S: Scalar>(x: S, y: S) -> S {
    let size = x.value().hypot(y.value());
    if x.value().is_nan() || y.value().is_nan() {
        f64::NAN.into()
    } else if (x.is_constant() && y.is_constant()) || !size.is_normal() {
        size.into()
    } else {
        ((x / size).powi(2) + (y / size).powi(2)).sqrt() * size
    }
}

/// `sin(x) / x`, which is 1 at zero.
#[inline]
pub fn sinc<S: Scalar>(x: S) -> S {
    if x.value().is_infinite() {
        return 0.0.into();
    }
    if x.value().abs() > 2.0 || (x.is_constant() && x.value() != 0.0) {
        return x.sin() / x;
    }
    // The quotient's derivatives cancel near zero, and the power series' do not.
    let square = x * x;
    let factor = |k: i32| f64::from(-2 * k * (2 * k + 1));
    (1..=16)
        .rev()
        .fold(S::from(1.0), |rest, k| rest * square / factor(k) + 1.0)
}

/// The largest whole number not above `x`.
#[inline]
pub fn floor<S: Scalar>(x: S) -> S {
    x.value().floor().into()
}

/// `x − divisor · floor(x / divisor)`, which has the sign of the divisor.
#[inline]
pub fn modulo<S: Scalar>(x: S, divisor: S) -> S {
    let (top, bottom) = (x.value(), divisor.value());
    let remainder = top % bottom;
    let value = if remainder != 0.0 && (remainder < 0.0) != (bottom < 0.0) {
        remainder + bottom
    } else {
        remainder
    };
    let turns = ((top - value) / bottom).round();
    (x - top) - (divisor - bottom) * turns + value
}

/// Linear interpolation in a table, constant outside it. `xs` must ascend. It is NaN unless the two
/// lists have the same length, above zero.
pub fn interp<S: Scalar>(x: S, xs: &[f64], ys: &[f64]) -> S {
    let after = xs.partition_point(|&point| point <= x.value());
    if xs.len() != ys.len() || xs.is_empty() || x.value().is_nan() {
        f64::NAN.into()
    } else if after == 0 || after == xs.len() {
        ys[after.saturating_sub(1)].into()
    } else {
        let before = after - 1;
        (x - xs[before]) / (xs[after] - xs[before]) * (ys[after] - ys[before]) + ys[before]
    }
}

/// The choice for a regime: NaN unless `regime` is the position of one.
pub fn pick<S: Scalar, T: Copy + Into<S>>(regime: S, choices: &[T]) -> S {
    let position = regime.value();
    let chosen = choices
        .get(position as usize)
        .filter(|_| position as usize as f64 == position);
    chosen.map_or(f64::NAN.into(), |&choice| choice.into())
}
