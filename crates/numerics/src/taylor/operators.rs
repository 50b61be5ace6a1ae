//! The arithmetic operators, between series and with plain numbers on either side.

use super::Taylor;
use crate::Scalar;
use std::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Sub, SubAssign};

impl Neg for Taylor<'_> {
    type Output = Self;
    #[inline]
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl Add for Taylor<'_> {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        let tail = match (self.tail, other.tail) {
            (Some(a), Some(b)) => Some(a.plus(b)),
            (a, b) => a.or(b),
        };
        Self {
            value: self.value + other.value,
            tail,
        }
    }
}

impl Sub for Taylor<'_> {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Mul for Taylor<'_> {
    type Output = Self;
    #[inline]
    fn mul(self, other: Self) -> Self {
        let tail = match (self.tail, other.tail) {
            (Some(a), Some(b)) => Some(a.product(self.value, b, other.value)),
            (Some(a), None) => Some(a.times(other.value)),
            (None, b) => b.map(|b| b.times(self.value)),
        };
        Self {
            value: self.value * other.value,
            tail,
        }
    }
}

impl Div for Taylor<'_> {
    type Output = Self;
    #[inline]
    fn div(self, other: Self) -> Self {
        // Dividing through by the value first keeps its square from overflowing.
        let relative = (other * other.value.recip()).with_value(1.0);
        let quotient = (self * other.value.recip()).with_value(self.value / other.value);
        quotient * relative.recip()
    }
}

macro_rules! with_numbers {
    ($($trait:ident $method:ident $assign_trait:ident $assign:ident),*) => {$(
        impl $trait<f64> for Taylor<'_> {
            type Output = Self;
            #[inline]
            fn $method(self, other: f64) -> Self {
                self.$method(Self::constant(other))
            }
        }

        impl<'a> $trait<Taylor<'a>> for f64 {
            type Output = Taylor<'a>;
            #[inline]
            fn $method(self, other: Taylor<'a>) -> Taylor<'a> {
                Taylor::constant(self).$method(other)
            }
        }

        impl<T: Into<Self>> $assign_trait<T> for Taylor<'_> {
            #[inline]
            fn $assign(&mut self, other: T) {
                *self = self.$method(other.into());
            }
        }
    )*};
}

with_numbers! {
    Add add AddAssign add_assign, Sub sub SubAssign sub_assign,
    Mul mul MulAssign mul_assign, Div div DivAssign div_assign
}
