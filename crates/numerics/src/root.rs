//! Finding a root inside a bracket.

/// Why [`find_root`] found none.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RootError {
    /// An end is not finite, or the function has the same sign at both.
    #[error("{low} and {high} are not finite points where the function has opposite signs")]
    NotBracketed {
        /// The first end.
        low: f64,
        /// The second end.
        high: f64,
    },
    /// The function gave NaN.
    #[error("the function is undefined at {at}")]
    Undefined {
        /// Where it did.
        at: f64,
    },
}

/// A point within `tolerance` of where `function` changes sign between `low` and `high`.
///
/// A tolerance of zero asks for full precision. The method is Chandrupatla's: inverse quadratic
/// interpolation where that is safe, else bisection, so jumps and infinite values are allowed.
pub fn find_root(
    mut function: impl FnMut(f64) -> f64,
    low: f64,
    high: f64,
    tolerance: f64,
) -> Result<f64, RootError> {
    if !(low.is_finite() && high.is_finite()) {
        return Err(RootError::NotBracketed { low, high });
    }
    let mut evaluate = |at: f64| match function(at) {
        value if value.is_nan() => Err(RootError::Undefined { at }),
        value => Ok((at, value)),
    };
    // The root lies between a, the newest point, and b.
    let ((mut a, mut fa), (mut b, mut fb)) = (evaluate(low)?, evaluate(high)?);
    if fa != 0.0 && fb != 0.0 && (fa < 0.0) == (fb < 0.0) {
        return Err(RootError::NotBracketed { low, high });
    }
    let (mut fraction, mut steps, mut earlier_width) = (0.5_f64, 0, f64::INFINITY);
    loop {
        let best = if fa.abs() < fb.abs() { a } else { b };
        let resolution = (2.0 * f64::EPSILON * best.abs())
            .max(tolerance)
            .max(f64::MIN_POSITIVE);
        let width = (b - a).abs();
        if fa == 0.0 || fb == 0.0 || width <= resolution {
            return Ok(best);
        }
        steps += 1;
        if steps % 6 == 0 {
            // Interpolation can creep; this bounds the work by a multiple of bisection's.
            if width > 0.5 * earlier_width {
                fraction = 0.5;
            }
            earlier_width = width;
        }
        let margin = 0.5 * resolution / width;
        let t = fraction.clamp(margin, 1.0 - margin);
        let next = if width.is_finite() {
            a + t * (b - a)
        } else {
            0.5 * a + 0.5 * b
        };
        let (x, fx) = evaluate(next)?;
        if (fx < 0.0) != (fa < 0.0) {
            (a, fa, b, fb) = (b, fb, a, fa);
        }
        let (c, fc) = (a, fa);
        (a, fa) = (x, fx);
        let (position, height) = ((a - b) / (c - b), (fa - fb) / (fc - fb));
        let interpolated = fa / (fb - fa) * (fc / (fb - fc))
            + (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb));
        let monotone = height * height < position && (1.0 - height).powi(2) < 1.0 - position;
        fraction = if monotone && interpolated.is_finite() {
            interpolated
        } else {
            0.5
        };
    }
}
