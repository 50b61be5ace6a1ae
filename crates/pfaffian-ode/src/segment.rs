//! A Pfaffian system on one straight segment: `d(τ) Q′ = P(τ) Q`, for τ from 0 to 1.

use fearless_simd::{f64x8, prelude::*};
use numerics::polynomial;

/// Vectors are stored in blocks of this many numbers, padded with zeros.
pub(crate) const LANES: usize = 8;
/// Columns come in groups of this many, whose products are summed apart so as not to wait on each other.
pub(crate) const GROUP: usize = 4;

/// Aligned, so that it fills one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(crate) struct Block(pub [f64; LANES]);

impl Block {
    #[inline(always)]
    pub(crate) fn load<S: Simd>(&self, simd: S) -> f64x8<S> {
        f64x8::from_slice(simd, &self.0)
    }

    /// Writes a vector to its blocks.
    #[inline(always)]
    pub(crate) fn fill(blocks: &mut [Self], vector: &[f64]) {
        for (at, block) in blocks.iter_mut().enumerate() {
            block.0 =
                std::array::from_fn(|lane| vector.get(at * LANES + lane).copied().unwrap_or(0.0));
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub rank: usize,
    /// The coefficients of `d`. There are as many of `P`.
    pub denominator: Vec<f64>,
    /// The columns of `P`: by block of rows, then from the highest power of τ down, then by column.
    pub columns: Vec<Block>,
}

impl Segment {
    /// Makes `d` and `P` zero.
    #[inline(always)]
    pub(crate) fn clear(&mut self, rank: usize, length: usize) {
        self.rank = rank;
        self.denominator.clear();
        self.denominator.resize(length, 0.0);
        self.columns.clear();
        self.columns
            .resize(self.blocks() * length * self.stride(), Block::default());
    }

    #[inline(always)]
    pub(crate) fn blocks(&self) -> usize {
        self.rank.div_ceil(LANES)
    }

    /// The padded number of columns.
    #[inline(always)]
    pub(crate) fn stride(&self) -> usize {
        self.rank.next_multiple_of(GROUP)
    }

    /// Where in `columns` an entry of the coefficient of `τ^power` lies.
    #[inline(always)]
    pub(crate) fn place(&self, power: usize, row: usize, column: usize) -> usize {
        let length = self.denominator.len();
        (row / LANES * length + length - 1 - power) * self.stride() + column
    }

    #[inline(always)]
    pub(crate) fn entry(&self, power: usize, row: usize, column: usize) -> f64 {
        self.columns[self.place(power, row, column)].0[row % LANES]
    }

    #[inline(always)]
    pub(crate) fn entry_mut(&mut self, power: usize, row: usize, column: usize) -> &mut f64 {
        let place = self.place(power, row, column);
        &mut self.columns[place].0[row % LANES]
    }

    /// Writes `Q′` at τ.
    pub(crate) fn slope(&self, tau: f64, solution: &[f64], slope: &mut [f64]) {
        let denominator = polynomial::value(&self.denominator, tau);
        let matrices = self
            .columns
            .chunks_exact(self.denominator.len() * self.stride());
        for (out, matrix) in slope.chunks_mut(LANES).zip(matrices) {
            let mut total = [0.0; LANES];
            for coefficient in matrix.chunks_exact(self.stride()) {
                total = total.map(|own| own * tau);
                for (column, value) in coefficient.iter().zip(solution) {
                    total = std::array::from_fn(|lane| total[lane] + column.0[lane] * value);
                }
            }
            out.iter_mut()
                .zip(total)
                .for_each(|(out, total)| *out = total / denominator);
        }
    }

    /// The real system of twice the rank, for the real parts and then the imaginary parts of a
    /// solution of the complex system `real + i · imaginary`. Both sides are multiplied by the
    /// conjugate of `d`, whose roots are as far from 0 as those of `d`.
    pub(crate) fn from_complex(real: &Self, imaginary: &Self) -> Self {
        let (rank, length) = (real.rank, real.denominator.len());
        let mut joined = Self::default();
        joined.clear(2 * rank, 2 * length - 1);
        for (shift, (&c, &s)) in real
            .denominator
            .iter()
            .zip(&imaginary.denominator)
            .enumerate()
        {
            for power in 0..length {
                joined.denominator[power + shift] +=
                    c * real.denominator[power] + s * imaginary.denominator[power];
                for (row, column) in (0..rank * rank).map(|at| (at / rank, at % rank)) {
                    let (x, y) = (
                        real.entry(power, row, column),
                        imaginary.entry(power, row, column),
                    );
                    let (re, im) = (c * x + s * y, c * y - s * x);
                    for (down, across, value) in
                        [(0, 0, re), (0, rank, -im), (rank, 0, im), (rank, rank, re)]
                    {
                        *joined.entry_mut(power + shift, row + down, column + across) += value;
                    }
                }
            }
        }
        joined
    }
}
