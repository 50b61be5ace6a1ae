//! The matrices that the square-root filter rotates.

use std::ops::{Index, IndexMut};

use kalman_core::dense::{LANES, dot};
use kalman_core::exact::unless_below;
use kalman_core::sqrt::gather;

/// So many vectors are summed together, so that their additions overlap. A speed setting.
const BLOCK: usize = 4;

/// A row's non-zero elements, each with its column.
pub(crate) type SparseRow = Vec<(usize, f64)>;

/// A matrix listed row by row. Rows are padded with zeros to whole vectors.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Array {
    rows: usize,
    stride: usize,
    values: Vec<f64>,
}

impl Clone for Array {
    fn clone(&self) -> Self {
        Self {
            values: self.values.clone(),
            ..*self
        }
    }

    fn clone_from(&mut self, other: &Self) {
        (self.rows, self.stride) = (other.rows, other.stride);
        self.values.clone_from(&other.values);
    }
}

impl Array {
    pub(crate) fn zeros(rows: usize, width: usize) -> Self {
        let mut array = Self::default();
        array.reset(rows, width);
        array
    }

    /// Becomes a zero matrix of the given shape, in the same memory.
    #[inline(always)]
    pub(crate) fn reset(&mut self, rows: usize, width: usize) {
        (self.rows, self.stride) = (rows, width.next_multiple_of(LANES));
        self.values.clear();
        self.values.resize(rows * self.stride, 0.0);
    }

    /// Makes room for this shape, so that growing to it does not allocate.
    pub(crate) fn reserve(&mut self, rows: usize, width: usize) {
        let len = rows * width.next_multiple_of(LANES);
        self.values.reserve(len.saturating_sub(self.values.len()));
    }

    /// Drops rows, or appends zero ones.
    #[inline(always)]
    pub(crate) fn set_rows(&mut self, rows: usize) {
        self.rows = rows;
        self.values.resize(rows * self.stride, 0.0);
    }

    #[inline(always)]
    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    /// The width with its padding.
    #[inline(always)]
    pub(crate) fn stride(&self) -> usize {
        self.stride
    }

    #[inline(always)]
    pub(crate) fn values(&self) -> &[f64] {
        &self.values
    }

    #[inline(always)]
    pub(crate) fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    #[inline(always)]
    pub(crate) fn row(&self, index: usize) -> &[f64] {
        &self.values[index * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub(crate) fn row_mut(&mut self, index: usize) -> &mut [f64] {
        &mut self.values[index * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub(crate) fn row_norm(&self, index: usize) -> f64 {
        dot(self.row(index), self.row(index)).sqrt()
    }

    pub(crate) fn is_row_zero(&self, index: usize) -> bool {
        self.row(index).iter().all(|&value| value == 0.0)
    }

    /// Writes a weighted sum of rows, over the whole vectors that fit in `out`. An element below
    /// `margin` of its terms is set to zero.
    #[inline(always)]
    pub(crate) fn combine(&self, terms: &[(usize, f64)], margin: f64, out: &mut [f64]) {
        let len = out.len().min(self.stride);
        let out = out[..len].as_chunks_mut::<LANES>().0;
        if let &[(row, weight)] = terms {
            for (out, values) in out.iter_mut().zip(self.row(row).as_chunks::<LANES>().0) {
                *out = values.map(|value| weight * value);
            }
            return;
        }
        let (blocks, rest) = out.as_chunks_mut::<BLOCK>();
        for (at, block) in blocks.iter_mut().enumerate() {
            *block = self.combine_block(terms, margin, at * BLOCK);
        }
        let at = blocks.len() * BLOCK;
        match rest.len() {
            3 => rest.copy_from_slice(&self.combine_block::<3>(terms, margin, at)),
            2 => rest.copy_from_slice(&self.combine_block::<2>(terms, margin, at)),
            1 => rest.copy_from_slice(&self.combine_block::<1>(terms, margin, at)),
            _ => {}
        }
    }

    #[inline(always)]
    fn combine_block<const COUNT: usize>(
        &self,
        terms: &[(usize, f64)],
        margin: f64,
        at: usize,
    ) -> [[f64; LANES]; COUNT] {
        let (mut sums, mut sizes) = ([[0.0; LANES]; COUNT], [[0.0; LANES]; COUNT]);
        let (totals, sizes) = (sums.as_flattened_mut(), sizes.as_flattened_mut());
        for &(row, weight) in terms {
            let values = &self.values[row * self.stride + at * LANES..][..COUNT * LANES];
            for i in 0..COUNT * LANES {
                totals[i] += weight * values[i];
                sizes[i] += (weight * values[i]).abs();
            }
        }
        for i in 0..COUNT * LANES {
            totals[i] = unless_below(totals[i], sizes[i], margin);
        }
        sums
    }

    /// Rotates the columns from `first` on into lower echelon form, and returns the first unused one.
    #[inline(always)]
    pub(crate) fn triangularise(&mut self, first: usize) -> usize {
        let mut next = first;
        for row in 0..self.rows {
            let (own, later) = self.values[row * self.stride..].split_at_mut(self.stride);
            next += usize::from(gather(own, later, next) != 0.0);
        }
        next
    }

    /// Writes S Sᵀ, where S is the first `n` rows, which are zero from column `width` on.
    #[inline(always)]
    pub(crate) fn write_square(&self, n: usize, width: usize, out: &mut [f64]) {
        let span = width.next_multiple_of(LANES).min(self.stride);
        for i in 0..n {
            let own = &self.row(i)[..span];
            for j in 0..=i {
                let element = dot(own, &self.row(j)[..span]);
                (out[i * n + j], out[j * n + i]) = (element, element);
            }
        }
    }
}

impl Index<(usize, usize)> for Array {
    type Output = f64;

    #[inline(always)]
    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.values[row * self.stride + column]
    }
}

impl IndexMut<(usize, usize)> for Array {
    #[inline(always)]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut f64 {
        &mut self.values[row * self.stride + column]
    }
}

/// Lists the non-zero `values` in `row`.
#[inline]
pub(crate) fn set_sparse(row: &mut SparseRow, values: impl IntoIterator<Item = f64>) {
    row.clear();
    row.extend(
        values
            .into_iter()
            .enumerate()
            .filter(|&(_, value)| value != 0.0),
    );
}
