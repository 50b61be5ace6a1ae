//! Matrices stored by column, and the orthogonal elimination on which every update rests.

use std::ops::{Index, IndexMut, Range};

use numerics::simd::prelude::Simd;

use super::lanes::{self, Aligned, LANES, Term};

/// A matrix S that stands for the covariance S Sᵀ: each column is one independent source of noise.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Columns {
    rows: usize,
    width: usize,
    stride: usize,
    values: Aligned,
}

/// Scratch space for the columns that take part in a kernel.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms(Vec<Term>);

impl Terms {
    /// Lists the columns, `stride` apart and numbered from `first`, whose coefficient is not zero.
    #[inline(always)]
    fn of(
        &mut self,
        first: usize,
        stride: usize,
        coefficients: impl ExactSizeIterator<Item = f64>,
    ) -> &mut [Term] {
        if self.0.len() < coefficients.len() {
            self.0.resize(coefficients.len(), (0, 0.0));
        }
        let (terms, mut count) = (&mut self.0[..], 0);
        for (column, value) in (first..).zip(coefficients) {
            terms[count] = (column * stride, value);
            count += usize::from(value != 0.0);
        }
        &mut terms[..count]
    }
}

impl Columns {
    pub(crate) fn zeros(rows: usize, width: usize) -> Self {
        let mut columns = Self::default();
        columns.reset(rows, width);
        columns
    }

    /// Becomes a zero matrix of the given shape, in the same memory.
    #[inline]
    pub(crate) fn reset(&mut self, rows: usize, width: usize) {
        (self.rows, self.stride) = (rows, rows.next_multiple_of(LANES));
        self.width = width;
        self.values.reset(self.stride * width);
    }

    /// Drops columns, or appends zero ones.
    #[inline]
    pub(crate) fn set_width(&mut self, width: usize) {
        self.width = width;
        self.values.resize(self.stride * width);
    }

    #[inline]
    pub(crate) fn width(&self) -> usize {
        self.width
    }

    #[inline]
    pub(crate) fn column(&self, index: usize) -> &[f64] {
        &self.values[index * self.stride..][..self.rows]
    }

    #[inline]
    pub(crate) fn column_mut(&mut self, index: usize) -> &mut [f64] {
        &mut self.values[index * self.stride..][..self.rows]
    }

    /// Appends a zero column.
    #[inline]
    pub(crate) fn push(&mut self) -> &mut [f64] {
        self.set_width(self.width + 1);
        self.column_mut(self.width - 1)
    }

    /// The length of a row, from column `first` on.
    #[inline]
    pub(crate) fn row_norm(&self, row: usize, first: usize) -> f64 {
        let squares = (first..self.width).map(|column| self[(row, column)].powi(2));
        squares.sum::<f64>().sqrt()
    }

    #[inline]
    pub(crate) fn is_finite(&self) -> bool {
        (self.values.iter()).fold(true, |is_finite, value| is_finite & value.is_finite())
    }

    /// Adds `left · right` to the leading columns.
    pub(crate) fn add_product(&mut self, left: &Self, right: &Self, terms: &mut Terms) {
        numerics::dispatch!(simd => for column in 0..right.width {
            let terms = terms.of(0, left.stride, right.column(column).iter().copied());
            let totals = &mut self.values[column * self.stride..];
            lanes::combine(simd, 0..left.rows, totals, &left.values, terms);
        });
    }

    /// Writes S Sᵀ.
    pub(crate) fn write_square(&self, out: &mut [f64]) {
        numerics::dispatch!(_simd => self.write_square_inline(out));
    }

    #[inline(always)]
    fn write_square_inline(&self, out: &mut [f64]) {
        let (n, height) = (self.rows, self.stride / LANES);
        let lanes = self.values.as_chunks::<LANES>().0;
        for j in 0..n {
            for lane in j / LANES..height {
                let mut sum = [0.0; LANES];
                for k in 0..self.width {
                    let factor = self[(j, k)];
                    if factor != 0.0 {
                        let values = lanes[k * height + lane];
                        for i in 0..LANES {
                            sum[i] += factor * values[i];
                        }
                    }
                }
                for (i, value) in (lane * LANES..n).zip(sum) {
                    (out[i * n + j], out[j * n + i]) = (value, value);
                }
            }
        }
    }

    /// Rotates the columns from `first` on until `rows` are in lower echelon form there, which leaves
    /// S Sᵀ as it was. Returns the first column that is zero in those rows.
    ///
    /// Those columns must be zero above `rows`.
    pub(crate) fn triangularise(
        &mut self,
        rows: Range<usize>,
        first: usize,
        terms: &mut Terms,
    ) -> usize {
        numerics::dispatch!(simd => {
            let mut next = first;
            for row in rows {
                next += usize::from(self.eliminate(simd, row, next, terms));
            }
            next
        })
    }

    /// Sets a row to zero from column `first` on.
    pub(crate) fn clear_row(&mut self, row: usize, first: usize) {
        (first..self.width).for_each(|column| self[(row, column)] = 0.0);
    }

    /// Gathers a row into column `first` by a Householder reflection, unless the row is zero.
    ///
    /// Pivoting on the row's largest element keeps the error in each column small beside that column,
    /// so a vague source does not swamp a precise one.
    #[inline(always)]
    fn eliminate(&mut self, simd: impl Simd, row: usize, first: usize, terms: &mut Terms) -> bool {
        let stride = self.stride;
        let values = &mut *self.values;
        let elements = (first..self.width).map(|column| values[column * stride + row]);
        let terms = terms.of(first, stride, elements);
        // As integers, sizes compare quickly, and NaN is the largest.
        let sizes = terms.iter().map(|(_, value)| value.abs().to_bits());
        let most = sizes.clone().max().unwrap_or(0);
        if f64::from_bits(most) < 1e-300 {
            self.clear_row(row, first);
            return false;
        }
        let place = sizes.take_while(|&size| size != most).count();
        let (pivot, largest) = terms[place];
        let last = terms.len() - 1;
        terms[place] = terms[last];
        let terms = &mut terms[..last];
        if !terms.is_empty() {
            let (scale, mut square) = (largest.recip(), 1.0);
            for (_, ratio) in terms.iter_mut() {
                *ratio *= scale;
                square += *ratio * *ratio;
            }
            lanes::reflect(simd, row..self.rows, values, pivot, terms, square.sqrt());
            for &(start, _) in terms.iter() {
                values[start + row] = 0.0;
            }
        }
        let lanes = values.as_chunks_mut::<LANES>().0;
        for lane in (row / LANES..stride / LANES).filter(|_| pivot != first * stride) {
            lanes.swap(first * stride / LANES + lane, pivot / LANES + lane);
        }
        true
    }
}

impl Index<(usize, usize)> for Columns {
    type Output = f64;

    #[inline(always)]
    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.values[column * self.stride + row]
    }
}

impl IndexMut<(usize, usize)> for Columns {
    #[inline(always)]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut f64 {
        &mut self.values[column * self.stride + row]
    }
}
