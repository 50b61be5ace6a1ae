//! The recurrence of the normalised polynomials, safe from overflow and underflow.

use std::f64::consts::LN_2;

/// Two neighbours in the sequence `c · hₙ(x)`, each to be multiplied by 2^`exponent`.
#[derive(Debug, Clone)]
pub(crate) struct Recurrence {
    pub below: f64,
    pub value: f64,
    pub exponent: i64,
    /// x², exactly, is `gain · argument²`; x itself may be irrational.
    gain: f64,
    argument: f64,
    degree: f64,
    root: f64,
    /// The size past which the next step could overflow.
    limit: f64,
}

impl Recurrence {
    /// Starts hₙ(√gain · argument) at degree 0.
    pub(crate) fn new(gain: f64, argument: f64) -> Self {
        let limit = 1e100 / argument.abs().max(1.0);
        Self {
            below: 0.0,
            value: 1.0,
            exponent: 0,
            gain,
            argument,
            degree: 0.0,
            root: 0.0,
            limit,
        }
    }

    /// Starts `factor · exp(−x²/2) · hₙ(√2 x)`.
    pub(crate) fn damped(factor: f64, x: f64) -> Self {
        /// ln 2 less its nearest `f64`.
        const LN_2_RESIDUE: f64 = 2.319_046_813_846_299_6e-17;
        // Further out, every degree that could be counted to gives zero.
        let x = x.clamp(-1e8, 1e8);
        let power = -0.5 * x * x;
        let exponent = (power / LN_2).round();
        let rest = exponent.mul_add(-LN_2, power) + (-0.5 * x).mul_add(x, -power)
            - exponent * LN_2_RESIDUE;
        Self {
            value: factor * rest.exp(),
            exponent: exponent as i64,
            ..Self::new(2.0, x)
        }
    }

    #[inline]
    pub(crate) fn advance(&mut self) {
        if self.value.abs() > self.limit {
            let (fraction, shift) = libm::frexp(self.value);
            (self.below, self.value) = (libm::scalbn(self.below, -shift), fraction);
            self.exponent += i64::from(shift);
        }
        self.degree += 1.0;
        let root = self.degree.sqrt();
        let next = (self.gain / self.degree).sqrt() * (self.argument * self.value)
            - self.root / root * self.below;
        (self.below, self.value, self.root) = (self.value, next, root);
    }

    #[must_use]
    pub(crate) fn after(mut self, steps: usize) -> Self {
        (0..steps).for_each(|_| self.advance());
        self
    }

    #[inline]
    pub(crate) fn current(&self) -> f64 {
        libm::scalbn(self.value, self.exponent.clamp(-4000, 4000) as i32)
    }

    pub(crate) fn values(mut self) -> impl Iterator<Item = f64> {
        std::iter::repeat_with(move || {
            let value = self.current();
            self.advance();
            value
        })
    }
}
