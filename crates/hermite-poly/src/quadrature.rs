//! Gauss–Hermite rules.

use crate::recurrence::Recurrence;
use std::f64::consts::{LN_2, PI, SQRT_2};

/// A rule of no points, or of more than [`GaussHermite::MAX_POINTS`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a Gauss–Hermite rule has 1 to {most} points, not {points}", most = GaussHermite::MAX_POINTS)]
#[non_exhaustive]
pub struct RuleSizeError {
    /// The number of points asked for.
    pub points: usize,
}

/// A rule of n points for the standard normal law, exact for polynomials of degree below 2n.
///
/// Every weight is accurate relative to its own size, however far out its node lies.
#[derive(Debug, Clone, PartialEq)]
pub struct GaussHermite {
    nodes: Vec<f64>,
    weights: Vec<f64>,
    ln_weights: Vec<f64>,
}

impl GaussHermite {
    /// The most points in a rule. The cost of building one grows as their square.
    pub const MAX_POINTS: usize = 5000;

    /// The rule of this many points.
    pub fn new(points: usize) -> Result<Self, RuleSizeError> {
        if !(1..=Self::MAX_POINTS).contains(&points) {
            return Err(RuleSizeError { points });
        }
        let zeros = vec![0.0; points];
        let mut rule = Self {
            nodes: zeros.clone(),
            weights: zeros.clone(),
            ln_weights: zeros,
        };
        for rank in 0..points.div_ceil(2) {
            let mirror = points - 1 - rank;
            let mut node = if rank == mirror {
                0.0
            } else {
                rough_node(points, rank)
            };
            // Halley's method, with h″ = x h′ − n h from Hermite's equation.
            for _ in 0..3 {
                let Recurrence { below, value, .. } = Recurrence::new(1.0, node).after(points);
                let step = value / ((points as f64).sqrt() * below);
                node -= step / (1.0 - 0.5 * step * (node - points as f64 * step));
            }
            let Recurrence {
                below, exponent, ..
            } = Recurrence::new(1.0, node).after(points);
            let weight = (points as f64 * below * below).recip();
            for (place, node) in [(rank, -node), (mirror, node)] {
                rule.nodes[place] = node;
                rule.weights[place] = libm::scalbn(weight, -2 * exponent as i32);
                rule.ln_weights[place] = weight.ln() - 2.0 * LN_2 * exponent as f64;
            }
        }
        Ok(rule)
    }

    /// The zeros of Heₙ, ascending and symmetric about 0.
    pub fn nodes(&self) -> &[f64] {
        &self.nodes
    }

    /// The weights, which sum to 1. From about 370 points the outermost underflow.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The logarithms of the weights, which never underflow.
    pub fn ln_weights(&self) -> &[f64] {
        &self.ln_weights
    }

    /// The `(node, weight)` pairs for the normal law of this mean and sd.
    pub fn for_normal(&self, mean: f64, sd: f64) -> impl ExactSizeIterator<Item = (f64, f64)> + '_ {
        self.nodes
            .iter()
            .zip(&self.weights)
            .map(move |(node, &weight)| (mean + sd * node, weight))
    }

    /// The `(node, weight)` pairs for the physicists' weight function exp(−x²).
    pub fn physicists(&self) -> impl ExactSizeIterator<Item = (f64, f64)> + '_ {
        self.for_normal(0.0, 1.0)
            .map(|(node, weight)| (node / SQRT_2, weight * PI.sqrt()))
    }

    /// The rule's value for the expectation of `function` of a standard normal variable.
    pub fn expectation(&self, mut function: impl FnMut(f64) -> f64) -> f64 {
        let pairs = self
            .for_normal(0.0, 1.0)
            .filter(|&(_, weight)| weight > 0.0);
        pairs.map(|(node, weight)| weight * function(node)).sum()
    }
}

/// The zero of Heₙ that has `rank` larger ones, from the phase of the WKB approximation.
fn rough_node(degree: usize, rank: usize) -> f64 {
    let size = 4.0 * degree as f64 + 2.0;
    let phase = 2.0 * PI * (4.0 * rank as f64 + 3.0) / size;
    // Newton's method on θ − sin θ = phase.
    let angle = (0..5).fold((6.0 * phase).cbrt(), |angle: f64, _| {
        angle - (angle - angle.sin() - phase) / (1.0 - angle.cos())
    });
    size.sqrt() * (0.5 * angle).cos()
}
