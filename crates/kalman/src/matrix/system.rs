//! The two halves of a linear system.

use kalman_core::exact::unless_cancelled;
use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector, U1};
use state_space::{LinearStep, Result};

use super::{Factored, check_matrix};

/// The step x′ = F x + c + w, with w ~ N(0, Q).
#[derive(Clone, Debug, PartialEq)]
pub struct Transition<N: Dim>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    pub(super) matrix: OMatrix<f64, N, N>,
    pub(super) offset: OVector<f64, N>,
    pub(super) covariance: OMatrix<f64, N, N>,
    pub(super) factor: OMatrix<f64, N, N>,
}

impl<N: Dim> Transition<N>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N>,
{
    /// The step with the matrix F, the covariance Q, which may be singular, and no offset.
    pub fn new(matrix: OMatrix<f64, N, N>, covariance: OMatrix<f64, N, N>) -> Result<Self> {
        let n = matrix.nrows();
        check_matrix("the transition matrix", &matrix, (n, n))?;
        Ok(Self {
            factor: Factored::new("the transition's covariance", &covariance, n)?.factor,
            offset: OVector::zeros_generic(matrix.shape_generic().0, U1),
            matrix,
            covariance,
        })
    }

    /// The exact step of dx = (A x + b) dt + G dW over the time `dt`, where A is `slope`, b is
    /// `intercept` and G is `diffusion`.
    pub fn of_diffusion<W: Dim>(
        slope: &OMatrix<f64, N, N>,
        intercept: &OVector<f64, N>,
        diffusion: &OMatrix<f64, N, W>,
        dt: f64,
    ) -> Result<Self>
    where
        DefaultAllocator: Allocator<N, W>,
    {
        let (size, n) = (intercept.shape_generic().0, intercept.len());
        check_matrix("the drift's matrix", slope, (n, n))?;
        check_matrix("the diffusion's matrix", diffusion, (n, diffusion.ncols()))?;
        let by_row: Vec<f64> = (0..n)
            .flat_map(|i| (0..diffusion.ncols()).map(move |j| diffusion[(i, j)]))
            .collect();
        let step = LinearStep::exact(
            slope.transpose().as_slice(),
            intercept.as_slice(),
            &by_row,
            dt,
        )?;
        let square = |values| OMatrix::from_row_slice_generic(size, size, values);
        let mut transition = Self::new(square(step.transition()), square(step.covariance()))?;
        transition.offset.copy_from_slice(step.offset());
        Ok(transition)
    }

    /// Sets the offset c, such as B u for an input u.
    pub fn set_offset(&mut self, offset: &OVector<f64, N>) -> Result<()> {
        check_matrix("the transition's offset", offset, self.offset.shape())?;
        self.offset.copy_from(offset);
        Ok(())
    }
}

/// The observation y = H x + v, with v ~ N(0, R), of `M` values.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation<M: Dim, N: Dim>
where
    DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
{
    pub(super) matrix: OMatrix<f64, M, N>,
    pub(super) covariance: OMatrix<f64, M, M>,
    /// Column j takes from value j what the others' noise explains, to leave independent noises.
    /// It is `None` if the values' own noises are independent.
    pub(super) mixtures: Option<OMatrix<f64, M, M>>,
    /// Column j is the row of H for that mixture.
    pub(super) rows: OMatrix<f64, N, M>,
    pub(super) variances: OVector<f64, M>,
}

impl<M: Dim, N: Dim> Observation<M, N>
where
    DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
{
    /// The observation with the matrix H and the covariance R, which may be singular.
    pub fn new(matrix: OMatrix<f64, M, N>, covariance: OMatrix<f64, M, M>) -> Result<Self> {
        let (size, m) = (matrix.shape_generic().0, matrix.nrows());
        check_matrix("the observation matrix", &matrix, matrix.shape())?;
        let Factored {
            factor,
            pivots,
            rank,
        } = Factored::new("the observation's covariance", &covariance, m)?;
        let (mut rows, mut variances) = (matrix.transpose(), covariance.diagonal());
        let is_diagonal = (0..m).all(|i| (0..i).all(|j| covariance[(i, j)] == 0.0));
        let mixtures = (!is_diagonal).then(|| {
            // The inverse of a unit triangle: its determinant is 1, so densities are unchanged.
            let mut mixtures = OMatrix::zeros_generic(size, size);
            for (place, &j) in pivots.iter().enumerate() {
                mixtures[(j, j)] = 1.0;
                for (source, &k) in pivots.iter().enumerate().take(place.min(rank)) {
                    let share = factor[(j, source)] / factor[(k, source)];
                    (0..m).for_each(|i| mixtures[(i, j)] -= share * mixtures[(i, k)]);
                    for i in 0..rows.nrows() {
                        let before = rows[(i, j)];
                        rows[(i, j)] =
                            unless_cancelled(before - share * rows[(i, k)], before.abs());
                    }
                }
                variances[j] = factor[(j, place)].powi(2);
            }
            mixtures
        });
        Ok(Self {
            matrix,
            covariance,
            mixtures,
            rows,
            variances,
        })
    }

    /// The value of mixture `j` and the size of its terms, if value `j` is present.
    #[inline(always)]
    pub(super) fn mixture(
        &self,
        j: usize,
        value_at: impl Fn(usize) -> Option<f64>,
    ) -> Option<(f64, f64)> {
        let own = value_at(j)?;
        let Some(mixtures) = &self.mixtures else {
            return Some((own, own.abs()));
        };
        let terms = (0..mixtures.nrows()).map(|i| mixtures[(i, j)] * value_at(i).unwrap_or(0.0));
        Some(terms.fold((0.0, 0.0), |(sum, size), term| {
            (sum + term, size + term.abs())
        }))
    }

    /// The same observation, with the missing values cut loose from the state and from the others.
    pub(super) fn without_missing(&self, values: &[Option<f64>]) -> Result<Self> {
        let (mut matrix, mut covariance) = (self.matrix.clone(), self.covariance.clone());
        for missing in (0..values.len()).filter(|&at| values[at].is_none()) {
            matrix.fill_row(missing, 0.0);
            covariance.fill_row(missing, 0.0);
            covariance.fill_column(missing, 0.0);
        }
        Self::new(matrix, covariance)
    }
}
