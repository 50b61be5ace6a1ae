//! The one rule for sensors without noise.

use crate::dense::update;
use crate::{Error, Real};

/// The most sds by which a reading can differ from its prediction and still vouch for that sd. It is
/// a margin: no normal draw comes near it, and a contradiction is far beyond it.
const PLAUSIBLE: f64 = 100.0;

/// Whether a reading without noise says anything new. One that does not must agree with its
/// prediction, or it is [impossible](Error::ImpossibleObservation).
///
/// `surprise` is the reading less its prediction, and `level` the summed size of the terms in that
/// difference. `sd` is that of the prediction, and `spread` what it would be if no term had cancelled.
#[inline]
pub fn judge<T: Real>(surprise: T, sd: T, spread: T, level: T) -> Result<bool, Error> {
    if sd > T::KNOWN * spread {
        Ok(true)
    } else if surprise.abs() <= T::AGREEMENT * level {
        Ok(false)
    } else if surprise.abs() <= T::of(PLAUSIBLE) * sd {
        // Beside a very vague source a real one is as small as rounding, but it explains a surprise.
        Ok(true)
    } else {
        Err(Error::ImpossibleObservation)
    }
}

/// `sum`, unless it is only the rounding of terms of this `size`. An overflow is passed on.
#[inline(always)]
pub fn unless_cancelled<T: Real>(sum: T, size: T) -> T {
    unless_below(sum, size, T::CANCELLED)
}

/// `from −= scale · vector`, with what cancels set to zero.
#[inline(always)]
pub fn subtract_scaled<T: Real>(from: &mut [T], scale: T, vector: &[T]) {
    update(from, vector, |rest, value| {
        unless_cancelled(rest - scale * value, rest.abs())
    });
}

/// `sum`, unless it is below this `margin` of the `size` of its terms.
#[inline(always)]
pub fn unless_below<T: Real>(sum: T, size: T, margin: T) -> T {
    if sum.abs() < margin * size {
        T::zero()
    } else {
        sum
    }
}
