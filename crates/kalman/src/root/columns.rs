//! Matrices stored by column, and the orthogonal elimination on which every update rests.

use std::ops::{Index, IndexMut, Range};

/// Columns are padded with zeros to a multiple of this, so that kernels have no scalar tail.
const LANES: usize = 8;
type Lane = [f64; LANES];

/// A sum this much smaller than its terms is their rounding, and is set to zero. Left in place, it
/// would pass for information about a vague direction, or for noise in an exact one.
const CANCELLED: f64 = 128.0 * f64::EPSILON;

/// `sum`, unless it is only the rounding of terms of this `size`. An overflow is passed on.
#[inline(always)]
pub fn unless_cancelled(sum: f64, size: f64) -> f64 {
    if sum.abs() < CANCELLED * size {
        0.0
    } else {
        sum
    }
}

/// A matrix S that stands for the covariance S Sᵀ: each column is one independent source of noise.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Columns {
    rows: usize,
    width: usize,
    stride: usize,
    values: Vec<f64>,
}

/// The columns that take part in a kernel: where each starts, in lanes, and its coefficient.
#[derive(Clone, Debug, Default)]
pub struct Terms(Vec<(usize, f64)>);

impl Columns {
    pub fn zeros(rows: usize, width: usize) -> Self {
        let mut columns = Self::default();
        columns.reset(rows, width);
        columns
    }

    /// Becomes a zero matrix of the given shape, in the same memory.
    #[inline]
    pub fn reset(&mut self, rows: usize, width: usize) {
        (self.rows, self.stride) = (rows, rows.next_multiple_of(LANES));
        self.values.clear();
        self.set_width(width);
    }

    /// Drops columns, or appends zero ones.
    #[inline]
    pub fn set_width(&mut self, width: usize) {
        self.width = width;
        self.values.resize(self.stride * width, 0.0);
    }

    #[inline]
    pub fn width(&self) -> usize {
        self.width
    }

    #[inline]
    pub fn column(&self, index: usize) -> &[f64] {
        &self.values[index * self.stride..][..self.rows]
    }

    #[inline]
    pub fn column_mut(&mut self, index: usize) -> &mut [f64] {
        &mut self.values[index * self.stride..][..self.rows]
    }

    /// Appends a zero column.
    #[inline]
    pub fn push(&mut self) -> &mut [f64] {
        self.set_width(self.width + 1);
        self.column_mut(self.width - 1)
    }

    /// The length of a row, from column `first` on.
    #[inline]
    pub fn row_norm(&self, row: usize, first: usize) -> f64 {
        let squares = (first..self.width).map(|column| self[(row, column)].powi(2));
        squares.sum::<f64>().sqrt()
    }

    #[inline]
    pub fn is_finite(&self) -> bool {
        (self.values.iter()).fold(true, |is_finite, value| is_finite & value.is_finite())
    }

    /// Adds `left · right` to the leading columns.
    pub fn add_product(&mut self, left: &Self, right: &Self, terms: &mut Terms) {
        numerics::dispatch!(_simd => self.add_product_inline(left, right, &mut terms.0));
    }

    #[inline(always)]
    fn add_product_inline(&mut self, left: &Self, right: &Self, terms: &mut Vec<(usize, f64)>) {
        let (lanes, height) = (left.values.as_chunks::<LANES>().0, left.stride / LANES);
        for column in 0..right.width {
            terms.clear();
            for (k, &factor) in right.column(column).iter().enumerate() {
                if factor != 0.0 {
                    terms.push((k * height, factor));
                }
            }
            let totals = &mut self.values.as_chunks_mut::<LANES>().0[column * height..][..height];
            for (lane, total) in totals.iter_mut().enumerate() {
                let (mut sum, mut size) = (*total, [0.0; LANES]);
                for &(start, factor) in terms.iter() {
                    let values = lanes[start + lane];
                    for i in 0..LANES {
                        sum[i] += factor * values[i];
                        size[i] += (factor * values[i]).abs();
                    }
                }
                for i in 0..LANES {
                    total[i] = unless_cancelled(sum[i], size[i]);
                }
            }
        }
    }

    /// Writes S Sᵀ.
    pub fn write_square(&self, out: &mut [f64]) {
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
                        add_multiple(&mut sum, factor, lanes[k * height + lane]);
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
    pub fn triangularise(&mut self, rows: Range<usize>, first: usize, terms: &mut Terms) -> usize {
        numerics::dispatch!(_simd => {
            let mut next = first;
            for row in rows {
                next += usize::from(self.eliminate(row, next, &mut terms.0));
            }
            next
        })
    }

    /// Sets a row to zero from column `first` on.
    pub fn clear_row(&mut self, row: usize, first: usize) {
        (first..self.width).for_each(|column| self[(row, column)] = 0.0);
    }

    /// Gathers a row into column `first` by a Householder reflection, unless the row is zero.
    ///
    /// Pivoting on the row's largest element keeps the error in each column small beside that column,
    /// so a vague source does not swamp a precise one.
    #[inline(always)]
    fn eliminate(&mut self, row: usize, first: usize, terms: &mut Vec<(usize, f64)>) -> bool {
        let height = self.stride / LANES;
        let (mut largest, mut place) = (0.0_f64, 0);
        terms.clear();
        for column in first..self.width {
            let value = self[(row, column)];
            if value != 0.0 {
                if value.abs() > largest.abs() || value.is_nan() {
                    (largest, place) = (value, terms.len());
                }
                terms.push((column * height, value));
            }
        }
        if largest.abs() < 1e-300 {
            self.clear_row(row, first);
            return false;
        }
        let (pivot, _) = terms.swap_remove(place);
        let lanes = self.values.as_chunks_mut::<LANES>().0;
        if !terms.is_empty() {
            let (scale, mut square) = (largest.recip(), 1.0);
            for (_, ratio) in terms.iter_mut() {
                *ratio *= scale;
                square += *ratio * *ratio;
            }
            let norm = square.sqrt();
            let (shrink, share) = (norm.recip(), (norm + 1.0).recip());
            for lane in row / LANES..height {
                let before = lanes[pivot + lane];
                let (mut gathered, mut common) = (before, [0.0; LANES]);
                for &(start, ratio) in terms.iter() {
                    add_multiple(&mut gathered, ratio, lanes[start + lane]);
                }
                for i in 0..LANES {
                    gathered[i] *= shrink;
                    common[i] = (gathered[i] + before[i]) * share;
                }
                lanes[pivot + lane] = gathered;
                for &(start, ratio) in terms.iter() {
                    let values = lanes[start + lane];
                    let mut rest = [0.0; LANES];
                    for i in 0..LANES {
                        rest[i] = unless_cancelled(values[i] - ratio * common[i], values[i].abs());
                    }
                    lanes[start + lane] = rest;
                }
            }
            for &(start, _) in terms.iter() {
                lanes[start + row / LANES][row % LANES] = 0.0;
            }
        }
        for lane in row / LANES..height {
            lanes.swap(first * height + lane, pivot + lane);
        }
        true
    }
}

#[inline(always)]
fn add_multiple(sum: &mut Lane, factor: f64, values: Lane) {
    for i in 0..LANES {
        sum[i] += factor * values[i];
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
