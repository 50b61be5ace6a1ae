//! Products of powers of variables and of their derivations.

use std::cmp::Ordering;
use std::fmt;

/// The most variables that a polynomial or an operator can have.
pub const MAX_VARIABLES: usize = 15;

/// The slot of the homogenising variable η, after the variables and the derivations.
pub(crate) const HOMOGENISER: usize = 2 * MAX_VARIABLES;
const DEGREE: usize = HOMOGENISER + 1;
/// The top bit of each slot stays clear, so that whole words can be added and compared.
const GUARDS: u64 = 0x8000_8000_8000_8000;

/// `x^a ∂^b`, with the variables on the left. In a polynomial, `b` is zero.
///
/// Monomials are ordered by degree, then reverse lexicographically in `x₀, x₁, …, ∂₀, ∂₁, …`.
/// Making one with an index from [`MAX_VARIABLES`] up, or a degree above 32767, panics.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Monomial([u64; 8]);

impl Monomial {
    /// The empty product.
    pub const ONE: Self = Self([0; 8]);

    /// The monomial with these exponents of the variables and of the derivations.
    pub fn new(powers: &[u32], orders: &[u32]) -> Self {
        let with_powers = (powers.iter().enumerate()).fold(Self::ONE, |all, (variable, &power)| {
            all.with_power(variable, power)
        });
        (orders.iter().enumerate()).fold(with_powers, |all, (variable, &order)| {
            all.with_order(variable, order)
        })
    }

    /// The exponent of a variable.
    #[inline]
    pub fn power(&self, variable: usize) -> u32 {
        self.slot(checked(variable))
    }

    /// The exponent of a variable's derivation.
    #[inline]
    pub fn order(&self, variable: usize) -> u32 {
        self.slot(MAX_VARIABLES + checked(variable))
    }

    /// The sum of all exponents.
    #[inline]
    pub fn degree(&self) -> u32 {
        self.slot(DEGREE)
    }

    /// The sum of the derivations' exponents.
    pub fn total_order(&self) -> u32 {
        (0..MAX_VARIABLES)
            .map(|variable| self.order(variable))
            .sum()
    }

    /// This monomial with another exponent of a variable.
    #[must_use]
    pub fn with_power(self, variable: usize, power: u32) -> Self {
        self.with_slot(checked(variable), power)
    }

    /// This monomial with another exponent of a variable's derivation.
    #[must_use]
    pub fn with_order(self, variable: usize, order: u32) -> Self {
        self.with_slot(MAX_VARIABLES + checked(variable), order)
    }

    /// Whether no exponent is above that of `other`.
    #[inline]
    pub fn divides(&self, other: &Self) -> bool {
        let borrows =
            (self.0.iter().zip(&other.0)).fold(GUARDS, |all, (a, b)| all & ((b | GUARDS) - a));
        borrows == GUARDS
    }

    #[inline]
    pub(crate) fn slot(&self, slot: usize) -> u32 {
        u32::from((self.0[slot / 4] >> (16 * (slot % 4))) as u16)
    }

    #[inline]
    pub(crate) fn with_slot(mut self, slot: usize, exponent: u32) -> Self {
        let degree = (self.degree() - self.slot(slot)).saturating_add(exponent);
        assert!(degree < 0x8000, "a monomial's degree passed 32767");
        for (slot, value) in [(slot, exponent), (DEGREE, degree)] {
            let shift = 16 * (slot % 4);
            self.0[slot / 4] = self.0[slot / 4] & !(0xffff << shift) | u64::from(value) << shift;
        }
        self
    }

    /// The commutative product.
    #[inline]
    pub(crate) fn times(&self, other: &Self) -> Self {
        let product = Self(std::array::from_fn(|word| self.0[word] + other.0[word]));
        assert!(
            product.degree() < 0x8000,
            "a monomial's degree passed 32767"
        );
        product
    }

    /// The quotient by a monomial that divides this one.
    #[inline]
    pub(crate) fn over(&self, divisor: &Self) -> Self {
        debug_assert!(divisor.divides(self));
        Self(std::array::from_fn(|word| self.0[word] - divisor.0[word]))
    }

    /// The least common multiple, by `u32::max`, or the greatest common divisor, by `u32::min`.
    pub(crate) fn combine(&self, other: &Self, pick: impl Fn(u32, u32) -> u32) -> Self {
        (0..DEGREE).fold(*self, |all, slot| {
            let exponent = pick(self.slot(slot), other.slot(slot));
            if exponent == self.slot(slot) {
                all
            } else {
                all.with_slot(slot, exponent)
            }
        })
    }

    /// The variables' part and the derivations' part.
    pub(crate) fn split(&self) -> (Self, Self) {
        let derivations = (0..MAX_VARIABLES)
            .filter(|&variable| self.order(variable) > 0)
            .fold(Self::ONE, |all, variable| {
                all.with_order(variable, self.order(variable))
            });
        (self.over(&derivations), derivations)
    }

    /// The same exponents, each moved to the variable that `target` names.
    pub(crate) fn rename(&self, target: &dyn Fn(usize) -> usize) -> Self {
        (0..MAX_VARIABLES)
            .filter(|&old| self.power(old) + self.order(old) > 0)
            .fold(Self::ONE, |all, old| {
                let new = target(old);
                let moved = Self::ONE.with_power(new, self.power(old));
                all.times(&moved.with_order(new, self.order(old)))
            })
    }
}

#[inline]
fn checked(variable: usize) -> usize {
    assert!(
        variable < MAX_VARIABLES,
        "a variable's index is past the limit"
    );
    variable
}

impl Ord for Monomial {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (self.degree().cmp(&other.degree()))
            .then_with(|| other.0.iter().rev().cmp(self.0.iter().rev()))
    }
}

impl PartialOrd for Monomial {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Monomial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operator = crate::Operator::term(*self, crate::Rational::ONE);
        fmt::Debug::fmt(&operator, formatter)
    }
}
