//! Forward automatic differentiation on the stack.

use core::cmp::Ordering;
use core::fmt::Debug;
use core::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Sub, SubAssign};

use num_traits::{Float, One, Zero};

use crate::Real;

/// A value with its derivatives in `N` variables. An extended filter passes these to its closures.
///
/// It has the arithmetic that nalgebra needs for sums, products, `dot` and `cross`, and the functions
/// of [`Number`]. Comparisons look at the value alone.
#[derive(Clone, Copy, Debug)]
pub struct Dual<T, const N: usize> {
    pub(super) value: T,
    pub(super) gradient: [T; N],
}

impl<T: Real, const N: usize> Dual<T, N> {
    /// A function of this number, given by the function's `value` and `slope` here. This lets a lookup
    /// table or a foreign function take part.
    #[inline(always)]
    #[must_use]
    pub fn chain(self, value: T, slope: T) -> Self {
        let gradient = self.gradient.map(|partial| partial * slope);
        Self { value, gradient }
    }

    #[inline(always)]
    fn join(self, other: Self, value: T, partial: impl Fn(T, T) -> T) -> Self {
        let gradient = core::array::from_fn(|i| partial(self.gradient[i], other.gradient[i]));
        Self { value, gradient }
    }
}

macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident: |$x:pat_param, $y:pat_param| $slope:expr;)*) => {
        /// A plain number or a [`Dual`], so that one function serves extended and unscented filters.
        ///
        /// Write it over `S: Number`, or `S: Number<f32>`, with plain numbers on the right of each operator.
        pub trait Number<T = f64>:
            Copy
            + Debug
            + PartialOrd
            + From<T>
            + Zero
            + One
            + Neg<Output = Self>
            + Sub<Output = Self>
            + Div<Output = Self>
            + Add<T, Output = Self>
            + Sub<T, Output = Self>
            + Mul<T, Output = Self>
            + Div<T, Output = Self>
            + AddAssign
            + SubAssign
            + MulAssign
            + DivAssign
            + 'static
        {
            /// The number without its derivatives.
            fn value(self) -> T;
            /// The sine and the cosine.
            fn sin_cos(self) -> (Self, Self);
            /// The angle of the point `(x, self)`, between −π and π.
            fn atan2(self, x: Self) -> Self;
            /// An integer power.
            fn powi(self, exponent: i32) -> Self;
            /// A fixed real power.
            fn powf(self, exponent: T) -> Self;
            /// The length of the vector `(self, other)`.
            #[inline(always)]
            fn hypot(self, other: Self) -> Self {
                (self * self + other * other).sqrt()
            }
            $($(#[$doc])* fn $name(self) -> Self;)*
        }

        impl<T: Real> Number<T> for T {
            #[inline(always)]
            fn value(self) -> T { self }
            #[inline(always)]
            fn sin_cos(self) -> (T, T) { Float::sin_cos(self) }
            #[inline(always)]
            fn atan2(self, x: T) -> T { Float::atan2(self, x) }
            #[inline(always)]
            fn powi(self, exponent: i32) -> T { Float::powi(self, exponent) }
            #[inline(always)]
            fn powf(self, exponent: T) -> T { Float::powf(self, exponent) }
            $(#[inline(always)] fn $name(self) -> T { Float::$name(self) })*
        }

        impl<T: Real, const N: usize> Number<T> for Dual<T, N> {
            #[inline(always)]
            fn value(self) -> T { self.value }
            #[inline(always)]
            fn sin_cos(self) -> (Self, Self) {
                let (sin, cos) = Float::sin_cos(self.value);
                (self.chain(sin, cos), self.chain(cos, -sin))
            }
            #[inline(always)]
            fn atan2(self, x: Self) -> Self {
                let scale = T::one() / (self.value * self.value + x.value * x.value);
                let (along_y, along_x) = (x.value * scale, self.value * scale);
                self.join(x, Float::atan2(self.value, x.value), |dy, dx| along_y * dy - along_x * dx)
            }
            #[inline(always)]
            fn powi(self, exponent: i32) -> Self {
                let slope = match exponent {
                    0 => T::zero(),
                    _ => T::of(exponent.into()) * Float::powi(self.value, exponent.saturating_sub(1)),
                };
                self.chain(Float::powi(self.value, exponent), slope)
            }
            #[inline(always)]
            fn powf(self, exponent: T) -> Self {
                let slope = exponent * Float::powf(self.value, exponent - T::one());
                self.chain(Float::powf(self.value, exponent), slope)
            }
            $(
                #[inline(always)]
                fn $name(self) -> Self {
                    let value = Float::$name(self.value);
                    let ($x, $y) = (self.value, value);
                    self.chain(value, $slope)
                }
            )*
        }
    };
}

// Each slope is in terms of the argument x and the function's value y.
numbers! {
    /// The absolute value.
    abs: |x, _| x.signum();
    /// `1 / self`.
    recip: |_, y| -y * y;
    /// The square root.
    sqrt: |_, y| T::of(0.5) / y;
    /// The exponential.
    exp: |_, y| y;
    /// The natural logarithm.
    ln: |x, _| T::one() / x;
    /// The sine.
    sin: |x, _| Float::cos(x);
    /// The cosine.
    cos: |x, _| -Float::sin(x);
    /// The tangent.
    tan: |_, y| T::one() + y * y;
    /// The arcsine.
    asin: |x, _| T::one() / Float::sqrt(T::one() - x * x);
    /// The arccosine.
    acos: |x, _| -T::one() / Float::sqrt(T::one() - x * x);
    /// The arctangent.
    atan: |x, _| T::one() / (T::one() + x * x);
    /// The hyperbolic tangent.
    tanh: |_, y| T::one() - y * y;
}

macro_rules! operators {
    ($($trait:ident $name:ident, $assign_trait:ident $assign:ident: |$a:ident, $b:ident| $both:expr, $right:expr, $left:expr;)*) => {$(
        impl<T: Real, const N: usize> $trait for Dual<T, N> {
            type Output = Self;
            #[inline(always)]
            #[allow(clippy::suspicious_arithmetic_impl, reason = "the product rule")]
            fn $name(self, $b: Self) -> Self { let $a = self; $both }
        }

        impl<T: Real, const N: usize> $trait<T> for Dual<T, N> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, $b: T) -> Self { let $a = self; $right }
        }

        impl<const N: usize> $trait<Dual<f32, N>> for f32 {
            type Output = Dual<f32, N>;
            #[inline(always)]
            fn $name(self, $b: Self::Output) -> Self::Output { let $a = self; $left }
        }

        impl<const N: usize> $trait<Dual<f64, N>> for f64 {
            type Output = Dual<f64, N>;
            #[inline(always)]
            fn $name(self, $b: Self::Output) -> Self::Output { let $a = self; $left }
        }

        impl<T: Real, Other, const N: usize> $assign_trait<Other> for Dual<T, N>
        where
            Self: $trait<Other, Output = Self>,
        {
            #[inline(always)]
            fn $assign(&mut self, other: Other) { *self = $trait::$name(*self, other); }
        }
    )*};
}

// For two duals, a dual and a number, and a number and a dual.
operators! {
    Add add, AddAssign add_assign: |a, b|
        a.join(b, a.value + b.value, |da, db| da + db),
        Dual { value: a.value + b, ..a },
        b + a;
    Sub sub, SubAssign sub_assign: |a, b|
        a.join(b, a.value - b.value, |da, db| da - db),
        Dual { value: a.value - b, ..a },
        -b + a;
    Mul mul, MulAssign mul_assign: |a, b|
        a.join(b, a.value * b.value, |da, db| da * b.value + a.value * db),
        a.chain(a.value * b, b),
        b * a;
    Div div, DivAssign div_assign: |a, b|
        {
            let (ratio, scale) = (a.value / b.value, T::one() / b.value);
            a.join(b, ratio, |da, db| (da - ratio * db) * scale)
        },
        a.chain(a.value / b, T::one() / b),
        b.chain(a / b.value, -a / (b.value * b.value));
}

impl<T: Real, const N: usize> Neg for Dual<T, N> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self.chain(-self.value, -T::one())
    }
}

impl<T: Real, const N: usize> From<T> for Dual<T, N> {
    #[inline(always)]
    fn from(value: T) -> Self {
        let gradient = [T::zero(); N];
        Self { value, gradient }
    }
}

impl<T: Real, const N: usize> Zero for Dual<T, N> {
    #[inline(always)]
    fn zero() -> Self {
        T::zero().into()
    }

    // nalgebra skips the terms of a product whose factor is zero, so the derivatives count here.
    #[inline(always)]
    fn is_zero(&self) -> bool {
        self.value.is_zero() && self.gradient.iter().all(T::is_zero)
    }
}

impl<T: Real, const N: usize> One for Dual<T, N> {
    #[inline(always)]
    fn one() -> Self {
        T::one().into()
    }
}

impl<T: Real, const N: usize> PartialEq for Dual<T, N> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl<T: Real, const N: usize> PartialOrd for Dual<T, N> {
    #[inline(always)]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.value.partial_cmp(&other.value)
    }
}
