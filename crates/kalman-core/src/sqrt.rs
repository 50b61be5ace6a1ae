//! The Kalman filter's steps on a factor L of the covariance, P = L Lᵀ.
//!
//! Each row of a factor is a variable, and each column an independent standard normal. Rotating the
//! columns changes no covariance, so every step is a rotation, and no variance is found by subtraction.

use crate::dense::{LANES, add_scaled, dot, multiply, multiply_transposed, update};
use crate::exact::{subtract_scaled, unless_below, unless_cancelled};
use crate::{Error, Innovation, Reading, Real};

/// The step x′ = F x + c + B w with w standard normal, where F is `matrix`, c is `offset`, and B is
/// `noise`, of any width q. The factor ends lower triangular. `work` holds n (n + q) numbers.
#[inline(always)]
pub fn predict<T: Real>(
    mean: &mut [T],
    factor: &mut [T],
    matrix: &[T],
    offset: &[T],
    noise: &[T],
    work: &mut [T],
) {
    let n = mean.len();
    let noises = noise.len().checked_div(n).unwrap_or(0);
    let width = n + noises;
    multiply(matrix, mean, &mut work[..n]);
    mean.copy_from_slice(&work[..n]);
    add_scaled(mean, T::one(), &offset[..n]);
    for i in 0..n {
        let (carried, fresh) = work[i * width..][..width].split_at_mut(n);
        multiply_transposed(factor, &matrix[i * n..][..n], carried);
        fresh.copy_from_slice(&noise[i * noises..][..noises]);
    }
    triangularise(&mut work[..n * width], width);
    for i in 0..n {
        factor[i * n..][..n].copy_from_slice(&work[i * width..][..n]);
    }
}

/// Conditions the belief on a reading, by Givens rotations. `gain` receives the Kalman gain. The factor
/// is square, and stays lower triangular if it was.
#[inline(always)]
pub fn observe<T: Real>(
    mean: &mut [T],
    factor: &mut [T],
    reading: Reading<'_, T>,
    gain: &mut [T],
) -> Result<Innovation<T>, Error> {
    let n = mean.len();
    let (slope, gain) = (&reading.slope[..n], &mut gain[..n]);
    let is_exact = reading.variance == T::zero();
    let margin = if is_exact { T::KNOWN } else { T::CANCELLED };
    let value = reading.value - dot(slope, mean);
    let variance = (0..n).fold(reading.variance, |sum, column| {
        sum + loading(factor, n, slope, column, margin).powi(2)
    });
    reading.check(Innovation { value, variance })?;
    gain.fill(T::zero());
    // Each loading has been cleared of its own rounding, so what is left of the sd is real.
    if is_exact && !reading.is_news(mean, value, variance.sqrt(), T::zero())? {
        return Ok(Innovation { value, variance });
    }
    let mut sd = reading.variance.sqrt();
    for column in (0..n).rev() {
        let part = loading(factor, n, slope, column, margin);
        if part * part == T::zero() {
            continue;
        }
        let longer = (sd * sd + part * part).sqrt();
        let (cos, sin) = (sd / longer, part / longer);
        for (i, gain) in gain.iter_mut().enumerate() {
            let old = factor[i * n + column];
            factor[i * n + column] = unless_cancelled(cos * old - sin * *gain, (cos * old).abs());
            *gain = cos * *gain + sin * old;
        }
        sd = longer;
    }
    let scale = sd.recip();
    gain.iter_mut().for_each(|gain| *gain *= scale);
    if is_exact {
        subtract_scaled(mean, -value, gain);
    } else {
        add_scaled(mean, value, gain);
    }
    Ok(Innovation { value, variance })
}

/// The product of `slope` with one column of an array, or zero if that is below `margin` of its terms.
#[inline(always)]
pub(crate) fn loading<T: Real>(
    array: &[T],
    width: usize,
    slope: &[T],
    column: usize,
    margin: T,
) -> T {
    let (mut sum, mut size) = (T::zero(), T::zero());
    for (i, &slope) in slope.iter().enumerate() {
        let term = slope * array[i * width + column];
        (sum, size) = (sum + term, size + term.abs());
    }
    unless_below(sum, size, margin)
}

/// Rotates the columns from `first` on, in the row `own` and in the rows of `others`, until `own` is
/// zero after `first`. Returns what is then at `first`: the length that `own` had in those columns.
///
/// This is a Householder reflection. Pivoting on the row's largest element keeps the error in each column
/// small beside that column, so that a vague source does not swamp a precise one.
#[inline(always)]
pub fn gather<T: Real>(own: &mut [T], others: &mut [T], first: usize) -> T {
    reflect::<T, false>(own, others, first, T::CANCELLED)
}

/// [`gather`], which sets to zero what falls below `margin` of its former size.
#[inline(always)]
pub(crate) fn reflect<T: Real, const KEEPS_ZEROS: bool>(
    own: &mut [T],
    others: &mut [T],
    first: usize,
    margin: T,
) -> T {
    let width = own.len();
    let mut end = width;
    while end > first && own[end - 1] == T::zero() {
        end -= 1;
    }
    if end <= first {
        return T::zero();
    }
    let (mut pivot, mut most) = (first, own[first].abs());
    for (column, value) in own[..end].iter().enumerate().skip(first + 1) {
        if value.abs() > most {
            (pivot, most) = (column, value.abs());
        }
    }
    if most < T::min_positive_value() && !own[first..end].iter().any(|value| value.is_nan()) {
        own[first..end].fill(T::zero());
        return T::zero();
    }
    // The loops run over whole vectors, so the columns before `first` are set aside meanwhile.
    let span = first - first % LANES..end.next_multiple_of(LANES).min(width);
    let mut aside = [T::zero(); LANES];
    for (aside, column) in aside.iter_mut().zip(span.start..first) {
        *aside = core::mem::take(&mut own[column]);
    }
    let largest = core::mem::take(&mut own[pivot]);
    let (ratios, scale) = (&mut own[span.clone()], largest.recip());
    ratios.iter_mut().for_each(|ratio| *ratio *= scale);
    let norm = (T::one() + dot(ratios, ratios)).sqrt();
    let (shrink, share) = (norm.recip(), (norm + T::one()).recip());
    let reflection = Reflection {
        ratios,
        start: span.start,
        pivot,
        first,
        largest,
        shrink,
        share,
        margin,
    };
    let mut rest = others;
    while !KEEPS_ZEROS && rest.len() >= ROWS * width {
        let (block, later) = rest.split_at_mut(ROWS * width);
        let (upper, lower) = block.split_at_mut(2 * width);
        let ((a, b), (c, d)) = (upper.split_at_mut(width), lower.split_at_mut(width));
        reflection.apply([a, b, c, d]);
        rest = later;
    }
    while let Some((row, later)) = core::mem::take(&mut rest).split_at_mut_checked(width) {
        match KEEPS_ZEROS {
            true => reflection.apply_keeping_zeros(row),
            false => reflection.apply([row]),
        }
        rest = later;
    }
    ratios.fill(T::zero());
    for (aside, column) in aside.into_iter().zip(span.start..first) {
        own[column] = aside;
    }
    own[first] = most * norm;
    own[first]
}

/// So many rows are reflected together, so that their sums overlap. A speed setting.
const ROWS: usize = 4;

/// The reflection that takes the direction (1, `ratios`) into the column `pivot`, which then changes
/// places with `first`. For the direction's length r, `shrink` is 1/r and `share` is 1/(r + 1).
struct Reflection<'a, T> {
    /// By column from `start`, with 0 at the pivot.
    ratios: &'a [T],
    start: usize,
    pivot: usize,
    first: usize,
    largest: T,
    shrink: T,
    share: T,
    margin: T,
}

impl<T: Real> Reflection<'_, T> {
    #[inline(always)]
    fn apply<const COUNT: usize>(&self, mut rows: [&mut [T]; COUNT]) {
        let (len, margin) = (self.ratios.len(), self.margin);
        let (ratios, last_ratios) = self.ratios.as_chunks::<LANES>();
        let mut gathered = [T::zero(); COUNT];
        (0..COUNT).for_each(|i| gathered[i] = rows[i][self.pivot]);
        let parts = rows
            .each_mut()
            .map(|row| row[self.start..][..len].as_chunks_mut::<LANES>());
        let (mut sums, mut commons) = ([[T::neg_zero(); LANES]; COUNT], gathered);
        for (at, ratios) in ratios.iter().enumerate() {
            for i in 0..COUNT {
                let values = parts[i].0[at];
                (0..LANES).for_each(|lane| sums[i][lane] += ratios[lane] * values[lane]);
            }
        }
        for i in 0..COUNT {
            let sum = sums[i].into_iter().fold(gathered[i], T::add);
            let last = last_ratios.iter().zip(&*parts[i].1);
            gathered[i] = last.fold(sum, |sum, (&a, &b)| sum + a * b) * self.shrink;
            commons[i] = (gathered[i] + commons[i]) * self.share;
        }
        let change = |old: T, step: T| unless_below(old - step, old.abs(), margin);
        for (at, &ratios) in ratios.iter().enumerate() {
            for i in 0..COUNT {
                let mut values = parts[i].0[at];
                (0..LANES).for_each(|lane| {
                    values[lane] = change(values[lane], commons[i] * ratios[lane])
                });
                parts[i].0[at] = values;
            }
        }
        for i in 0..COUNT {
            for (value, &ratio) in parts[i].1.iter_mut().zip(last_ratios) {
                *value = change(*value, commons[i] * ratio);
            }
        }
        (0..COUNT).for_each(|i| self.finish(rows[i], gathered[i]));
    }

    /// As [`apply`](Self::apply), but no rounding spreads to an element that should stay zero.
    fn apply_keeping_zeros(&self, row: &mut [T]) {
        let (head, margin) = (core::mem::take(&mut row[self.pivot]), self.margin);
        let rest = &mut row[self.start..][..self.ratios.len()];
        let terms = self.ratios.iter().zip(&*rest);
        let size = terms.fold(head.abs(), |size, (&ratio, &value)| {
            size + (ratio * value).abs()
        });
        let gathered = unless_below(head + dot(self.ratios, rest), size, margin) * self.shrink;
        let common = unless_below(gathered + head, size, margin) * self.share;
        let before = dot(rest, rest);
        update(rest, self.ratios, |old, ratio| {
            unless_below(old - common * ratio, old.abs(), margin)
        });
        if dot(rest, rest) < margin * margin * before {
            rest.fill(T::zero());
        }
        self.finish(row, gathered);
    }

    #[inline(always)]
    fn finish(&self, row: &mut [T], gathered: T) {
        row[self.pivot] = row[self.first];
        row[self.first] = if self.largest < T::zero() {
            -gathered
        } else {
            gathered
        };
    }
}

/// Rotates the columns of an array of this `width` until row i is zero after column i.
#[inline(always)]
pub fn triangularise<T: Real>(mut array: &mut [T], width: usize) {
    for row in 0..array.len().checked_div(width).unwrap_or(0).min(width) {
        let (own, later) = array.split_at_mut(width);
        gather(own, later, row);
        array = later;
    }
}
