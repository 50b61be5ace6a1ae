//! The part of a model that lies beyond its Taylor series, measured on the model itself.
//!
//! The last order is a guide to the error only if the series has begun. That of x⁵ at 0 has not. So the
//! function is sampled across the belief, and its Hermite coefficients above the series' degree are found.
//! Their length is about the shift, in sds, that they would give the mean or the sd.

use hermite_poly::{GaussHermite, NormalisedProbabilists};
use kalman_core::dense::dot;
use state_space::{Dependence, Differentiable, Evaluator, Likelihood, Row, Stage, States};

use super::expansion::Expansion;

/// How many degrees above the series' are looked at. A higher power shows in these too.
const DEGREES: usize = 3;
/// A margin: coefficients below this share of the function's size are its rounding.
const ROUNDING: f64 = 64.0 * f64::EPSILON;

#[derive(Clone)]
pub(super) struct Remainder {
    nodes: Vec<f64>,
    /// For each degree, the weight of each node in its coefficient.
    weights: Vec<f64>,
    states: Vec<f64>,
    values: Vec<f64>,
    likelihood: Likelihood,
}

impl Remainder {
    /// For a series of this `degree`.
    pub(super) fn new(degree: usize) -> Self {
        let rule = GaussHermite::new(degree + DEGREES + 1).expect("the order is small");
        let at_degree = |degree: usize| {
            let pairs = rule.nodes().iter().zip(rule.weights());
            pairs.flat_map(move |(&node, weight)| {
                NormalisedProbabilists::values(node)
                    .nth(degree)
                    .map(|value| weight * value)
            })
        };
        Self {
            weights: (degree + 1..=degree + DEGREES)
                .flat_map(at_degree)
                .collect(),
            nodes: rule.nodes().to_vec(),
            states: Vec::new(),
            values: Vec::new(),
            likelihood: Likelihood::default(),
        }
    }

    /// The remainder of a prepared row's log-likelihood over `posterior`.
    pub(super) fn of_likelihood(
        &mut self,
        model: &dyn Differentiable,
        evaluator: &mut Evaluator,
        row: &Row<'_>,
        posterior: &Expansion,
    ) -> f64 {
        let count = self.place(posterior);
        self.values.clear();
        self.values.resize(count, 0.0);
        (self.likelihood).add(
            model,
            evaluator,
            row,
            States::new(&self.states, count),
            &mut self.values,
        );
        self.largest()
    }

    /// The remainder of a prepared transition's means over `last`, in the sds of `next`.
    pub(super) fn of_transition(
        &mut self,
        model: &dyn Differentiable,
        evaluator: &mut Evaluator,
        row: &Row<'_>,
        [last, next]: [&Expansion; 2],
    ) -> f64 {
        let (count, mut largest) = (self.place(last), 0.0_f64);
        let scale = if model.layout().is_diffusion() {
            row.dt()
        } else {
            1.0
        };
        for (id, entry) in model.layout().entries_with_ids(Stage::Transition) {
            let means = &entry.dependence()[..entry.targets().len()];
            if super::sources::is_skewed(entry) || !means.contains(&Dependence::General) {
                continue;
            }
            let arguments = evaluator.arguments(model, id, row, States::new(&self.states, count));
            for (place, &state) in entry.targets().iter().enumerate() {
                self.values.clear();
                (self.values).extend((0..count).map(|at| arguments.get(place).at(at)));
                // With no remainder and no sd this is NaN, which `max` passes over.
                largest = largest.max(scale * self.largest() / next.variance(state).sqrt());
            }
        }
        largest
    }

    /// Lays the nodes along each column of the belief's factor, and returns their number. A further line
    /// runs between the columns, as a product of states may vanish on all of them.
    fn place(&mut self, belief: &Expansion) -> usize {
        let n = belief.centre.len();
        self.states.clear();
        for (centre, loadings) in belief.centre.iter().zip(belief.factor.chunks_exact(n)) {
            let between = loadings.iter().sum::<f64>() / (n as f64).sqrt();
            for step in loadings.iter().chain((n > 1).then_some(&between)) {
                (self.states).extend(self.nodes.iter().map(|node| centre + step * node));
            }
        }
        self.states.len() / n
    }

    /// The largest remainder of `values` along a line. One on which they are undefined counts for nothing.
    fn largest(&self) -> f64 {
        let along = |values: &[f64]| {
            let size = values.iter().fold(0.0, |size, value| value.abs().max(size));
            let squares = self
                .weights
                .chunks_exact(values.len())
                .map(|weights| dot(weights, values).powi(2));
            squares.sum::<f64>().sqrt() - ROUNDING * size
        };
        let lines = self.values.chunks_exact(self.nodes.len());
        lines.map(along).fold(0.0, f64::max)
    }
}
