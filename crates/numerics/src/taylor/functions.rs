//! Elementary functions of a series, by composition with their one-variable expansions.

use super::{Taylor, expansions};
use crate::Scalar;
use std::f64::consts::PI;

impl Taylor<'_> {
    /// `function(self)`, given `expand(a, s, c)`, which finds the coefficients of
    /// `t ↦ function(a + s·t)` from `c[0]`.
    #[inline]
    fn apply(self, function: impl Fn(f64) -> f64, expand: impl Fn(f64, f64, &mut [f64])) -> Self {
        let value = function(self.value);
        let Some(tail) = self.tail else {
            return Self::constant(value);
        };
        tail.compose(|step, c| {
            if value.is_nan() {
                c.fill(f64::NAN);
            } else {
                c[0] = value;
                expand(self.value, step, c);
            }
        })
    }
}

impl Scalar for Taylor<'_> {
    #[inline]
    fn value(self) -> f64 {
        self.value
    }

    #[inline]
    fn is_constant(self) -> bool {
        self.tail.is_none()
    }

    fn compose(self, value: f64, expand: impl Fn(&mut [f64])) -> Self {
        self.apply(
            |_| value,
            |_, step, coefficients| {
                coefficients[1..].fill(0.0);
                expand(coefficients);
                let mut power = 1.0;
                for coefficient in &mut coefficients[1..] {
                    power *= step;
                    *coefficient *= power;
                }
            },
        )
    }

    #[inline]
    fn recip(self) -> Self {
        self.apply(f64::recip, expansions::recip)
    }

    #[inline]
    fn powi(self, exponent: i32) -> Self {
        match exponent {
            0 => Self::constant(1.0),
            1 => self,
            2 => self * self,
            _ => self.apply(
                |a| a.powi(exponent),
                |a, s, c| expansions::power(exponent.into(), a, s, c),
            ),
        }
    }

    #[inline]
    fn powf(self, exponent: f64) -> Self {
        self.apply(
            |a| a.powf(exponent),
            |a, s, c| expansions::power(exponent, a, s, c),
        )
    }

    fn pow(self, exponent: Self) -> Self {
        let value = self.value.powf(exponent.value);
        if exponent.is_constant() {
            self.powf(exponent.value)
        } else if self.is_constant() && value == 0.0 {
            Self::constant(0.0)
        } else {
            (self.ln() * exponent).apply(|_| value, expansions::exp)
        }
    }

    #[inline]
    fn exp(self) -> Self {
        self.apply(f64::exp, expansions::exp)
    }

    #[inline]
    fn ln(self) -> Self {
        self.apply(f64::ln, expansions::ln)
    }

    #[inline]
    fn ln_1p(self) -> Self {
        self.apply(f64::ln_1p, |a, s, c| expansions::ln(1.0 + a, s, c))
    }

    #[inline]
    fn sqrt(self) -> Self {
        self.apply(f64::sqrt, |a, s, c| expansions::power(0.5, a, s, c))
    }

    #[inline]
    fn abs(self) -> Self {
        (if self.value < 0.0 { -self } else { self }).with_value(self.value.abs())
    }

    #[inline]
    fn sin(self) -> Self {
        self.apply(f64::sin, |a, s, c| {
            expansions::second_order(-1.0, a.cos(), s, c)
        })
    }

    #[inline]
    fn cos(self) -> Self {
        self.apply(f64::cos, |a, s, c| {
            expansions::second_order(-1.0, -a.sin(), s, c)
        })
    }

    #[inline]
    fn tan(self) -> Self {
        self.apply(f64::tan, |_, s, c| {
            expansions::riccati(1.0 + c[0] * c[0], 2.0 * c[0], 1.0, s, c)
        })
    }

    #[inline]
    fn sinh(self) -> Self {
        self.apply(f64::sinh, |a, s, c| {
            expansions::second_order(1.0, a.cosh(), s, c)
        })
    }

    #[inline]
    fn cosh(self) -> Self {
        self.apply(f64::cosh, |a, s, c| {
            expansions::second_order(1.0, a.sinh(), s, c)
        })
    }

    #[inline]
    fn tanh(self) -> Self {
        self.apply(f64::tanh, |a, s, c| {
            expansions::riccati(a.cosh().powi(-2), -2.0 * c[0], -1.0, s, c)
        })
    }

    #[inline]
    fn atan(self) -> Self {
        self.apply(f64::atan, expansions::atan)
    }

    fn atan2(self, x: Self) -> Self {
        // Turn the point onto the positive axis, where the angle is a plain arctangent.
        let radius = self.value.hypot(x.value);
        let (sin, cos) = (self.value / radius, x.value / radius);
        let slope = (self * cos - x * sin).with_value(0.0) / (x * cos + self * sin);
        slope.atan().with_value(self.value.atan2(x.value))
    }

    #[inline]
    fn logistic(self) -> Self {
        self.apply(f64::logistic, |a, s, c| {
            let complement = (-a).logistic();
            expansions::riccati(c[0] * complement, complement - c[0], -1.0, s, c);
        })
    }

    fn lgamma(self) -> Self {
        if self.value < 0.0 && !self.is_constant() {
            let sine = ((self - self.value.round()) * PI).sin();
            let reflected = -sine.abs().ln() - (1.0 - self).lgamma();
            return reflected.with_value(self.value.lgamma());
        }
        self.apply(f64::lgamma, expansions::lgamma)
    }
}
