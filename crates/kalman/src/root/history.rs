//! The smoother's memory, and its backward pass.
//!
//! Rauch, Tung and Striebel's smoother inverts each predicted covariance. This one works on the
//! whitened state z, whose passage from row to row is a block of an orthogonal matrix. Nothing is
//! inverted and no rank is judged, and rounding cannot grow on the way back.

use state_space::{Error, Estimate, Gaussian, Result};

use super::{Columns, Root, Terms, check_moments};

/// For each row: the mean, its residue, the factor L, and the link z′ = b + A z + B u to the row before.
#[derive(Clone, Debug)]
pub(crate) struct History {
    states: usize,
    values: Vec<f64>,
    spread: Columns,
    terms: Terms,
}

impl History {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            states,
            values: Vec::new(),
            spread: Columns::default(),
            terms: Terms::default(),
        }
    }

    fn row_size(&self) -> usize {
        self.states * (2 * self.states + 4)
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len() / self.row_size()
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.values.truncate(len * self.row_size());
    }

    /// Records a belief that was made with a link.
    pub(crate) fn push(&mut self, belief: &Root) {
        let n = self.states;
        let link = belief
            .link
            .as_ref()
            .expect("a smoother's beliefs are linked");
        self.spread.reset(n, 0);
        for column in n..link.columns.width() {
            self.spread
                .push()
                .copy_from_slice(link.columns.column(column));
        }
        self.spread.triangularise(0..n, 0, &mut self.terms);
        self.spread.set_width(n);
        for vector in [&belief.mean, &belief.residue, &link.offset] {
            self.values.extend_from_slice(vector);
        }
        for column in 0..n {
            self.values
                .extend_from_slice(&belief.factor.column(column)[column..]);
            self.values.extend_from_slice(link.columns.column(column));
            self.values
                .extend_from_slice(&self.spread.column(column)[column..]);
        }
    }

    /// Shows `visit` each row's position and its belief given all rows, from the last to the first.
    pub(crate) fn smooth(
        &self,
        visit: &mut dyn FnMut(usize, &mut Gaussian) -> Result<()>,
    ) -> Result<()> {
        let (n, terms) = (self.states, &mut Terms::default());
        let mut belief = Gaussian::new(Estimate::new(n));
        // Given all rows, z has the mean `centre` and the factor `root`.
        let (mut centre, mut next_centre) = (vec![0.0; n], vec![0.0; n]);
        let [mut root, mut next_root, mut factor, mut gain, mut smoothed] =
            std::array::from_fn(|_| Columns::zeros(n, n));
        (0..n).for_each(|i| root[(i, i)] = 1.0);
        for (position, mut record) in self.values.chunks_exact(self.row_size()).enumerate().rev() {
            let mut take = |count: usize| record.split_off(..count).unwrap_or_default();
            let (mean, covariance) = belief.estimate_mut().moments_mut();
            let filtered = take(n);
            mean.copy_from_slice(take(n));
            next_centre.copy_from_slice(take(n));
            next_root.reset(n, 2 * n);
            for (column, &along) in centre.iter().enumerate() {
                factor.column_mut(column)[column..].copy_from_slice(take(n - column));
                gain.column_mut(column).copy_from_slice(take(n));
                next_root.column_mut(n + column)[column..].copy_from_slice(take(n - column));
                for i in 0..n {
                    mean[i] += factor[(i, column)] * along;
                    next_centre[i] += gain[(i, column)] * along;
                }
            }
            mean.iter_mut()
                .zip(filtered)
                .for_each(|(change, filtered)| *change += filtered);
            smoothed.reset(n, n);
            smoothed.add_product(&factor, &root, terms);
            smoothed.write_square(covariance);
            check_moments(mean, covariance).map_err(|kind| Error::from(kind).at_row(position))?;
            visit(position, &mut belief)?;

            next_root.add_product(&gain, &root, terms);
            next_root.triangularise(0..n, 0, terms);
            next_root.set_width(n);
            std::mem::swap(&mut root, &mut next_root);
            std::mem::swap(&mut centre, &mut next_centre);
        }
        Ok(())
    }
}
