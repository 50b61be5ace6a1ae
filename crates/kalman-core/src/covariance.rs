//! The Kalman filter's steps on the covariance P itself.
//!
//! This is the fastest form. It loses a digit for each factor of ten by which an update shrinks a
//! variance, so vague starts and very sharp sensors need [`sqrt`](crate::sqrt).

use crate::dense::{LANES, add_scaled, dot, multiply, multiply_transposed, update};
use crate::exact::subtract_scaled;
use crate::{Error, Innovation, Reading, Real};

/// The step x′ = F x + c + w with w ~ N(0, Q), where F is `matrix`, c is `offset` and Q is `noise`.
/// `work` holds n² numbers.
#[inline(always)]
pub fn predict<T: Real>(
    mean: &mut [T],
    covariance: &mut [T],
    matrix: &[T],
    offset: &[T],
    noise: &[T],
    work: &mut [T],
) {
    let n = mean.len();
    multiply(matrix, mean, &mut work[..n]);
    mean.copy_from_slice(&work[..n]);
    add_scaled(mean, T::one(), &offset[..n]);
    let row = |i: usize| {
        let elements = matrix[i * n..][..n].iter().copied().enumerate();
        elements.filter(|(_, value)| *value != T::zero())
    };
    propagate(covariance, n, row, work);
    add_scaled(covariance, T::one(), &noise[..n * n]);
}

/// Replaces P by F P Fᵀ, which is made exactly symmetric, in 2n operations for each element of F.
/// `row(i)` lists the columns and values of F's row i, and may leave out zeros. `work` holds n² numbers.
#[inline(always)]
pub fn propagate<T: Real, I: IntoIterator<Item = (usize, T)>>(
    covariance: &mut [T],
    n: usize,
    row: impl Fn(usize) -> I,
    work: &mut [T],
) {
    let (covariance, work) = (&mut covariance[..n * n], &mut work[..n * n]);
    // Row i of F P comes from whole rows of P.
    for i in 0..n {
        let (out, mut terms) = (&mut work[i * n..][..n], row(i).into_iter());
        match terms.next() {
            Some((k, value)) => {
                update(out, &covariance[k * n..][..n], |_, element| value * element)
            }
            None => out.fill(T::zero()),
        }
        for (k, value) in terms {
            add_scaled(out, value, &covariance[k * n..][..n]);
        }
    }
    // Only one triangle of (F P) Fᵀ is found, several elements at a time.
    for j in 0..n {
        let mut i = j - j % LANES;
        while i + LANES <= n {
            let (block, mut sums) = (&work[i * n..][..LANES * n], [T::neg_zero(); LANES]);
            for (k, value) in row(j) {
                (0..LANES).for_each(|lane| sums[lane] += value * block[lane * n + k]);
            }
            for (lane, sum) in sums.into_iter().enumerate() {
                (covariance[j * n + i + lane], covariance[(i + lane) * n + j]) = (sum, sum);
            }
            i += LANES;
        }
        for i in i..n {
            let sum = (row(j).into_iter()).fold(T::neg_zero(), |sum, (k, value)| {
                sum + value * work[i * n + k]
            });
            (covariance[j * n + i], covariance[i * n + j]) = (sum, sum);
        }
    }
}

/// Conditions the belief on a reading. `cross` receives P h, as it was before.
#[inline(always)]
pub fn observe<T: Real>(
    mean: &mut [T],
    covariance: &mut [T],
    reading: Reading<'_, T>,
    cross: &mut [T],
) -> Result<Innovation<T>, Error> {
    let n = mean.len();
    let (slope, cross) = (&reading.slope[..n], &mut cross[..n]);
    let innovation = Innovation {
        value: reading.value - dot(slope, mean),
        variance: project(covariance, slope, cross) + reading.variance,
    };
    reading.check(innovation)?;
    if reading.variance == T::zero() {
        return observe_exactly(mean, covariance, reading, cross, innovation);
    }
    if innovation.variance <= T::zero() {
        return Err(LOST);
    }
    let precision = innovation.variance.recip();
    correct(
        mean,
        covariance,
        cross,
        innovation.value * precision,
        precision,
    );
    Ok(innovation)
}

const LOST: Error = Error::NotSemidefinite {
    quantity: "the state's covariance",
};

fn observe_exactly<T: Real>(
    mean: &mut [T],
    covariance: &mut [T],
    reading: Reading<'_, T>,
    cross: &[T],
    Innovation { value, variance }: Innovation<T>,
) -> Result<Innovation<T>, Error> {
    let n = mean.len();
    let spread = (0..n).fold(T::zero(), |sum, i| {
        sum + reading.slope[i].abs() * covariance[i * n + i].abs().sqrt()
    });
    if variance < -T::SLACK * spread * spread {
        return Err(LOST);
    }
    // In this form it is the variance that is rounded, not the sd.
    let is_rounding = variance <= T::KNOWN * spread * spread;
    let sd = if is_rounding {
        T::zero()
    } else {
        variance.sqrt()
    };
    if !reading.is_news(mean, value, sd, spread)? {
        let variance = T::zero();
        return Ok(Innovation { value, variance });
    }
    subtract_scaled(mean, -value / variance, cross);
    for i in 0..n {
        subtract_scaled(&mut covariance[i * n..][..n], cross[i] / variance, cross);
    }
    Ok(Innovation { value, variance })
}

/// The variance hᵀ P h of h·x, where h is `slope`. `cross` receives P h, its covariance with the state.
#[inline(always)]
pub fn project<T: Real>(covariance: &[T], slope: &[T], cross: &mut [T]) -> T {
    multiply_transposed(covariance, slope, &mut cross[..slope.len()]);
    dot(slope, cross)
}

/// Adds `step · cross` to the mean, and subtracts `weight · cross crossᵀ` from the covariance.
///
/// After [`project`], this multiplies the belief by any Gaussian factor in θ = h·x. If θ has the mean μ
/// and the variance s, the factor exp(ν θ − τ θ²/2) has `step` (ν − τ μ)/(1 + τ s) and `weight`
/// τ/(1 + τ s). Its precision τ may be zero or negative.
#[inline(always)]
pub fn correct<T: Real>(mean: &mut [T], covariance: &mut [T], cross: &[T], step: T, weight: T) {
    let n = mean.len();
    add_scaled(mean, step, &cross[..n]);
    for i in 0..n {
        add_scaled(&mut covariance[i * n..][..n], -weight * cross[i], cross);
    }
}

/// The update with any gain K, such as that of [`diffuse::resolve`](crate::diffuse::resolve): P becomes
/// (I − K hᵀ) P (I − K hᵀ)ᵀ + K R Kᵀ. `cross` is P h, and the innovation's variance is hᵀ P h + R.
#[inline(always)]
pub fn correct_with_gain<T: Real>(
    mean: &mut [T],
    covariance: &mut [T],
    cross: &[T],
    gain: &[T],
    innovation: Innovation<T>,
) {
    let n = mean.len();
    add_scaled(mean, innovation.value, &gain[..n]);
    for i in 0..n {
        for j in 0..n {
            covariance[i * n + j] +=
                gain[i] * gain[j] * innovation.variance - (gain[i] * cross[j] + cross[i] * gain[j]);
        }
    }
}
