//! The exact diffuse start, one scalar reading at a time.
//!
//! The state is a Gaussian plus A δ, where the prior of δ is flat. A reading that depends on δ fixes one
//! direction of it and says nothing more. In the usual notation, P∞ = A Aᵀ and F∞ = hᵀ P∞ h. Keeping A
//! in place of P∞ makes the rank fall by exactly one each time.

use crate::Real;
use crate::sqrt::{loading, reflect};

/// A sum of elements of A that is below this share of its terms is zero. No update damps the rounding
/// in a direction that stays diffuse, so this margin allows for that of tens of thousands of steps.
#[inline(always)]
pub fn margin<T: Real>() -> T {
    T::of(100.0) * T::KNOWN
}

/// If a reading with this `slope` depends on δ, removes the direction that it fixes from A, writes the
/// gain for [`correct_with_gain`](crate::covariance::correct_with_gain), and returns F∞. The reading's
/// term in the diffuse log-likelihood is −½ ln(2π F∞).
///
/// A is `directions`, with a row for each state. `work` holds one number for each of its columns. A state
/// is fixed once its row of A is zero.
pub fn resolve<T: Real>(
    directions: &mut [T],
    slope: &[T],
    gain: &mut [T],
    work: &mut [T],
) -> Option<T> {
    let width = directions.len().checked_div(slope.len())?;
    let own = &mut work[..width];
    for (column, own) in own.iter_mut().enumerate() {
        *own = loading(directions, width, slope, column, margin());
    }
    let length = reflect(own, directions, 0, margin());
    if length == T::zero() {
        return None;
    }
    for (gain, row) in gain.iter_mut().zip(directions.chunks_exact_mut(width)) {
        *gain = core::mem::take(&mut row[0]) / length;
    }
    Some(length * length)
}
