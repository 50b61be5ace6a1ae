//! One prediction, and one scalar update, in either form.

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector, U1};
use numerics::simd::prelude::Simd;
use state_space::{Error, ErrorKind, Result};

use super::kernels::{self, add_multiple, dot};
use super::{Transition, Update, check_size, narrow};
use crate::root::{AGREEMENT, OLD_SHARE, raise_peaks};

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
    pub vectors: [OVector<f64, N>; 2],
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
            vectors: [vector(), vector()],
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
        let Scratch {
            next,
            vectors: [gain, cross],
            ..
        } = self;
        let (n, gain, matrix) = (
            next.mean.len(),
            gain.as_mut_slice(),
            next.matrix.as_mut_slice(),
        );
        let mean = next.mean.as_mut_slice();
        let innovation = value - dot(h, mean);
        let (diagonal, cross) = (next.diagonal.as_mut_slice(), cross.as_mut_slice());
        let variance = match (SQUARE_ROOT, is_narrow::<N>()) {
            (true, true) => narrow::observe_factors(simd, (matrix, diagonal), h, noise, gain),
            (true, false) => kernels::observe_factors(n, matrix, diagonal, h, noise, gain),
            (false, true) => narrow::observe_covariance(simd, matrix, h, noise, gain),
            (false, false) => kernels::observe_covariance(n, matrix, h, noise, gain, cross),
        };
        if SQUARE_ROOT && variance < f64::MIN_POSITIVE {
            let level: f64 = (0..n)
                .map(|i| h[i].abs() * (mean[i].abs() + OLD_SHARE * next.peaks[i]))
                .sum();
            let is_possible = innovation.abs() <= AGREEMENT * (size + level);
            return if is_possible {
                Ok(())
            } else {
                Err(ErrorKind::ImpossibleObservation.into())
            };
        }
        if !SQUARE_ROOT && (variance < 0.5 * noise || variance >= LARGEST_SHRINKAGE * noise) {
            return Err(needs_square_root());
        }
        if SQUARE_ROOT && is_singular(next.diagonal.as_slice()) {
            raise_peaks(next.peaks.as_mut_slice(), innovation, gain);
        }
        if is_narrow::<N>() {
            narrow::shift(simd, mean, innovation, gain);
        } else {
            add_multiple(mean, innovation, gain);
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
            mean.copy_from_slice(offset);
            kernels::add_product(n, matrix, belief.mean.as_slice(), mean);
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
                kernels::multiply_unit(n, matrix, before, product);
                kernels::orthogonalise(n, (product, weights), noise, after, diagonal);
            }
            if kernels::has_lost_digits(n, after, diagonal) {
                let careful = kernels::predict_by_reflections(matrix, before, weights, factor);
                after.copy_from_slice(&careful.0[..n * n]);
                diagonal.copy_from_slice(&careful.1[..n]);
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
            kernels::multiply(n, matrix, before, product);
            kernels::finish_sandwich(n, product, matrix, transition.covariance.as_slice(), after);
        }
        Ok(())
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
