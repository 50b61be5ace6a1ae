//! Truncated Taylor series in any number of variables.

mod expansions;
mod functions;
mod monomials;
mod operators;
mod space;

pub use monomials::{Monomials, TaylorSizeError};
use space::Tail;
pub use space::TaylorSpace;

/// A constant, or a truncated power series held in a [`TaylorSpace`].
///
/// Its functions are those of [`Scalar`](crate::Scalar). A coefficient is a partial derivative
/// divided by the factorials of its exponents. Combining series of two spaces panics.
#[derive(Clone, Copy, Default)]
pub struct Taylor<'a> {
    value: f64,
    tail: Option<Tail<'a>>,
}

impl<'a> Taylor<'a> {
    /// A number that depends on no variable, and belongs to every space.
    #[inline]
    pub const fn constant(value: f64) -> Self {
        Self { value, tail: None }
    }

    /// The constant term.
    #[inline]
    pub fn value(self) -> f64 {
        self.value
    }

    /// Whether no variable went into it. `x - x` does not count as constant.
    #[inline]
    pub fn is_constant(self) -> bool {
        self.tail.is_none()
    }

    /// The coefficient of a monomial, numbered as in [`Monomials`]; zero past the degree.
    #[inline]
    pub fn coefficient(self, index: usize) -> f64 {
        let Some(skip) = index.checked_sub(1) else {
            return self.value;
        };
        let mut coefficient = [0.0];
        self.read_tail(skip, &mut coefficient);
        coefficient[0]
    }

    /// The first derivative with respect to one of the space's variables.
    #[inline]
    pub fn partial(self, variable: usize) -> f64 {
        self.coefficient(1 + variable)
    }

    /// Writes the first derivatives to `gradient`, which has one place for each variable.
    #[inline]
    pub fn write_gradient(self, gradient: &mut [f64]) {
        self.read_tail(0, gradient);
    }

    /// Fills `coefficients` from the constant term on, with zeros past the degree.
    #[inline]
    pub fn write_coefficients(self, coefficients: &mut [f64]) {
        if let Some((first, rest)) = coefficients.split_first_mut() {
            *first = self.value;
            self.read_tail(0, rest);
        }
    }

    #[inline]
    fn read_tail(self, skip: usize, out: &mut [f64]) {
        match self.tail {
            Some(tail) => tail.read(skip, out),
            None => out.fill(0.0),
        }
    }

    #[inline]
    fn with_value(self, value: f64) -> Self {
        Self { value, ..self }
    }
}

impl From<f64> for Taylor<'_> {
    #[inline]
    fn from(value: f64) -> Self {
        Self::constant(value)
    }
}

impl std::fmt::Debug for Taylor<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let count = self.tail.map_or(1, |tail| tail.space.monomials().count());
        formatter
            .debug_list()
            .entries((0..count).map(|i| self.coefficient(i)))
            .finish()
    }
}
