//! What series algebra needs to know of a family.

use crate::{NormalisedPhysicists, NormalisedProbabilists, Physicists, Probabilists};
use num_traits::{Float, FromPrimitive, Inv, Num};

/// Coefficients that can be divided: floats, rationals and complex numbers, but not integers.
pub trait Field: Num + Clone + FromPrimitive + Inv<Output = Self> {}

impl<T: Num + Clone + FromPrimitive + Inv<Output = T>> Field for T {}

pub(crate) fn count<T: Field>(n: usize) -> T {
    T::from_usize(n).expect("a field of numbers holds every degree")
}

/// Polynomials p₀ = 1, p₁, p₂, … that are orthogonal under a normal law of mean zero.
pub trait Basis<T> {
    /// The variance of that law.
    fn variance() -> T;
    /// The leading coefficient of pₙ₊₁ over that of pₙ.
    fn gain(n: usize) -> T;
}

/// The powers of x, which are the limit of no variance.
pub(crate) struct Powers;

macro_rules! bases {
    ($($basis:ty $(: $bound:path)?, $variance:expr, $n:pat => $gain:expr;)*) => {$(
        impl<T: Field $(+ $bound)?> Basis<T> for $basis {
            fn variance() -> T {
                $variance
            }

            fn gain($n: usize) -> T {
                $gain
            }
        }
    )*};
}

bases! {
    Powers, T::zero(), _ => T::one();
    Probabilists, T::one(), _ => T::one();
    Physicists, count::<T>(2).inv(), _ => count(2);
    NormalisedProbabilists: Float, T::one(), n => count::<T>(n + 1).inv().sqrt();
    NormalisedPhysicists: Float, count::<T>(2).inv(), n => (count::<T>(2) / count(n + 1)).sqrt();
}
