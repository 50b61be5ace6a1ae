//! The four operations and powers, rounded outwards only where they are inexact.

use std::ops::{Add, Div, Mul, Neg, Sub};

use super::Interval;
use crate::Function;

/// Below this size a rounding error may itself underflow.
const TINY: f64 = 1e-280;

/// Encloses `rounded + error`. A NaN error may have either sign.
fn bracket(rounded: f64, error: f64) -> Interval {
    let low = if error >= 0.0 {
        rounded
    } else {
        rounded.next_down()
    };
    let high = if error <= 0.0 {
        rounded
    } else {
        rounded.next_up()
    };
    Interval::new(low, high)
}

fn sum(a: f64, b: f64) -> Interval {
    let rounded = a + b;
    let from_b = rounded - a;
    bracket(rounded, (a - (rounded - from_b)) + (b - from_b))
}

/// Encloses a product or quotient of `a` and `b`, whose sign survives an underflow.
fn signed(rounded: f64, error: f64, a: f64, b: f64) -> Interval {
    let is_ordinary = [rounded, a, b]
        .iter()
        .all(|x| x.is_finite() && x.abs() > TINY);
    let wide = bracket(rounded, if is_ordinary { error } else { f64::NAN });
    match (a < 0.0) == (b < 0.0) {
        true => wide.within(0.0, f64::INFINITY),
        false => wide.within(f64::NEG_INFINITY, 0.0),
    }
}

fn product(a: f64, b: f64) -> Interval {
    // An infinite end is never reached, so zero wins.
    if a == 0.0 || b == 0.0 {
        return Interval::point(0.0);
    }
    signed(a * b, a.mul_add(b, -(a * b)), a, b)
}

/// Encloses `1/x` for `x` ≥ 0.
fn reciprocal(x: f64) -> Interval {
    let rounded = 1.0 / x.abs();
    signed(rounded, (-rounded).mul_add(x, 1.0), 1.0, x)
}

impl Interval {
    fn recip(self) -> Self {
        let is_defined = self.is_defined && !self.contains(0.0);
        let range = if self.low >= 0.0 {
            reciprocal(self.low).hull(reciprocal(self.high))
        } else if self.high <= 0.0 {
            -(-self).recip()
        } else {
            Self::ALL
        };
        range.defined_if(is_defined)
    }

    pub(super) fn abs(self) -> Self {
        Self {
            low: self.low.max(-self.high).max(0.0),
            high: self.magnitude(),
            ..self
        }
    }

    /// Encloses `x/abs(x)`.
    pub(super) fn sign(self) -> Self {
        let low = if self.low < 0.0 { -1.0 } else { 1.0 };
        let high = if self.high > 0.0 { 1.0 } else { -1.0 };
        Self::new(low, high).defined_if(self.is_defined && !self.contains(0.0))
    }

    pub(super) fn whole_power(self, exponent: i64) -> Self {
        let of_end = |end: f64| {
            let (mut power, mut square) = (Self::point(1.0), Self::point(end));
            let mut bits = exponent.unsigned_abs();
            while bits > 0 {
                if bits % 2 == 1 {
                    power = power * square;
                }
                (square, bits) = (square * square, bits / 2);
            }
            power
        };
        if exponent == 1 {
            return self;
        }
        let base = if exponent % 2 == 0 { self.abs() } else { self };
        let power = of_end(base.low)
            .hull(of_end(base.high))
            .defined_if(self.is_defined);
        if exponent < 0 { power.recip() } else { power }
    }

    /// Encloses `self^exponent`.
    pub fn power(self, exponent: Self) -> Self {
        if exponent.low == exponent.high && exponent.low.fract() == 0.0 && exponent.low.abs() < 1e18
        {
            return self
                .whole_power(exponent.low as i64)
                .defined_if(exponent.is_defined);
        }
        let of_size = |size: Self| {
            let power = Self::apply(
                Function::Exp,
                &[exponent * Self::apply(Function::Log, &[size])],
            );
            Self::new(power.low, power.high)
        };
        let is_defined = self.low > 0.0 || (self.low == 0.0 && exponent.low > 0.0);
        let range = if self.low < 0.0 && exponent.low.ceil() <= exponent.high {
            // A whole exponent gives a negative base a power, of either sign.
            let size = of_size(self.abs());
            size.hull(-size)
        } else {
            of_size(self)
        };
        range.defined_if(is_defined && self.is_defined && exponent.is_defined)
    }
}

impl Neg for Interval {
    type Output = Self;
    fn neg(self) -> Self {
        Self {
            low: -self.high,
            high: -self.low,
            ..self
        }
    }
}

impl Add for Interval {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::new(
            sum(self.low, other.low).low,
            sum(self.high, other.high).high,
        )
        .defined_if(self.is_defined && other.is_defined)
    }
}

impl Sub for Interval {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.add(-other)
    }
}

impl Mul for Interval {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        // The ends of the product of `end` and `other`.
        let least = |end: f64| product(end, if end < 0.0 { other.high } else { other.low }).low;
        let most = |end: f64| product(end, if end < 0.0 { other.low } else { other.high }).high;
        let (low, high) = if self.low == self.high || other.low >= 0.0 {
            (least(self.low), most(self.high))
        } else if other.high <= 0.0 {
            (least(self.high), most(self.low))
        } else {
            (
                least(self.low).min(least(self.high)),
                most(self.low).max(most(self.high)),
            )
        };
        Self::new(low, high).defined_if(self.is_defined && other.is_defined)
    }
}

impl Div for Interval {
    type Output = Self;
    fn div(self, other: Self) -> Self {
        self.mul(other.recip())
    }
}
