//! Gauss–Legendre rules.

use super::QuadratureError;
use std::num::NonZeroUsize;

/// A rule of n points on [−1, 1], exact for polynomials of degree below 2n.
#[derive(Debug, Clone, PartialEq)]
pub struct GaussLegendre {
    nodes: Vec<f64>,
    weights: Vec<f64>,
}

impl GaussLegendre {
    /// The most points in a rule.
    pub const MAX_POINTS: usize = 1 << 20;

    /// The rule of this many points.
    pub fn new(points: usize) -> Result<Self, QuadratureError> {
        let count = NonZeroUsize::new(points).filter(|_| points <= Self::MAX_POINTS);
        let rule = gauss_quad::GaussLegendre::new(count.ok_or(QuadratureError::Points(points))?);
        let mut pairs = rule.as_node_weight_pairs().to_vec();
        pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (nodes, weights) = pairs.into_iter().unzip();
        Ok(Self { nodes, weights })
    }

    /// The nodes, ascending.
    pub fn nodes(&self) -> &[f64] {
        &self.nodes
    }

    /// The weights, which sum to 2.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The `(node, weight)` pairs of the rule moved to the range from `low` to `high`.
    #[inline]
    pub fn on(&self, low: f64, high: f64) -> impl ExactSizeIterator<Item = (f64, f64)> + '_ {
        let (centre, radius) = (0.5 * low + 0.5 * high, 0.5 * high - 0.5 * low);
        let pairs = self.nodes.iter().zip(&self.weights);
        pairs.map(move |(node, weight)| (centre + radius * node, radius * weight))
    }
}
