//! Filters for a linear system that is given as matrices, of fixed or dynamic size.
//!
//! Call `predict` and `update` in any order, with any [`Transition`] and any [`Observation`]: steps may
//! differ, and each sensor may have its own size and rate. Matrices are checked once, when those are
//! made. A steady step allocates nothing, and a failed step leaves the belief as it was.

mod bucy;
mod filter;
mod narrow;
mod smoother;
mod step;
mod system;
mod update;

pub use bucy::KalmanBucyFilter;
pub use filter::{CovarianceFilter, MatrixFilter, SquareRootFilter};
pub use smoother::MatrixSmoother;
pub use system::{Observation, Transition};
pub use update::Update;

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector, U1};
use state_space::{ErrorKind, Result, factor_semidefinite};

#[inline]
fn check_size(quantity: &'static str, expected: usize, found: usize) -> Result<()> {
    if expected == found {
        return Ok(());
    }
    Err(ErrorKind::SizeMismatch {
        quantity,
        expected,
        found,
    }
    .into())
}

#[inline]
fn check_finite(quantity: &'static str, values: &[f64]) -> Result<()> {
    if kalman_core::dense::is_finite(values) {
        return Ok(());
    }
    Err(ErrorKind::NotFinite { quantity }.into())
}

fn check_matrix<R: Dim, C: Dim>(
    quantity: &'static str,
    matrix: &OMatrix<f64, R, C>,
    shape: (usize, usize),
) -> Result<()>
where
    DefaultAllocator: Allocator<R, C>,
{
    check_size(quantity, shape.0, matrix.nrows())?;
    check_size(quantity, shape.1, matrix.ncols())?;
    check_finite(quantity, matrix.as_slice())
}

/// A factor L of a covariance, and the order of rows that makes L lower triangular.
struct Factored<N: Dim>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    factor: OMatrix<f64, N, N>,
    pivots: OVector<usize, N>,
    rank: usize,
}

impl<N: Dim> Factored<N>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    fn new(quantity: &'static str, covariance: &OMatrix<f64, N, N>, size: usize) -> Result<Self> {
        check_matrix(quantity, covariance, (size, size))?;
        let mut factor = covariance.clone();
        let mut pivots = OVector::<usize, N>::zeros_generic(covariance.shape_generic().0, U1);
        let rank = factor_semidefinite(
            covariance.as_slice(),
            factor.as_mut_slice(),
            pivots.as_mut_slice(),
        )
        .ok_or(ErrorKind::NotSemidefinite { quantity })?;
        factor.transpose_mut();
        Ok(Self {
            factor,
            pivots,
            rank,
        })
    }

    /// Checks a belief at the start, and factors its covariance.
    fn of_start(mean: &OVector<f64, N>, covariance: &OMatrix<f64, N, N>) -> Result<Self> {
        if mean.is_empty() {
            let rule = "a model needs at least one state";
            return Err(ErrorKind::Malformed { rule }.into());
        }
        check_finite("the initial mean", mean.as_slice())?;
        Self::new("the initial covariance", covariance, mean.len())
    }
}

/// Checks a belief about so many states, and returns a factor of its covariance.
pub(crate) fn factor_of_start<N: Dim>(
    mean: &OVector<f64, N>,
    covariance: &OMatrix<f64, N, N>,
    states: usize,
) -> Result<OMatrix<f64, N, N>>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    check_size("the mean", states, mean.len())?;
    Ok(Factored::of_start(mean, covariance)?.factor)
}
