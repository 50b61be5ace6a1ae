//! The Gauss–Legendre rule of every panel, and polynomials through its nodes.

use std::array::from_fn;
use std::sync::LazyLock;

use numerics::GaussLegendre;

pub(super) const NODES: usize = 16;
/// A value for each node of a panel.
pub(super) type Values = [f64; NODES];

/// The rule on [0, 1].
pub(super) struct Rule {
    nodes: Values,
    pub(super) weights: Values,
    barycentric: Values,
    /// What gives the last two Legendre coefficients.
    last_terms: [Values; 2],
}

pub(super) static RULE: LazyLock<Rule> = LazyLock::new(|| {
    let rule = GaussLegendre::new(NODES).expect("a small rule");
    let nodes: Values = from_fn(|i| 0.5 + 0.5 * rule.nodes()[i]);
    let weights: Values = from_fn(|i| 0.5 * rule.weights()[i]);
    let gaps = |i: usize| {
        (0..NODES)
            .filter(move |&j| j != i)
            .map(move |j| nodes[i] - nodes[j])
    };
    let term =
        |n: usize| from_fn(|i| (2 * n + 1) as f64 * weights[i] * legendre(n, rule.nodes()[i]));
    Rule {
        nodes,
        weights,
        barycentric: from_fn(|i| gaps(i).product::<f64>().recip()),
        last_terms: [NODES - 2, NODES - 1].map(term),
    }
});

fn legendre(degree: usize, x: f64) -> f64 {
    let step = |(before, now): (f64, f64), n: f64| {
        (now, ((2.0 * n + 1.0) * x * now - n * before) / (n + 1.0))
    };
    (0..degree).map(|n| n as f64).fold((0.0, 1.0), step).1
}

impl Rule {
    pub(super) fn nodes(&self, low: f64, high: f64) -> Values {
        self.nodes.map(|node| low + (high - low) * node)
    }

    /// The weights that interpolate at a share of the way along a panel.
    pub(super) fn basis(&self, share: f64) -> Values {
        if self.nodes.contains(&share) {
            return self.nodes.map(|node| f64::from(node == share));
        }
        let terms: Values = from_fn(|i| self.barycentric[i] / (share - self.nodes[i]));
        let scale = terms.iter().sum::<f64>().recip();
        terms.map(|term| term * scale)
    }

    /// The size of the last terms of the polynomial through `values`: about its error.
    pub(super) fn roughness(&self, values: &Values) -> f64 {
        self.last_terms
            .iter()
            .map(|term| dot(term, values).abs())
            .sum()
    }
}

pub(super) fn dot(left: &Values, right: &Values) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// The least and the greatest of some values, NaN aside.
pub(super) fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let empty = (f64::INFINITY, f64::NEG_INFINITY);
    values.into_iter().fold(empty, |(low, high), value| {
        (low.min(value), high.max(value))
    })
}

/// The greatest of some logarithms, and the values divided by the greatest.
pub(super) fn scaled(logarithms: &Values) -> (f64, Values) {
    match range(*logarithms).1 {
        f64::NEG_INFINITY => (f64::NEG_INFINITY, [0.0; NODES]),
        top => (top, logarithms.map(|value| (value - top).exp())),
    }
}

pub(super) fn ln_add(a: f64, b: f64) -> f64 {
    match a.min(b) {
        f64::NEG_INFINITY => a.max(b),
        _ => a.max(b) + (-(a - b).abs()).exp().ln_1p(),
    }
}

/// Adds to `sums` the rows of a table, a row for each node, times their weights.
pub(super) fn add_rows(sums: &mut [f64], weights: &Values, table: &[f64]) {
    for (weight, row) in weights.iter().zip(table.chunks_exact(sums.len().max(1))) {
        sums.iter_mut()
            .zip(row)
            .for_each(|(sum, value)| *sum += weight * value);
    }
}

/// An item of a heap that gives the largest key first.
pub(super) struct Ranked<T>(pub(super) f64, pub(super) T);

impl<T> Ord for Ranked<T> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl<T> PartialOrd for Ranked<T> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Ranked<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Ranked<T> {}
