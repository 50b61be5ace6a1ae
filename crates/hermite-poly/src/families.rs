//! The values of each family.

use crate::recurrence::Recurrence;
use num_traits::Num;

/// The probabilists' polynomials: Heₙ₊₁ = x Heₙ − n Heₙ₋₁.
///
/// They grow like √n!, and overflow `f64` near degree 300: see [`NormalisedProbabilists`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Probabilists;

/// The physicists' polynomials: Hₙ₊₁ = 2x Hₙ − 2n Hₙ₋₁.
///
/// They grow like √(2ⁿn!), and overflow `f64` near degree 270: see [`NormalisedPhysicists`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Physicists;

/// hₙ = Heₙ/√n!, orthonormal under the standard normal law.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NormalisedProbabilists;

/// Hₙ/√(2ⁿn!), orthonormal under the density exp(−x²)/√π.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NormalisedPhysicists;

/// ψₙ = Hₙ exp(−x²/2)/√(2ⁿn!√π), orthonormal on the line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HermiteFunctions;

/// The sequence pₙ₊₁ = gain · (x pₙ − n pₙ₋₁). It computes no value before it is asked for, which
/// could overflow an integer.
fn unnormalised<T: Num + Clone>(gain: T, x: T) -> impl Iterator<Item = T> {
    let (mut below, mut value, mut degree) = (T::zero(), T::one(), T::zero());
    std::iter::once(T::one()).chain(std::iter::repeat_with(move || {
        let next = gain.clone() * (x.clone() * value.clone() - degree.clone() * below.clone());
        below = std::mem::replace(&mut value, next.clone());
        degree = degree.clone() + T::one();
        next
    }))
}

macro_rules! exact_family {
    ($family:ty, $gain:expr) => {
        impl $family {
            /// The polynomial of this degree at `x`.
            pub fn value<T: Num + Clone>(degree: usize, x: T) -> T {
                Self::values(x)
                    .nth(degree)
                    .expect("the sequence is endless")
            }

            /// The values at `x` from degree 0 on, without end.
            pub fn values<T: Num + Clone>(x: T) -> impl Iterator<Item = T> {
                unnormalised($gain, x)
            }
        }
    };
}

macro_rules! normalised_family {
    ($family:ty, $x:ident => $start:expr) => {
        impl $family {
            /// The member of this degree at `x`.
            pub fn value(degree: usize, $x: f64) -> f64 {
                $start.after(degree).current()
            }

            /// The values at `x` from degree 0 on, without end.
            pub fn values($x: f64) -> impl Iterator<Item = f64> {
                $start.values()
            }
        }
    };
}

exact_family!(Probabilists, T::one());
exact_family!(Physicists, T::one() + T::one());
normalised_family!(NormalisedProbabilists, x => Recurrence::new(1.0, x));
normalised_family!(NormalisedPhysicists, x => Recurrence::new(2.0, x));
normalised_family!(HermiteFunctions, x => Recurrence::damped(std::f64::consts::PI.powf(-0.25), x));
