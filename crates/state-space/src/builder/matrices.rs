//! nalgebra's vectors and matrices as arguments, and as what closures take and return.

use nalgebra::{Dim, Matrix, RawStorage, SMatrix, SVector};

use super::{ArgumentList, Function, Numbers, linear, of_state};

/// A constant vector or matrix gives its elements row by row.
impl<'a, const N: usize, R: Dim, C: Dim, S: RawStorage<f64, R, C>> ArgumentList<'a, N>
    for Matrix<f64, R, C, S>
{
    fn append_to(self, list: &mut Vec<Function<'a, N>>) {
        for i in 0..self.nrows() {
            (0..self.ncols()).for_each(|j| self[(i, j)].append_to(list));
        }
    }
}

impl<S, T: Numbers<S> + Copy, const R: usize, const C: usize> Numbers<S> for SMatrix<T, R, C> {
    const COUNT: usize = R * C * T::COUNT;

    #[inline(always)]
    fn visit(self, first: usize, put: &mut impl FnMut(usize, S)) {
        let rows: [[T; C]; R] = std::array::from_fn(|i| std::array::from_fn(|j| self.data.0[j][i]));
        rows.visit(first, put);
    }
}

/// Like [`linear`], for an nalgebra matrix.
pub fn linear_map<'a, const N: usize, const K: usize>(
    matrix: SMatrix<f64, K, N>,
) -> Function<'a, N> {
    linear(matrix.transpose().data.0)
}

/// Like [`of_state`], for a closure that takes the state as a vector: `of_vector(|x| x.norm())`.
pub fn of_vector<'a, const N: usize, R: Numbers<f64>>(
    function: impl Fn(SVector<f64, N>) -> R + Send + Sync + 'a,
) -> Function<'a, N> {
    of_state(move |state| function(state.into()))
}
