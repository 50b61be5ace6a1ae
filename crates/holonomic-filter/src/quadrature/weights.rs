//! What is integrated against an integrand: its statistics, or a system's basis.

use holonomic::Polynomial;

use super::rounded::{Grid, Rounded, plus, value_near};
use crate::integrand::{INNER, Moments, pairs};
use crate::offline::Product;

/// Functions of the form `outer(t) · inner(x, t)`, of which many may share an inner part.
pub(super) trait Weights {
    /// The numbers of distinct inner parts and of whole functions.
    fn counts(&self) -> [usize; 2];
    /// Writes inner part `c` at `x = origin + offsets[i]` to `out[c * offsets.len() + i]`.
    fn inner(&self, t: f64, origin: f64, offsets: &[f64], out: &mut [f64]);
    /// A function's inner part, and its outer part's value.
    fn outer(&self, function: usize, t: f64) -> (usize, f64);
}

/// The moments of statistics about their values at the peak, which spares the variance a cancellation.
pub(super) struct Centred {
    statistics: Vec<[Grid; 2]>,
    extra_variance: [Grid; 2],
    centres: [f64; 2],
}

impl Centred {
    pub(crate) fn new(
        statistics: Vec<[Grid; 2]>,
        extra_variance: [Grid; 2],
        peak: [f64; 2],
        floors: [f64; 2],
    ) -> Self {
        let mut centres = [0.0; 2];
        for ((centre, [top, bottom]), floor) in centres.iter_mut().zip(&statistics).zip(floors) {
            // Moved off a little, so that the quadrature does not chase rounding that cannot matter.
            let value = top.value(peak) / bottom.value(peak);
            *centre = value - floor.sqrt().min(0.01 * value.abs());
        }
        Self {
            statistics,
            extra_variance,
            centres,
        }
    }

    /// The moments, from the integrals over the mass.
    pub(crate) fn moments(&self, ratios: &[f64]) -> Moments {
        let (count, mut moments) = (self.statistics.len(), Moments::default());
        (0..count).for_each(|at| moments.means[at] = self.centres[at] + ratios[1 + at]);
        for (&(i, j), second) in pairs(count).iter().zip(&ratios[1 + count..]) {
            moments.covariance[i][j] = second - ratios[1 + i] * ratios[1 + j];
            moments.covariance[j][i] = moments.covariance[i][j];
        }
        moments
    }
}

impl Weights for Centred {
    fn counts(&self) -> [usize; 2] {
        [1 + self.statistics.len() + pairs(self.statistics.len()).len(); 2]
    }

    fn inner(&self, t: f64, origin: f64, offsets: &[f64], out: &mut [f64]) {
        let (nodes, count) = (offsets.len(), self.statistics.len());
        let write = |[top, bottom]: &[Grid; 2], centre: f64, out: &mut [f64]| {
            let bottom = bottom.along(INNER, t);
            let top = plus(&top.along(INNER, t), -centre, &bottom);
            for (out, &offset) in out.iter_mut().zip(offsets) {
                *out = value_near(&top, origin, offset) / value_near(&bottom, origin, offset);
            }
        };
        out.fill(0.0);
        let (first, second) = out.split_at_mut((1 + count) * nodes);
        first[..nodes].fill(1.0);
        for (at, statistic) in self.statistics.iter().enumerate() {
            write(statistic, self.centres[at], &mut first[(1 + at) * nodes..]);
        }
        write(
            &self.extra_variance,
            0.0,
            &mut second[(pairs(count).len() - 1) * nodes..],
        );
        for (out, &(i, j)) in second.chunks_exact_mut(nodes).zip(pairs(count)) {
            (0..nodes).for_each(|node| {
                out[node] += first[(1 + i) * nodes + node] * first[(1 + j) * nodes + node]
            });
        }
    }

    fn outer(&self, function: usize, _: f64) -> (usize, f64) {
        (function, 1.0)
    }
}

/// The numbers of some polynomials, each with a power.
type Powers = Vec<(usize, i32)>;

/// A system's basis in floating point.
#[derive(Clone, Debug)]
pub(crate) struct Basis {
    polynomials: Vec<Rounded>,
    inner_parts: Vec<Powers>,
    /// Each function's inner part and outer part. The first function is 1, for the mass.
    functions: Vec<(usize, Powers)>,
}

impl Basis {
    pub(crate) fn new(products: &[Product], integrals: usize) -> Self {
        let mut basis = Self {
            polynomials: Vec::new(),
            inner_parts: Vec::new(),
            functions: Vec::new(),
        };
        let mut exact: Vec<&Polynomial> = Vec::new();
        for product in [&[][..]]
            .into_iter()
            .chain(products.iter().map(Vec::as_slice))
        {
            let powers: Powers = product
                .iter()
                .map(|(base, power)| (intern(&mut exact, base), *power))
                .collect();
            basis.polynomials.extend(
                exact[basis.polynomials.len()..]
                    .iter()
                    .map(|base| Rounded::new(base, integrals)),
            );
            let (inner, outer) = powers
                .into_iter()
                .partition(|&(at, _)| basis.polynomials[at].has_inner());
            basis
                .functions
                .push((intern(&mut basis.inner_parts, inner), outer));
        }
        basis
    }

    pub(super) fn at(&self, point: &[f64]) -> BasisAt<'_> {
        BasisAt {
            basis: self,
            grids: self.polynomials.iter().map(|own| own.at(point)).collect(),
        }
    }
}

fn intern<T: PartialEq>(known: &mut Vec<T>, item: T) -> usize {
    known
        .iter()
        .position(|own| *own == item)
        .unwrap_or_else(|| {
            known.push(item);
            known.len() - 1
        })
}

pub(super) struct BasisAt<'a> {
    basis: &'a Basis,
    grids: Vec<Grid>,
}

impl BasisAt<'_> {
    /// For each function, what cancellation in its polynomials can add to its value at a place, over ε.
    pub(crate) fn rounding(&self, point: &[f64], place: [f64; 2]) -> Vec<f64> {
        let values: Vec<f64> = self
            .grids
            .iter()
            .map(|grid| grid.value(place).abs())
            .collect();
        let sizes: Vec<f64> = self
            .basis
            .polynomials
            .iter()
            .map(|own| own.size(point, place))
            .collect();
        let rounding = |(inner, outer): &(usize, Powers)| {
            let powers = self.basis.inner_parts[*inner].iter().chain(outer);
            let value: f64 = powers
                .clone()
                .map(|&(at, power)| values[at].powi(power))
                .product();
            let lost = powers.map(|&(at, power)| {
                f64::from(power.abs()) * (sizes[at] / values[at] - 1.0).max(0.0)
            });
            value * lost.sum::<f64>()
        };
        self.basis.functions.iter().map(rounding).collect()
    }
}

impl Weights for BasisAt<'_> {
    fn counts(&self) -> [usize; 2] {
        [self.basis.inner_parts.len(), self.basis.functions.len()]
    }

    fn inner(&self, t: f64, origin: f64, offsets: &[f64], out: &mut [f64]) {
        out.fill(1.0);
        let mut values = Vec::with_capacity(2 * offsets.len());
        for (number, grid) in self
            .grids
            .iter()
            .enumerate()
            .filter(|(at, _)| self.basis.polynomials[*at].has_inner())
        {
            let coefficients = grid.along(INNER, t);
            values.clear();
            values.extend(
                offsets
                    .iter()
                    .map(|&offset| value_near(&coefficients, origin, offset)),
            );
            values.extend_from_within(..);
            let (values, reciprocals) = values.split_at_mut(offsets.len());
            reciprocals
                .iter_mut()
                .for_each(|value| *value = value.recip());
            for (out, part) in out
                .chunks_exact_mut(offsets.len())
                .zip(&self.basis.inner_parts)
            {
                for &(_, power) in part.iter().filter(|(at, _)| *at == number) {
                    let factors = if power < 0 { &*reciprocals } else { &*values };
                    (0..power.abs()).for_each(|_| {
                        out.iter_mut()
                            .zip(factors)
                            .for_each(|(out, factor)| *out *= factor)
                    });
                }
            }
        }
    }

    fn outer(&self, function: usize, t: f64) -> (usize, f64) {
        let (inner, outer) = &self.basis.functions[function];
        (
            *inner,
            outer
                .iter()
                .map(|&(at, power)| self.grids[at].value([0.0, t]).powi(power))
                .product(),
        )
    }
}
