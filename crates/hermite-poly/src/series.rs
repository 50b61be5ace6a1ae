//! Polynomials written in a Hermite basis.
//!
//! In every basis the derivative D only lowers the index, so that shifting is exp(yD), and changing
//! the variance of the basis by v is exp(vD²/2). Neither passes through monomials, which would cancel.

use crate::Probabilists;
use crate::basis::{Basis, Field, Powers, count};
use std::marker::PhantomData;
use std::ops::{Add, Mul, Neg, Sub};

/// The polynomial Σ cₙ pₙ(x), with the pₙ of the basis `B`.
///
/// Past degree 100 or so, floats need a normalised basis.
#[derive(Debug, Clone, PartialEq)]
pub struct Series<T, B = Probabilists> {
    coefficients: Vec<T>,
    basis: PhantomData<B>,
}

impl<T: Field, B: Basis<T>> Series<T, B> {
    /// The series with these coefficients, from degree 0 on.
    pub fn new(coefficients: impl IntoIterator<Item = T>) -> Self {
        let mut coefficients: Vec<T> = coefficients.into_iter().collect();
        let len = coefficients
            .iter()
            .rposition(|c| !c.is_zero())
            .map_or(0, |last| last + 1);
        coefficients.truncate(len);
        Self {
            coefficients,
            basis: PhantomData,
        }
    }

    /// The basis polynomial of this degree.
    pub fn term(degree: usize) -> Self {
        Self::new(std::iter::repeat_n(T::zero(), degree).chain([T::one()]))
    }

    /// The polynomial with these coefficients of 1, x, x², …
    pub fn from_monomials(coefficients: impl IntoIterator<Item = T>) -> Self {
        Series::<T, Powers>::new(coefficients).convert()
    }

    /// The coefficients of 1, x, x², …
    pub fn to_monomials(&self) -> Vec<T> {
        self.convert::<Powers>().coefficients
    }

    /// The coefficients from degree 0 to the last that is not zero.
    pub fn coefficients(&self) -> &[T] {
        &self.coefficients
    }

    /// The degree, or `None` for the zero polynomial.
    pub fn degree(&self) -> Option<usize> {
        self.coefficients.len().checked_sub(1)
    }

    /// The value at `x`, by Clenshaw's recurrence.
    pub fn evaluate(&self, x: T) -> T {
        let (mut sum, mut above) = (T::zero(), T::zero());
        for (n, c) in self.coefficients.iter().enumerate().rev() {
            let pull = B::variance() * count(n + 1) * above;
            above = B::gain(n) * sum;
            sum = c.clone() + x.clone() * above.clone() - B::gain(n) * pull;
        }
        sum
    }

    /// The derivative.
    #[must_use]
    pub fn derivative(&self) -> Self {
        let terms = self.coefficients.iter().skip(1).enumerate();
        Self::new(terms.map(|(n, c)| c.clone() * (B::gain(n) * count(n + 1))))
    }

    /// The antiderivative whose coefficient of degree 0 is zero.
    #[must_use]
    pub fn antiderivative(&self) -> Self {
        let terms = self.coefficients.iter().enumerate();
        let raised = terms.map(|(n, c)| c.clone() / (B::gain(n) * count(n + 1)));
        Self::new([T::zero()].into_iter().chain(raised))
    }

    /// The series of x ↦ f(x + offset).
    #[must_use]
    pub fn shift(&self, offset: T) -> Self {
        self.exponential(offset, Self::derivative)
    }

    /// The series of x ↦ f(factor · x).
    #[must_use]
    pub fn rescale(&self, factor: T) -> Self {
        let change = B::variance() * (factor.clone() * factor.clone() - T::one());
        self.blur(change).weighted(|_| factor.clone())
    }

    /// The same polynomial in another basis.
    pub fn convert<C: Basis<T>>(&self) -> Series<T, C> {
        self.blur(C::variance() - B::variance())
            .weighted(|n| B::gain(n) / C::gain(n))
    }

    /// The expectation of f(x + Z), for a normal Z of this variance.
    fn blur(&self, variance: T) -> Self {
        self.exponential(variance / count(2), |series| {
            series.derivative().derivative()
        })
    }

    /// exp(amount · lower) applied to the series, for an operator that lowers the degree.
    fn exponential(&self, amount: T, lower: impl Fn(&Self) -> Self) -> Self {
        let (mut sum, mut term) = (Self::new([]), Self::new(self.coefficients.clone()));
        for k in 1..=self.coefficients.len() {
            sum = &sum + &term;
            term = &lower(&term) * (amount.clone() / count(k));
        }
        sum
    }

    /// Multiplies coefficient n by the product of the ratios before it.
    fn weighted<C: Basis<T>>(self, ratio: impl Fn(usize) -> T) -> Series<T, C> {
        let mut weight = T::one();
        Series::new(self.coefficients.into_iter().enumerate().map(|(n, c)| {
            if n > 0 {
                weight = weight.clone() * ratio(n - 1);
            }
            c * weight.clone()
        }))
    }

    fn zip_with(&self, other: &Self, combine: impl Fn(T, T) -> T) -> Self {
        let at =
            |series: &Self, n: usize| series.coefficients.get(n).cloned().unwrap_or_else(T::zero);
        let len = self.coefficients.len().max(other.coefficients.len());
        Self::new((0..len).map(|n| combine(at(self, n), at(other, n))))
    }
}

impl<T: Field, B: Basis<T>> Add for &Series<T, B> {
    type Output = Series<T, B>;
    fn add(self, other: Self) -> Series<T, B> {
        self.zip_with(other, T::add)
    }
}

impl<T: Field, B: Basis<T>> Sub for &Series<T, B> {
    type Output = Series<T, B>;
    fn sub(self, other: Self) -> Series<T, B> {
        self.zip_with(other, T::sub)
    }
}

impl<T: Field, B: Basis<T>> Neg for &Series<T, B> {
    type Output = Series<T, B>;
    fn neg(self) -> Series<T, B> {
        &Series::new([]) - self
    }
}

impl<T: Field, B: Basis<T>> Mul<T> for &Series<T, B> {
    type Output = Series<T, B>;
    fn mul(self, factor: T) -> Series<T, B> {
        Series::new(self.coefficients.iter().map(|c| c.clone() * factor.clone()))
    }
}

/// By the product formula Heₘ Heₙ = Σₖ k! C(m, k) C(n, k) Heₘ₊ₙ₋₂ₖ, whose terms are all positive.
impl<T: Field, B: Basis<T>> Mul for &Series<T, B> {
    type Output = Series<T, B>;
    fn mul(self, other: Self) -> Series<T, B> {
        let len = self.coefficients.len() + other.coefficients.len();
        let gains: Vec<T> = (0..len).map(B::gain).collect();
        let mut product = vec![T::zero(); len];
        for (m, left) in self
            .coefficients
            .iter()
            .enumerate()
            .filter(|(_, c)| !c.is_zero())
        {
            // The coefficient of pₘ₊ₙ in left · pₘ · pₙ.
            let mut leading = left.clone();
            for (n, right) in other.coefficients.iter().enumerate() {
                let mut term = leading.clone() * right.clone();
                leading = leading * (gains[n].clone() / gains[m + n].clone());
                if right.is_zero() {
                    continue;
                }
                for k in 0..=m.min(n) {
                    let degree = m + n - 2 * k;
                    if k > 0 {
                        let pairings = count::<T>((m + 1 - k) * (n + 1 - k)) / count(k);
                        term = term
                            * (B::variance()
                                * pairings
                                * gains[degree].clone()
                                * gains[degree + 1].clone());
                    }
                    product[degree] = product[degree].clone() + term.clone();
                }
            }
        }
        Series::new(product)
    }
}
