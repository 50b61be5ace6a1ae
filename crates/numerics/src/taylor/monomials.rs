//! The numbering of monomials, and the product of two truncated polynomials.

use std::collections::HashMap;
use std::ops::Range;

/// The tables for this many variables and this degree would pass the limits of [`Monomials`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "a Taylor series of degree {degree} in {variables} variables is too large: the limits are \
     degree {} and {} table entries",
    Monomials::MAX_DEGREE,
    Monomials::MAX_TABLE
)]
#[non_exhaustive]
pub struct TaylorSizeError {
    /// The number of variables asked for.
    pub variables: usize,
    /// The degree asked for.
    pub degree: usize,
}

/// The monomials up to a total degree, numbered by degree and then by falling exponents.
///
/// In two variables the order is 1, x, y, x², xy, y², x³, … So index 0 is the constant, index
/// `1 + i` is variable `i`, and a lower degree's numbering is a prefix of a higher one's.
#[derive(Debug, Clone)]
pub struct Monomials {
    variables: usize,
    degree: usize,
    exponents: Vec<u8>,
    degrees: Vec<u8>,
    /// The first index of each degree, and then the total count.
    degree_starts: Vec<usize>,
    products: Vec<u32>,
    product_starts: Vec<usize>,
}

impl Monomials {
    /// The highest degree.
    pub const MAX_DEGREE: usize = 255;
    /// The most entries in the table of products, C(2·variables + degree, degree), and in that of
    /// exponents. It allows degree 8 in 10 variables, 4 in 40, and 1 in 2000.
    pub const MAX_TABLE: usize = 1 << 23;

    /// Numbers the monomials of total degree at most `degree`.
    pub fn new(variables: usize, degree: usize) -> Result<Self, TaylorSizeError> {
        let count = |n: f64| (1..=degree).fold(1.0, |c, k| c * (n + k as f64) / k as f64);
        let (n, limit) = (variables as f64, Self::MAX_TABLE as f64);
        if degree > Self::MAX_DEGREE || count(2.0 * n) > limit || count(n) * n > limit {
            return Err(TaylorSizeError { variables, degree });
        }
        let mut monomials = Self {
            variables,
            degree,
            exponents: vec![0; variables],
            degrees: vec![0],
            degree_starts: vec![0, 1],
            products: Vec::new(),
            product_starts: vec![0],
        };
        let factors = monomials.list_exponents();
        monomials.tabulate_products(&factors);
        Ok(monomials)
    }

    /// Returns each monomial as an earlier one times its last variable.
    fn list_exponents(&mut self) -> Vec<(usize, usize)> {
        let n = self.variables;
        let mut factors = vec![(0, 0)];
        for degree in 1..=self.degree {
            for parent in self.of_degree(degree - 1) {
                for variable in factors[parent].1..n {
                    self.exponents
                        .extend_from_within(parent * n..(parent + 1) * n);
                    self.exponents[factors.len() * n + variable] += 1;
                    self.degrees.push(degree as u8);
                    factors.push((parent, variable));
                }
            }
            self.degree_starts.push(factors.len());
        }
        factors
    }

    fn tabulate_products(&mut self, factors: &[(usize, usize)]) {
        let index: HashMap<&[u8], u32> = (0..self.count())
            .map(|i| (self.exponents(i), i as u32))
            .collect();
        let mut products: Vec<u32> = (0..self.count() as u32).collect();
        let mut starts = vec![0, products.len()];
        let mut raised = vec![0; self.variables];
        for (i, &(parent, variable)) in factors.iter().enumerate().skip(1) {
            for j in 0..self.count_up_to(self.degree - self.degree_of(i)) {
                products.push(if parent == 0 {
                    raised.copy_from_slice(self.exponents(j));
                    raised[variable] += 1;
                    index[raised.as_slice()]
                } else {
                    products[starts[1 + variable] + products[starts[parent] + j] as usize]
                });
            }
            starts.push(products.len());
        }
        (self.products, self.product_starts) = (products, starts);
    }

    /// The number of variables.
    #[inline]
    pub fn variables(&self) -> usize {
        self.variables
    }

    /// The highest total degree.
    #[inline]
    pub fn degree(&self) -> usize {
        self.degree
    }

    /// The number of monomials, the constant included.
    #[inline]
    pub fn count(&self) -> usize {
        self.degrees.len()
    }

    /// The number of monomials of degree at most `degree`.
    #[inline]
    pub fn count_up_to(&self, degree: usize) -> usize {
        self.degree_starts[degree.min(self.degree) + 1]
    }

    /// The indices of the monomials of exactly this degree; empty past the highest.
    #[inline]
    pub fn of_degree(&self, degree: usize) -> Range<usize> {
        self.degree_starts[degree.min(self.degree + 1)]..self.count_up_to(degree)
    }

    /// The total degree of a monomial.
    #[inline]
    pub fn degree_of(&self, index: usize) -> usize {
        self.degrees[index].into()
    }

    /// The power of each variable in a monomial.
    #[inline]
    pub fn exponents(&self, index: usize) -> &[u8] {
        &self.exponents[index * self.variables..][..self.variables]
    }

    /// The index of the monomial with these powers, if it is one of this set.
    pub fn index_of(&self, exponents: &[u8]) -> Option<usize> {
        if exponents.len() != self.variables {
            return None;
        }
        let mut index = 0;
        for (variable, &power) in exponents.iter().enumerate() {
            for _ in 0..power {
                index = *self.products(index).get(1 + variable)? as usize;
            }
        }
        Some(index)
    }

    /// Entry `j` is the index of monomial `index` times monomial `j`, for every `j` that keeps
    /// the product within the degree.
    #[inline]
    pub fn products(&self, index: usize) -> &[u32] {
        &self.products[self.product_starts[index]..self.product_starts[index + 1]]
    }

    /// Adds `scale · a · b`, cut after `degree`, to `sum`. All three start at monomial 1.
    #[inline]
    pub(super) fn add_product(
        &self,
        sum: &mut [f64],
        scale: f64,
        a: &[f64],
        b: &[f64],
        degree: usize,
    ) {
        if self.variables == 1 {
            for (i, &left) in a.iter().enumerate().take(sum.len()) {
                if left != 0.0 {
                    let left = scale * left;
                    for (total, right) in sum[i + 1..].iter_mut().zip(b) {
                        *total += left * right;
                    }
                }
            }
            return;
        }
        for (i, &left) in a.iter().enumerate().take(self.count_up_to(degree - 1) - 1) {
            if left != 0.0 {
                let left = scale * left;
                let partners = self.count_up_to(degree - self.degree_of(i + 1));
                for (&target, right) in self.products(i + 1)[1..partners].iter().zip(b) {
                    sum[target as usize - 1] += left * right;
                }
            }
        }
    }
}
