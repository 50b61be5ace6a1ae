//! The smoother of a linear system that is given as matrices.

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, Dim, OMatrix, OVector};
use state_space::{Belief, Error, Estimate, Result};

use super::{Factored, Observation, Transition, check_finite, check_size};
use crate::sqrt::{Form, History, Linearisation, SqrtGaussian, Workspace, set_sparse};

/// A square-root filter that remembers its steps, and so can revise each in the light of the later ones.
///
/// The start is row 0, and each prediction begins another row. Any covariance may be singular.
#[derive(Clone, Debug)]
pub struct MatrixSmoother {
    belief: SqrtGaussian,
    next: SqrtGaussian,
    estimate: Estimate,
    /// The rows before the present one.
    history: History,
    work: Workspace,
}

impl MatrixSmoother {
    /// Starts from a Gaussian belief.
    pub fn new<N: Dim>(mean: OVector<f64, N>, covariance: OMatrix<f64, N, N>) -> Result<Self>
    where
        DefaultAllocator: Allocator<N, N> + Allocator<N>,
    {
        let (factor, n) = (Factored::of_start(&mean, &covariance)?.factor, mean.len());
        let mut smoother = Self {
            belief: SqrtGaussian::new(n, Form::Linked),
            next: SqrtGaussian::new(n, Form::Linked),
            estimate: Estimate::new(n),
            history: History::new(n),
            work: Workspace::default(),
        };
        let map = smoother.map_of(&vec![0.0; n * n], mean.as_slice(), factor.as_slice());
        smoother.next.predict(&smoother.belief, &map)?;
        smoother.accept(0.0, 0)?;
        Ok(smoother)
    }

    /// Begins the next row, and returns its estimate before any update.
    pub fn predict<N: Dim>(&mut self, transition: &Transition<N>) -> Result<&Estimate>
    where
        DefaultAllocator: Allocator<N, N> + Allocator<N>,
    {
        let (
            row,
            Transition {
                matrix,
                offset,
                factor,
                ..
            },
        ) = (self.history.len() + 1, transition);
        check_size(
            "the transition matrix",
            self.belief.mean.len(),
            offset.len(),
        )
        .map_err(|error| error.at_row(row))?;
        let map = self.map_of(matrix.as_slice(), offset.as_slice(), factor.as_slice());
        (self.next.predict(&self.belief, &map)).map_err(|kind| Error::from(kind).at_row(row))?;
        self.accept(0.0, row)?;
        self.history.push(&self.next);
        Ok(&self.estimate)
    }

    /// Conditions the present row on those of `values` that are present. The estimate's log-likelihood is
    /// that of all the row's updates.
    pub fn update<M: Dim, N: Dim>(
        &mut self,
        observation: &Observation<M, N>,
        values: &[Option<f64>],
    ) -> Result<&Estimate>
    where
        DefaultAllocator: Allocator<M, N> + Allocator<N, M> + Allocator<M, M> + Allocator<M>,
    {
        let (
            row,
            Observation {
                matrix, covariance, ..
            },
        ) = (self.history.len(), observation);
        let m = matrix.nrows();
        check_size(
            "the observation matrix",
            self.belief.mean.len(),
            matrix.ncols(),
        )
        .and_then(|()| check_size("observations", m, values.len()))
        .and_then(|()| {
            values
                .iter()
                .try_for_each(|value| check_finite("an observation", value.as_slice()))
        })
        .map_err(|error| error.at_row(row))?;
        let noise = Factored::new("the observation's covariance", covariance, m)?;
        let mut map = self.map_of(matrix.as_slice(), &vec![0.0; m], noise.factor.as_slice());
        (map.kinds.iter_mut()).for_each(|kind| kind.is_exact = noise.rank < m);
        let evidence = (self.next)
            .update(&self.belief, &map, values, &mut [], &mut self.work)
            .map_err(|(_, kind)| Error::from(kind).at_row(row))?;
        self.accept(
            self.estimate.log_likelihood() + evidence.log_likelihood,
            row,
        )?;
        Ok(&self.estimate)
    }

    /// The mean and covariance at each row given all updates so far, from the first row to the last.
    pub fn smoothed(&mut self) -> Result<Vec<Estimate>> {
        let (finished, mut estimates) = (self.history.len(), Vec::new());
        self.history.push(&self.belief);
        let outcome = self.history.smooth(&mut |_, belief| {
            estimates.push(belief.estimate().clone());
            Ok(())
        });
        self.history.truncate(finished);
        estimates.reverse();
        outcome.map(|()| estimates)
    }

    /// The linearisation of `matrix · x + offset + factor · w`. Matrices are stored by column.
    fn map_of(&self, matrix: &[f64], offset: &[f64], factor: &[f64]) -> Linearisation {
        let (m, mean) = (offset.len(), &self.belief.mean);
        let mut map = Linearisation::new(m);
        kalman_core::dense::multiply_transposed(matrix, mean, &mut map.base);
        map.shared.set_rows(m);
        for i in 0..m {
            map.base[i] += offset[i];
            map.kinds[i].is_coupled = true;
            set_sparse(
                &mut map.slopes[i],
                (0..mean.len()).map(|state| matrix[state * m + i]),
            );
            map.shared.row_mut(i)[..m].copy_from_slice(&factor[i * m..][..m]);
        }
        map
    }

    /// Swaps `next` in, if it is sound.
    fn accept(&mut self, log_likelihood: f64, row: usize) -> Result<()> {
        let mut estimate = Estimate::new(self.next.mean.len());
        self.next
            .describe(&mut estimate)
            .map_err(|kind| Error::from(kind).at_row(row))?;
        estimate.set_log_likelihood(log_likelihood);
        self.estimate = estimate;
        std::mem::swap(&mut self.belief, &mut self.next);
        Ok(())
    }
}
