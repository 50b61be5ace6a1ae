//! What a closure may return.

use numerics::{Scalar, Taylor};

/// One number of type `S`, an array of them, or a matrix as an array of rows.
#[diagnostic::on_unimplemented(note = "return a number, an array of numbers or an array of rows")]
pub trait Numbers<S> {
    /// How many numbers there are.
    const COUNT: usize;

    /// Hands each number to `put` with its position, counting from `first`.
    fn visit(self, first: usize, put: &mut impl FnMut(usize, S));
}

impl<S: Scalar> Numbers<S> for f64 {
    const COUNT: usize = 1;

    #[inline(always)]
    fn visit(self, first: usize, put: &mut impl FnMut(usize, S)) {
        put(first, self.into());
    }
}

impl<'s> Numbers<Taylor<'s>> for Taylor<'s> {
    const COUNT: usize = 1;

    #[inline(always)]
    fn visit(self, first: usize, put: &mut impl FnMut(usize, Self)) {
        put(first, self);
    }
}

impl<S, T: Numbers<S>, const K: usize> Numbers<S> for [T; K] {
    const COUNT: usize = K * T::COUNT;

    #[inline(always)]
    fn visit(self, first: usize, put: &mut impl FnMut(usize, S)) {
        for (index, item) in self.into_iter().enumerate() {
            item.visit(first + index * T::COUNT, put);
        }
    }
}
