//! The Kalman filter on matrices, in covariance and square-root form.

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector};
use state_space::Result;

use super::step::{Moments, Scratch};
use super::{Factored, Observation, Transition, Update, check_finite, check_size};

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
/// The [row](state_space::Error::row) of an error is the number of predictions, counting one that fails.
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

impl<N: Dim, const SQUARE_ROOT: bool> MatrixFilter<N, SQUARE_ROOT>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    /// Starts from a Gaussian belief, whose covariance may be singular.
    pub fn new(mean: OVector<f64, N>, covariance: OMatrix<f64, N, N>) -> Result<Self> {
        let mut factor = Factored::of_start(&mean, &covariance)?.factor;
        let mut scratch = Scratch::new(mean.shape_generic().0);
        let mut belief = Moments {
            diagonal: scratch.gain.clone(),
            peaks: mean.abs(),
            mean,
            matrix: covariance,
        };
        if SQUARE_ROOT {
            kalman_core::ud::orthogonalise(
                belief.mean.len(),
                (scratch.matrices[0].as_mut_slice(), scratch.gain.as_slice()),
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
        let outcome = numerics::dispatch!(simd => self.attempt(
            #[inline(always)]
            |belief, scratch| scratch.predict::<SQUARE_ROOT>(simd, belief, transition),
        ));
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
        let outcome = numerics::dispatch!(simd => self.attempt(
            #[inline(always)]
            |belief, scratch| {
                let n = belief.mean.len();
                check_size("the observation matrix", n, observation.matrix.ncols())?;
                check_size("observations", observation.variances.len(), count)?;
                scratch.next.copy::<SQUARE_ROOT>(belief);
                let mut update = Update::EMPTY;
                for (j, &noise) in observation.variances.as_slice().iter().enumerate() {
                    let Some(value) = observation.mixture(j, &value_at) else { continue };
                    check_finite("an observation", &[value.0])?;
                    let h = &observation.rows.as_slice()[j * n..][..n];
                    scratch.observe::<SQUARE_ROOT>(simd, h, noise, value, &mut update)?;
                }
                update.checked()
            },
        ));
        outcome.map_err(|error| error.at_row(self.row))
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
        self.belief.copy::<SQUARE_ROOT>(next);
        Ok(outcome)
    }
}
