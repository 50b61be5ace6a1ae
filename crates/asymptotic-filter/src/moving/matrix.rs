//! Small dense matrices, listed row by row, in storage that the caller owns.

/// Compiles a block apart for `n` = 1, where its loops and bounds checks fold away. With one state they
/// would cost more than the arithmetic.
macro_rules! unroll_for_one {
    ($n:ident, $block:block) => {
        if $n == 1 {
            let $n = 1_usize;
            $block
        } else {
            $block
        }
    };
}
pub(super) use unroll_for_one;

#[inline(always)]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b)
}

/// `sum += scale · vector`.
#[inline(always)]
pub(super) fn add_scaled(sum: &mut [f64], scale: f64, vector: &[f64]) {
    sum.iter_mut()
        .zip(vector)
        .for_each(|(sum, x)| *sum += scale * x);
}

/// `out = vectorᵀ · matrix`, for a matrix with a column for each place in `out`.
#[inline(always)]
pub(super) fn row_times(vector: &[f64], matrix: &[f64], out: &mut [f64]) {
    let columns = out.len();
    for (j, out) in out.iter_mut().enumerate() {
        *out = vector
            .iter()
            .enumerate()
            .fold(0.0, |sum, (i, x)| sum + x * matrix[i * columns + j]);
    }
}

/// `out = factor · factorᵀ`.
#[inline(always)]
pub(super) fn square(factor: &[f64], n: usize, out: &mut [f64]) {
    for i in 0..n {
        for j in 0..=i {
            let element = dot(&factor[i * n..][..n], &factor[j * n..][..n]);
            (out[i * n + j], out[j * n + i]) = (element, element);
        }
    }
}

/// Writes a triangular L with L Lᵀ = W Wᵀ, for W of n rows and 2n columns, which is overwritten.
///
/// This is the modified Gram–Schmidt process, whose triangle is as accurate as Householder's.
#[inline(always)]
pub(super) fn triangulate(wide: &mut [f64], n: usize, factor: &mut [f64]) {
    for i in 0..n {
        let (row, later) = wide[2 * n * i..].split_at_mut(2 * n);
        let square = dot(row, row);
        let length = square.sqrt();
        factor[i * n + i] = length;
        for j in i + 1..n {
            let other = &mut later[2 * n * (j - i - 1)..][..2 * n];
            let share = if square > 0.0 {
                dot(row, other) / square
            } else {
                0.0
            };
            add_scaled(other, -share, row);
            (factor[j * n + i], factor[i * n + j]) = (share * length, 0.0);
        }
    }
}
