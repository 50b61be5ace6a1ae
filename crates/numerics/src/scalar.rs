//! The arithmetic that a function needs in order to be both evaluated and differentiated.

use std::fmt::Debug;
use std::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Sub, SubAssign};

/// A real number, or a [`Taylor`](crate::Taylor) series that behaves like one.
///
/// Write a function once over `S: Scalar`, with plain numbers on the right of each operator.
/// Branch on [`value`](Self::value). NaN passes through every method, including `min` and `max`.
pub trait Scalar:
    Copy
    + Debug
    + From<f64>
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + DivAssign
{
    /// A number that depends on no variable.
    #[inline]
    fn constant(value: f64) -> Self {
        value.into()
    }
    /// The number itself, or the constant term of a series.
    fn value(self) -> f64;
    /// `1 / self`.
    fn recip(self) -> Self;
    /// An integer power.
    fn powi(self, exponent: i32) -> Self;
    /// A fixed real power.
    fn powf(self, exponent: f64) -> Self;
    /// A power whose exponent may vary too.
    fn pow(self, exponent: Self) -> Self;
    /// The exponential.
    fn exp(self) -> Self;
    /// The natural logarithm.
    fn ln(self) -> Self;
    /// `ln(1 + self)`, accurate near zero.
    fn ln_1p(self) -> Self;
    /// The square root.
    fn sqrt(self) -> Self;
    /// The absolute value. At zero a series keeps its sign.
    fn abs(self) -> Self;
    /// The sine.
    fn sin(self) -> Self;
    /// The cosine.
    fn cos(self) -> Self;
    /// The tangent.
    fn tan(self) -> Self;
    /// The hyperbolic sine.
    fn sinh(self) -> Self;
    /// The hyperbolic cosine.
    fn cosh(self) -> Self;
    /// The hyperbolic tangent.
    fn tanh(self) -> Self;
    /// The arctangent.
    fn atan(self) -> Self;
    /// The angle of the point `(x, self)`, between −π and π.
    fn atan2(self, x: Self) -> Self;
    /// `1 / (1 + exp(−self))`.
    fn logistic(self) -> Self;
    /// `ln |Γ(self)|`.
    fn lgamma(self) -> Self;

    /// Whether it is known to depend on no variable.
    #[inline]
    fn is_constant(self) -> bool {
        false
    }
    /// `f(self)` for any smooth f, given its `value` here. `expand` is handed zeros after that value,
    /// and writes the k-th derivative over k! in place k.
    ///
    /// The default serves a type of up to seven orders of derivative.
    #[inline]
    fn compose(self, value: f64, expand: impl Fn(&mut [f64])) -> Self {
        if self.is_constant() || !self.value().is_finite() {
            return value.into();
        }
        let mut coefficients = [value, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
        expand(&mut coefficients);
        let step = self - self.value();
        (coefficients.into_iter().rev()).fold(Self::from(0.0), |sum, term| sum * step + term)
    }

    /// The operand of smaller value; `self` on a tie.
    #[inline]
    fn min(self, other: impl Into<Self>) -> Self {
        let other = other.into();
        let keep = self.value() <= other.value() || self.value().is_nan();
        if keep { self } else { other }
    }
    /// The operand of larger value; `self` on a tie.
    #[inline]
    fn max(self, other: impl Into<Self>) -> Self {
        let other = other.into();
        let keep = self.value() >= other.value() || self.value().is_nan();
        if keep { self } else { other }
    }
    /// `self.max(low).min(high)`.
    #[inline]
    fn clamp(self, low: impl Into<Self>, high: impl Into<Self>) -> Self {
        self.max(low).min(high)
    }
}

macro_rules! forward_to_std {
    ($($name:ident($($argument:ident: $type:ty)?)),*) => {$(
        #[inline]
        fn $name(self $(, $argument: $type)?) -> f64 {
            f64::$name(self $(, $argument)?)
        }
    )*};
}

impl Scalar for f64 {
    forward_to_std! {
        recip(), powi(exponent: i32), powf(exponent: f64), exp(), ln(), ln_1p(), sqrt(), abs(),
        sin(), cos(), tan(), sinh(), cosh(), tanh(), atan(), atan2(x: f64)
    }

    #[inline]
    fn value(self) -> f64 {
        self
    }

    #[inline]
    fn is_constant(self) -> bool {
        true
    }

    #[inline]
    fn pow(self, exponent: f64) -> f64 {
        self.powf(exponent)
    }

    #[inline]
    fn logistic(self) -> f64 {
        let small = (-self.abs()).exp();
        (if self < 0.0 { small } else { 1.0 }) / (1.0 + small)
    }

    #[inline]
    fn lgamma(self) -> f64 {
        libm::lgamma(self)
    }
}
