//! The exact diffuse start, one scalar reading at a time.
//!
//! The state is a Gaussian plus A δ, where the prior of δ is flat. A reading that depends on δ fixes one
//! direction of it and says nothing more. In the usual notation, P∞ = A Aᵀ and F∞ = hᵀ P∞ h. Keeping A
//! in place of P∞ makes the rank fall by exactly one each time.

use crate::Real;
use crate::dense::dot;
use crate::sqrt::{loading, reflect};

/// A sum of elements of A that is below this share of its terms is zero. No update damps the rounding
/// in a direction that stays diffuse, so this margin allows for that of tens of thousands of steps.
#[inline(always)]
pub fn margin<T: Real>() -> T {
    T::of(100.0) * T::KNOWN
}

/// Writes hᵀ A to `out`, where h is `slope` and A is `directions`, and says whether it is more than rounding.
pub fn project<T: Real>(directions: &[T], slope: &[T], out: &mut [T]) -> bool {
    let (width, mut size) = (out.len(), T::zero());
    for (column, out) in out.iter_mut().enumerate() {
        *out = loading(directions, width, slope, column, margin());
    }
    // An element that passes near zero keeps the rounding of its whole row.
    for (i, &slope) in slope
        .iter()
        .enumerate()
        .filter(|(_, slope)| !slope.is_zero())
    {
        let row = &directions[i * width..][..width];
        size += slope.abs() * dot(row, row).sqrt();
    }
    dot(out, out).sqrt() > margin::<T>() * size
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
    project(directions, slope, own).then_some(())?;
    let length = reflect::<T, true>(own, directions, 0, margin());
    for (gain, row) in gain.iter_mut().zip(directions.chunks_exact_mut(width)) {
        *gain = core::mem::take(&mut row[0]) / length;
    }
    Some(length * length)
}
