//! The Kalman filter on matrices, in covariance and square-root form.

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector, U1};
use numerics::normal::LN_SQRT_2PI;
use state_space::{Error, ErrorKind, Result};

use super::kernels::{self, add_multiple, dot};
use super::{Factored, Observation, Transition, check_finite, check_size};
use crate::root::{AGREEMENT, OLD_SHARE, raise_peaks};

/// The covariance form loses a digit for each factor of ten by which an update shrinks a variance.
const LARGEST_SHRINKAGE: f64 = 1e10;

/// The fastest form, which updates the covariance itself.
///
/// It refuses an update whose noise is below 1e-10 of the innovation's variance, because too few digits
/// would survive. Exact sensors and very vague starts need a [`SquareRootFilter`].
pub type CovarianceFilter<N> = MatrixFilter<N, false>;

/// The robust form, which keeps the covariance as U D Uᵀ (Bierman and Thornton). Any covariance may be
/// singular, and nothing is ever added to one.
pub type SquareRootFilter<N> = MatrixFilter<N, true>;

/// A Kalman filter of `N` states: a [`CovarianceFilter`] or a [`SquareRootFilter`].
///
/// The [row](Error::row) of an error is the number of predictions, counting one that fails.
#[derive(Clone, Debug)]
pub struct MatrixFilter<N: Dim, const SQUARE_ROOT: bool>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    belief: Moments<N>,
    row: usize,
    /// Kept only for a dynamic size. A fixed size works on the stack.
    scratch: Option<Box<Scratch<N>>>,
}

#[derive(Clone, Debug)]
struct Moments<N: Dim>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    mean: OVector<f64, N>,
    /// The covariance, or U.
    matrix: OMatrix<f64, N, N>,
    /// D, in square-root form.
    diagonal: OVector<f64, N>,
    /// In that form, the largest term that has gone into each mean.
    peaks: OVector<f64, N>,
}

#[derive(Clone, Debug)]
struct Scratch<N: Dim>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    next: Moments<N>,
    matrices: [OMatrix<f64, N, N>; 2],
    vectors: [OVector<f64, N>; 2],
}

impl<N: Dim> Scratch<N>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    #[inline(always)]
    fn new(size: N) -> Self {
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
}

/// How well an update's observations were predicted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Update {
    count: usize,
    squared_distance: f64,
    /// The determinant of the innovation's covariance is `determinant · exp(log_determinant)`, so that
    /// a step takes no logarithm unless asked for one.
    determinant: f64,
    log_determinant: f64,
}

impl Update {
    /// The log-density of the observations, given all that came before.
    pub fn log_likelihood(&self) -> f64 {
        let log_determinant = self.log_determinant + self.determinant.ln();
        0.0 - 0.5 * (self.squared_distance + log_determinant) - self.count as f64 * LN_SQRT_2PI
    }

    /// The squared Mahalanobis length of the innovation, which is chi-squared under the model.
    pub fn squared_distance(&self) -> f64 {
        self.squared_distance
    }

    /// The degrees of freedom: the number of values that were present and not already known exactly.
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    fn add(&mut self, innovation: f64, variance: f64) {
        self.count += 1;
        self.squared_distance += innovation * (innovation / variance);
        if (1e-200..1e200).contains(&(self.determinant * variance)) {
            self.determinant *= variance;
        } else {
            self.log_determinant += variance.ln();
        }
    }
}

impl<N: Dim, const SQUARE_ROOT: bool> MatrixFilter<N, SQUARE_ROOT>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    /// Starts from a Gaussian belief, whose covariance may be singular.
    pub fn new(mean: OVector<f64, N>, covariance: OMatrix<f64, N, N>) -> Result<Self> {
        let mut factor = Factored::of_start(&mean, &covariance)?.factor;
        let mut scratch = Scratch::new(mean.shape_generic().0);
        let mut belief = Moments {
            diagonal: scratch.vectors[0].clone(),
            peaks: mean.abs(),
            mean,
            matrix: covariance,
        };
        if SQUARE_ROOT {
            kernels::orthogonalise(
                belief.mean.len(),
                (
                    scratch.matrices[0].as_mut_slice(),
                    scratch.vectors[0].as_slice(),
                ),
                factor.as_mut_slice(),
                belief.matrix.as_mut_slice(),
                belief.diagonal.as_mut_slice(),
            );
        }
        let scratch = N::try_to_usize().is_none().then(|| Box::new(scratch));
        Ok(Self {
            belief,
            row: 0,
            scratch,
        })
    }

    /// The mean of the state.
    pub fn mean(&self) -> &OVector<f64, N> {
        &self.belief.mean
    }

    /// The covariance of the state.
    pub fn covariance(&self) -> OMatrix<f64, N, N> {
        let Moments {
            matrix, diagonal, ..
        } = &self.belief;
        let size = matrix.shape_generic().0;
        OMatrix::from_fn_generic(size, size, |i, j| {
            let (i, j) = (i.max(j), i.min(j));
            if SQUARE_ROOT {
                (i..diagonal.len())
                    .map(|k| matrix[(i, k)] * diagonal[k] * matrix[(j, k)])
                    .sum()
            } else {
                matrix[(i, j)]
            }
        })
    }

    /// Moves the belief one step on.
    #[inline]
    pub fn predict(&mut self, transition: &Transition<N>) -> Result<()> {
        let outcome = self.attempt(
            #[inline(always)]
            |belief, scratch| Self::find_predicted(belief, transition, scratch),
        );
        outcome.map_err(|error| error.at_row(self.row + 1))?;
        self.row += 1;
        Ok(())
    }

    /// Conditions the belief on `values`.
    #[inline]
    pub fn update<M: Dim>(
        &mut self,
        observation: &Observation<M, N>,
        values: &OVector<f64, M>,
    ) -> Result<Update>
    where
        DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
    {
        self.condition(
            observation,
            values.len(),
            #[inline(always)]
            |at| Some(values[at]),
        )
    }

    /// Conditions the belief on those of `values` that are present. If some are missing and the noise is
    /// correlated, its covariance is factored again, which at a dynamic size allocates.
    pub fn update_partly<M: Dim>(
        &mut self,
        observation: &Observation<M, N>,
        values: &[Option<f64>],
    ) -> Result<Update>
    where
        DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
    {
        if observation.mixtures.is_none()
            || values.len() != observation.variances.len()
            || !values.contains(&None)
        {
            return self.condition(observation, values.len(), |at| values[at]);
        }
        self.condition(&observation.without_missing(values)?, values.len(), |at| {
            values[at]
        })
    }

    /// The innovation y − H m and its covariance H P Hᵀ + R, with which `values` can be judged before an
    /// update.
    #[allow(clippy::type_complexity, reason = "a vector and a matrix")]
    pub fn innovation<M: Dim>(
        &self,
        observation: &Observation<M, N>,
        values: &OVector<f64, M>,
    ) -> Result<(OVector<f64, M>, OMatrix<f64, M, M>)>
    where
        DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
    {
        let Observation {
            matrix, covariance, ..
        } = observation;
        check_size(
            "the observation matrix",
            self.belief.mean.len(),
            matrix.ncols(),
        )?;
        check_size("observations", matrix.nrows(), values.len())?;
        check_finite("an observation", values.as_slice())?;
        let loadings = matrix * &self.belief.matrix;
        let spread = if SQUARE_ROOT {
            &loadings
                * OMatrix::<f64, N, N>::from_diagonal(&self.belief.diagonal)
                * loadings.transpose()
        } else {
            loadings * matrix.transpose()
        };
        Ok((values - matrix * &self.belief.mean, spread + covariance))
    }

    #[inline(always)]
    fn condition<M: Dim>(
        &mut self,
        observation: &Observation<M, N>,
        count: usize,
        value_at: impl Fn(usize) -> Option<f64>,
    ) -> Result<Update>
    where
        DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
    {
        let outcome = self.attempt(
            #[inline(always)]
            |belief, scratch| {
                let n = belief.mean.len();
                check_size("the observation matrix", n, observation.matrix.ncols())?;
                check_size("observations", observation.variances.len(), count)?;
                Self::copy(belief, &mut scratch.next);
                let mut update = Update {
                    count: 0,
                    squared_distance: 0.0,
                    determinant: 1.0,
                    log_determinant: 0.0,
                };
                for j in 0..count {
                    let Some(own) = value_at(j) else { continue };
                    let (value, size) =
                        observation
                            .mixtures
                            .as_ref()
                            .map_or((own, own.abs()), |mixtures| {
                                let terms = (0..count)
                                    .map(|i| mixtures[(i, j)] * value_at(i).unwrap_or(0.0));
                                terms.fold((0.0, 0.0), |(sum, size), term| {
                                    (sum + term, size + term.abs())
                                })
                            });
                    check_finite("an observation", &[value])?;
                    let h = &observation.rows.as_slice()[j * n..][..n];
                    Self::observe(
                        scratch,
                        h,
                        observation.variances[j],
                        (value, size),
                        &mut update,
                    )?;
                }
                check_finite(
                    "the log-likelihood",
                    &[update.squared_distance + update.log_determinant],
                )?;
                Ok(update)
            },
        );
        outcome.map_err(|error| error.at_row(self.row))
    }

    /// Conditions `scratch.next` on one value, which was summed from terms of some size.
    #[inline(always)]
    fn observe(
        scratch: &mut Scratch<N>,
        h: &[f64],
        noise: f64,
        (value, size): (f64, f64),
        update: &mut Update,
    ) -> Result<()> {
        let Scratch {
            next,
            vectors: [gain, cross],
            ..
        } = scratch;
        let (n, gain, matrix) = (
            next.mean.len(),
            gain.as_mut_slice(),
            next.matrix.as_mut_slice(),
        );
        let mean = next.mean.as_mut_slice();
        let innovation = value - dot(h, mean);
        let variance = if SQUARE_ROOT {
            kernels::observe_factors(n, matrix, next.diagonal.as_mut_slice(), h, noise, gain)
        } else {
            kernels::observe_covariance(n, matrix, h, noise, gain, cross.as_mut_slice())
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
        if SQUARE_ROOT {
            raise_peaks(next.peaks.as_mut_slice(), innovation, gain);
        }
        add_multiple(mean, innovation, gain);
        update.add(innovation, variance);
        Ok(())
    }

    #[inline(always)]
    fn find_predicted(
        belief: &Moments<N>,
        transition: &Transition<N>,
        scratch: &mut Scratch<N>,
    ) -> Result<()> {
        let n = belief.mean.len();
        check_size("the transition matrix", n, transition.offset.len())?;
        let Scratch {
            next,
            matrices: [product, noise],
            ..
        } = scratch;
        let (matrix, product) = (transition.matrix.as_slice(), product.as_mut_slice());
        next.mean
            .as_mut_slice()
            .copy_from_slice(transition.offset.as_slice());
        kernels::add_product(n, matrix, belief.mean.as_slice(), next.mean.as_mut_slice());
        let (before, after) = (belief.matrix.as_slice(), next.matrix.as_mut_slice());
        if SQUARE_ROOT {
            next.peaks
                .as_mut_slice()
                .copy_from_slice(belief.peaks.as_slice());
            for (k, &mean) in belief.mean.as_slice().iter().enumerate() {
                raise_peaks(next.peaks.as_mut_slice(), mean, &matrix[k * n..][..n]);
            }
            kernels::multiply_unit(n, matrix, before, product);
            noise
                .as_mut_slice()
                .copy_from_slice(transition.factor.as_slice());
            let carried = (product, belief.diagonal.as_slice());
            kernels::orthogonalise(
                n,
                carried,
                noise.as_mut_slice(),
                after,
                next.diagonal.as_mut_slice(),
            );
            if kernels::has_lost_digits(n, after, next.diagonal.as_slice()) {
                let (unit, diagonal) = kernels::predict_by_reflections(
                    matrix,
                    before,
                    belief.diagonal.as_slice(),
                    transition.factor.as_slice(),
                );
                after.copy_from_slice(&unit[..n * n]);
                next.diagonal.as_mut_slice().copy_from_slice(&diagonal[..n]);
            }
        } else {
            kernels::multiply(n, matrix, before, product);
            kernels::finish_sandwich(n, product, matrix, transition.covariance.as_slice(), after);
        }
        Ok(())
    }

    /// Lets `step` write the next belief, and keeps it only if all went well.
    #[inline(always)]
    fn attempt<T>(
        &mut self,
        step: impl FnOnce(&Moments<N>, &mut Scratch<N>) -> Result<T>,
    ) -> Result<T> {
        let mut on_stack;
        let scratch = match &mut self.scratch {
            Some(scratch) if N::try_to_usize().is_none() => &mut **scratch,
            _ => {
                on_stack = Scratch::new(self.belief.mean.shape_generic().0);
                &mut on_stack
            }
        };
        let outcome = step(&self.belief, scratch)?;
        let next = &scratch.next;
        if SQUARE_ROOT {
            check_finite("the state's covariance", next.diagonal.as_slice())?;
        }
        check_finite("the state's covariance", next.matrix.as_slice())?;
        check_finite("the state's mean", next.mean.as_slice())?;
        Self::copy(next, &mut self.belief);
        Ok(outcome)
    }

    #[inline(always)]
    fn copy(from: &Moments<N>, to: &mut Moments<N>) {
        to.mean.as_mut_slice().copy_from_slice(from.mean.as_slice());
        to.matrix
            .as_mut_slice()
            .copy_from_slice(from.matrix.as_slice());
        if SQUARE_ROOT {
            to.diagonal
                .as_mut_slice()
                .copy_from_slice(from.diagonal.as_slice());
        }
    }
}

#[cold]
fn needs_square_root() -> Error {
    let requirement =
        "an observation's noise to be above 1e-10 of its variance; the square-root form does not";
    ErrorKind::Unsupported { requirement }.into()
}
