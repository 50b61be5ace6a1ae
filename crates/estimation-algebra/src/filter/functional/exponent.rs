//! Quadratic forms whose coefficients are power series in λ, with one λ for each functional.

use numerics::Monomials;

/// The terms that a series keeps, and how they multiply.
#[derive(Clone, Debug)]
pub(super) struct Series {
    pub monomials: Monomials,
    /// Each (i, j, k) for which term i times term j is term k, with j not the constant, by rising k.
    pub products: Vec<(usize, usize, usize)>,
}

impl Series {
    pub(crate) fn new(monomials: Monomials) -> Self {
        let mut products = Vec::new();
        for i in 0..monomials.count() {
            let partners = monomials.products(i).iter().enumerate().skip(1);
            products.extend(partners.map(|(j, &k)| (i, j, k as usize)));
        }
        products.sort_by_key(|&(_, _, k)| k);
        Self {
            monomials,
            products,
        }
    }

    pub(crate) fn terms(&self) -> usize {
        self.monomials.count()
    }
}

/// The function ½ vᵀGv of a vector v whose first element is 1, so that it has linear and constant parts.
#[derive(Clone, Debug, Default)]
pub(super) struct Exponent {
    /// The length of v.
    pub size: usize,
    /// The length that v had before any of it was averaged out.
    stride: usize,
    /// G for each term of the series, row by row.
    values: Vec<f64>,
}

impl Exponent {
    /// Becomes 0.
    pub(crate) fn reset(&mut self, series: &Series, size: usize) {
        (self.size, self.stride) = (size, size);
        self.values.clear();
        self.values.resize(series.terms() * size * size, 0.0);
    }

    pub(crate) fn copy_from(&mut self, other: &Self) {
        (self.size, self.stride) = (other.size, other.stride);
        self.values.clone_from(&other.values);
    }

    #[inline]
    pub(crate) fn row(&self, term: usize, i: usize) -> &[f64] {
        &self.values[(term * self.stride + i) * self.stride..][..self.size]
    }

    #[inline]
    pub(crate) fn row_mut(&mut self, term: usize, i: usize) -> &mut [f64] {
        &mut self.values[(term * self.stride + i) * self.stride..][..self.size]
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.values.iter().all(|value| value.is_finite())
    }

    /// Adds `other` as a function of `map` · v, leaving out the series' constant term, which is 0.
    pub(crate) fn add_substituted(
        &mut self,
        series: &Series,
        other: &Self,
        map: &[f64],
        scratch: &mut Vec<f64>,
    ) {
        let size = self.size;
        scratch.resize(size, 0.0);
        for term in 1..series.terms() {
            for (i, left) in map.chunks_exact(size).enumerate() {
                scratch.fill(0.0);
                for (&value, right) in other.row(term, i).iter().zip(map.chunks_exact(size)) {
                    add_multiple(scratch, value, right);
                }
                for (j, &value) in left.iter().enumerate() {
                    add_multiple(self.row_mut(term, j), value, scratch);
                }
            }
        }
    }

    /// Replaces the function by the logarithm of its exponential's average over a standard normal last
    /// element. With a for that element's square and b for its products with the others, this adds
    /// bbᵀ/(1 − a) to G, and `log_sign` times −log(1 − a) to its corner.
    pub(crate) fn average_last(&mut self, series: &Series, log_sign: f64, scratch: &mut Vec<f64>) {
        let (last, terms, width) = (self.size - 1, series.terms(), self.size);
        scratch.clear();
        scratch.resize(2 * terms * width, 0.0);
        let (rows, ratios) = scratch.split_at_mut(terms * width);
        for (term, row) in rows.chunks_exact_mut(width).enumerate() {
            row.copy_from_slice(self.row(term, last));
        }
        // Each ratio is b/(1 − a), followed by 1/(1 − a).
        ratios.copy_from_slice(rows);
        for (term, ratio) in ratios.chunks_exact_mut(width).enumerate() {
            ratio[last] = if term == 0 { 1.0 } else { 0.0 };
        }
        self.size = last;
        for &(i, j, k) in &series.products {
            let (earlier, later) = ratios.split_at_mut(k * width);
            let (ratio, square) = (&earlier[i * width..][..width], rows[j * width + last]);
            add_multiple(&mut later[..width], square, ratio);
            let [part, whole] = [j, k].map(|term| series.monomials.degree_of(term) as f64);
            self.row_mut(k, 0)[0] += log_sign * square * ratio[last] * part / whole;
        }
        let with_constant = (0..terms).map(|term| (term, 0, term));
        for (i, j, k) in with_constant.chain(series.products.iter().copied()) {
            for (at, &value) in rows[j * width..][..last].iter().enumerate() {
                add_multiple(self.row_mut(k, at), value, &ratios[i * width..][..last]);
            }
        }
    }
}

#[inline]
pub(super) fn add_multiple(total: &mut [f64], factor: f64, other: &[f64]) {
    if factor != 0.0 {
        kalman_core::dense::add_scaled(total, factor, other);
    }
}
