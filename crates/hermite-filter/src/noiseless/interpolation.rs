//! The log-density and the states between a lattice's nodes, by polynomials along its lines.

use numerics::polynomial;

use crate::noiseless::lattice::{NodeIndex, StartLattice};
use crate::noiseless::start::MAX_RANK;

/// Speed: the nodes of one polynomial. More would gain little at the spacing that a belief has.
const STENCIL: usize = 10;
/// Margin: nodes this many nats below the peak are left out, as the lattice need not resolve their logarithms.
const DEPTH: f64 = 90.0;

/// A polynomial on the unit interval between two neighbours, from the constant term up.
pub(crate) type SegmentPolynomial = [f64; STENCIL];

/// Values at the nodes of a lattice, which may be finer than the one whose paths were run.
#[derive(Clone, Debug)]
pub(crate) struct NodeValues {
    pub rank: usize,
    indices: Vec<NodeIndex>,
    /// The log-density less its peak, and then each of some states.
    pub columns: Vec<Vec<f64>>,
}

/// The polynomial through the values about `values[at]` and the next, with those two at 0 and 1.
fn polynomial_at(values: &[f64], at: usize) -> SegmentPolynomial {
    let count = values.len().min(STENCIL);
    let first = (at + 1).saturating_sub(count / 2).min(values.len() - count);
    let mut differences = [0.0; STENCIL];
    differences[..count].copy_from_slice(&values[first..first + count]);
    for order in 1..count {
        (order..count)
            .rev()
            .for_each(|k| differences[k] = (differences[k] - differences[k - 1]) / order as f64);
    }
    // Horner's rule on Newton's form.
    let mut coefficients = [0.0; STENCIL];
    for k in (0..count).rev() {
        let node = (first + k) as f64 - at as f64;
        (1..count).rev().for_each(|power| {
            coefficients[power] = coefficients[power - 1] - node * coefficients[power]
        });
        coefficients[0] = differences[k] - node * coefficients[0];
    }
    coefficients
}

impl NodeValues {
    /// The lattice's log-density, and the `chosen` ones of `states`.
    pub(crate) fn new(
        lattice: &StartLattice,
        states: &[f64],
        chosen: std::ops::Range<usize>,
    ) -> Self {
        let (top, logs) = (lattice.peak().0, &lattice.ends.logs);
        let nodes: Vec<usize> = (0..logs.len())
            .filter(|&node| logs[node] > top - DEPTH)
            .collect();
        let mut columns = vec![
            nodes
                .iter()
                .map(|&node| logs[node] - top)
                .collect::<Vec<f64>>(),
        ];
        columns.extend(chosen.map(|state| {
            nodes
                .iter()
                .map(|&node| states[state * logs.len() + node])
                .collect()
        }));
        Self {
            rank: lattice.rank,
            indices: nodes.iter().map(|&node| lattice.indices()[node]).collect(),
            columns,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.indices.len()
    }

    /// Shows `visit` each pair of neighbours along an axis: the lower node, and each column's polynomial.
    pub(crate) fn each_segment(
        &self,
        axis: usize,
        mut visit: impl FnMut(usize, &[SegmentPolynomial]),
    ) {
        let key = |&node: &usize| {
            let mut index = self.indices[node];
            index[axis..].rotate_left(1);
            index
        };
        let mut order: Vec<usize> = (0..self.len()).collect();
        order.sort_by_cached_key(key);
        let is_next = |first: &usize, second: &usize| {
            let mut next = key(first);
            next[MAX_RANK - 1] += 1;
            next == key(second)
        };
        let mut polynomials = Vec::new();
        for line in order.chunk_by(is_next) {
            let values: Vec<Vec<f64>> = self
                .columns
                .iter()
                .map(|column| line.iter().map(|&node| column[node]).collect())
                .collect();
            for (at, &node) in line[..line.len() - 1].iter().enumerate() {
                polynomials.clear();
                polynomials.extend(values.iter().map(|values| polynomial_at(values, at)));
                // Beside a kink or a steep tail a polynomial can overshoot, and its exponential must not.
                let (ends, middle) = (
                    [values[0][at], values[0][at + 1]],
                    polynomial::value(&polynomials[0], 0.5),
                );
                if middle > ends[0].max(ends[1]) + 1.0 {
                    polynomials[0] = polynomial_at(&ends, 0);
                }
                visit(node, &polynomials);
            }
        }
    }

    /// The values on a lattice with half the spacing along an axis.
    pub(crate) fn halved(&self, axis: usize) -> Self {
        let mut finer = self.clone();
        finer.indices.iter_mut().for_each(|index| index[axis] *= 2);
        self.each_segment(axis, |node, polynomials| {
            let mut index = finer.indices[node];
            index[axis] += 1;
            finer.indices.push(index);
            for (column, polynomial) in finer.columns.iter_mut().zip(polynomials) {
                column.push(polynomial::value(polynomial, 0.5));
            }
        });
        finer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_polynomial_is_reproduced_up_to_the_ends_of_a_line() {
        let cubic = |x: f64| 2.0 - x + 0.3 * x * x * x;
        for len in [4, 7, 15] {
            let values: Vec<f64> = (0..len).map(|k| cubic(k as f64)).collect();
            for at in 0..len - 1 {
                assert!(
                    (polynomial::value(&polynomial_at(&values, at), 0.3) - cubic(at as f64 + 0.3))
                        .abs()
                        < 1e-9
                );
            }
        }
    }
}
