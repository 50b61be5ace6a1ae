//! One prediction, and one scalar update, in either form.

use kalman_core::dense::{add_scaled, dot, multiply_transposed};
use kalman_core::{covariance, exact, ud};
use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector, U1};
use numerics::simd::prelude::Simd;
use state_space::{Error, ErrorKind, Result};

use super::{Transition, Update, check_size, narrow};
use crate::sqrt::OLD_SHARE;

/// The covariance form loses a digit for each factor of ten by which an update shrinks a variance.
const LARGEST_SHRINKAGE: f64 = 1e10;

#[derive(Clone, Debug)]
pub(crate) struct Moments<N: Dim>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    pub mean: OVector<f64, N>,
    /// The covariance, or U.
    pub matrix: OMatrix<f64, N, N>,
    /// D, in square-root form.
    pub diagonal: OVector<f64, N>,
    /// In that form, the largest term that has gone into each mean while some direction was known
    /// exactly, where no later update can correct its rounding.
    pub peaks: OVector<f64, N>,
}

impl<N: Dim> Moments<N>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    /// Copies what the form uses, without allocating.
    #[inline(always)]
    pub(crate) fn copy<const SQUARE_ROOT: bool>(&mut self, from: &Self) {
        let copy = <[f64]>::copy_from_slice;
        copy(self.mean.as_mut_slice(), from.mean.as_slice());
        copy(self.matrix.as_mut_slice(), from.matrix.as_slice());
        if SQUARE_ROOT {
            copy(self.diagonal.as_mut_slice(), from.diagonal.as_slice());
            copy(self.peaks.as_mut_slice(), from.peaks.as_slice());
        }
    }
}

/// Where a step works, so that a failure leaves the belief alone.
#[derive(Clone, Debug)]
pub(crate) struct Scratch<N: Dim>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    pub next: Moments<N>,
    pub matrices: [OMatrix<f64, N, N>; 2],
    pub gain: OVector<f64, N>,
}

impl<N: Dim> Scratch<N>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    #[inline(always)]
    pub(crate) fn new(size: N) -> Self {
        let matrix = || OMatrix::zeros_generic(size, size);
        let vector = || OVector::zeros_generic(size, U1);
        Self {
            next: Moments {
                mean: vector(),
                matrix: matrix(),
                diagonal: vector(),
                peaks: vector(),
            },
            matrices: [matrix(), matrix()],
            gain: vector(),
        }
    }

    /// Conditions `next` on one value, which was summed from terms of some size.
    #[inline(always)]
    pub(crate) fn observe<const SQUARE_ROOT: bool>(
        &mut self,
        simd: impl Simd,
        h: &[f64],
        noise: f64,
        (value, size): (f64, f64),
        update: &mut Update,
    ) -> Result<()> {
        let Scratch { next, gain, .. } = self;
        let (n, gain, matrix) = (
            next.mean.len(),
            gain.as_mut_slice(),
            next.matrix.as_mut_slice(),
        );
        let mean = next.mean.as_mut_slice();
        let innovation = value - dot(h, mean);
        let diagonal = next.diagonal.as_mut_slice();
        let variance = match (SQUARE_ROOT, is_narrow::<N>()) {
            (true, true) => narrow::observe_factors(simd, (matrix, diagonal), h, noise, gain),
            (true, false) => ud::observe_factors(n, matrix, diagonal, h, noise, gain),
            (false, true) => narrow::observe_covariance(simd, matrix, h, noise, gain),
            (false, false) => {
                let variance = covariance::project(matrix, h, gain) + noise;
                let precision = variance.recip();
                covariance::correct(mean, matrix, gain, innovation * precision, precision);
                variance
            }
        };
        if SQUARE_ROOT && variance < f64::MIN_POSITIVE {
            let level: f64 = (0..n)
                .map(|i| h[i].abs() * (mean[i].abs() + OLD_SHARE * next.peaks[i]))
                .sum();
            exact::judge(innovation, 0.0, 0.0, size + level).map_err(ErrorKind::from)?;
            return Ok(());
        }
        if !SQUARE_ROOT && (variance < 0.5 * noise || variance >= LARGEST_SHRINKAGE * noise) {
            return Err(needs_square_root());
        }
        if SQUARE_ROOT && is_singular(next.diagonal.as_slice()) {
            raise_peaks(next.peaks.as_mut_slice(), innovation, gain);
        }
        if is_narrow::<N>() {
            narrow::shift(simd, mean, innovation, gain);
        } else if SQUARE_ROOT {
            add_scaled(mean, innovation, gain);
        }
        update.add(innovation, variance);
        Ok(())
    }

    /// Makes `next` the prediction from `belief`.
    #[inline(always)]
    pub(crate) fn predict<const SQUARE_ROOT: bool>(
        &mut self,
        simd: impl Simd,
        belief: &Moments<N>,
        transition: &Transition<N>,
    ) -> Result<()> {
        let n = belief.mean.len();
        check_size("the transition matrix", n, transition.offset.len())?;
        let Scratch {
            next,
            matrices: [product, noise],
            ..
        } = self;
        let (matrix, product) = (transition.matrix.as_slice(), product.as_mut_slice());
        let (offset, mean) = (transition.offset.as_slice(), next.mean.as_mut_slice());
        if is_narrow::<N>() {
            narrow::predict_mean(simd, matrix, offset, belief.mean.as_slice(), mean);
        } else {
            multiply_transposed(matrix, belief.mean.as_slice(), mean);
            add_scaled(mean, 1.0, offset);
        }
        let (before, after) = (belief.matrix.as_slice(), next.matrix.as_mut_slice());
        if SQUARE_ROOT {
            let (weights, factor) = (belief.diagonal.as_slice(), transition.factor.as_slice());
            let diagonal = next.diagonal.as_mut_slice();
            if is_narrow::<N>() {
                narrow::predict_factors(
                    simd,
                    (matrix, factor),
                    (before, weights),
                    (after, diagonal),
                );
            } else {
                let noise = noise.as_mut_slice();
                noise.copy_from_slice(factor);
                ud::multiply_unit(n, matrix, before, product);
                ud::orthogonalise(n, (product, weights), noise, after, diagonal);
            }
            if ud::has_lost_digits(n, after, diagonal) {
                predict_by_reflections(
                    (matrix, factor),
                    (before, weights),
                    product,
                    (after, diagonal),
                );
            }
            let peaks = next.peaks.as_mut_slice();
            peaks.copy_from_slice(belief.peaks.as_slice());
            if is_singular(next.diagonal.as_slice()) {
                for (k, &mean) in belief.mean.as_slice().iter().enumerate() {
                    raise_peaks(peaks, mean, &matrix[k * n..][..n]);
                }
            }
        } else if is_narrow::<N>() {
            narrow::sandwich(
                simd,
                n,
                (matrix, transition.covariance.as_slice()),
                before,
                after,
            );
        } else {
            after.copy_from_slice(before);
            covariance::propagate(
                after,
                n,
                |i| (0..n).map(move |k| (k, matrix[k * n + i])),
                product,
            );
            add_scaled(after, 1.0, transition.covariance.as_slice());
        }
        Ok(())
    }
}

#[cold]
fn predict_by_reflections(
    (matrix, noise): (&[f64], &[f64]),
    (unit, weights): (&[f64], &[f64]),
    product: &mut [f64],
    next: (&mut [f64], &mut [f64]),
) {
    let n = weights.len();
    ud::multiply_unit(n, matrix, unit, product);
    let mut array = Vec::with_capacity(2 * n * n);
    for i in (0..n).rev() {
        array.extend((0..n).map(|j| product[j * n + i] * weights[j].sqrt()));
        array.extend((0..n).map(|j| noise[j * n + i]));
    }
    ud::triangularise(&mut array, next.0, next.1);
}

/// Raises each peak to the size of a term `factor · loading`.
#[inline(always)]
fn raise_peaks(peaks: &mut [f64], factor: f64, loadings: &[f64]) {
    for (peak, loading) in peaks.iter_mut().zip(loadings) {
        let size = (factor * loading).abs();
        *peak = if size > *peak { size } else { *peak };
    }
}

#[inline(always)]
fn is_narrow<N: Dim>() -> bool {
    N::try_to_usize().is_some_and(|states| states <= narrow::WIDTH)
}

#[inline(always)]
fn is_singular(diagonal: &[f64]) -> bool {
    (diagonal.iter()).fold(false, |is_singular, &value| {
        is_singular | (value < f64::MIN_POSITIVE)
    })
}

#[cold]
fn needs_square_root() -> Error {
    let requirement =
        "an observation's noise to be above 1e-10 of its variance; the square-root form does not";
    ErrorKind::Unsupported { requirement }.into()
}
