//! Looks for weights under which the heaviest terms of two elements bracket without end.

use holonomic::{Monomial, Operator};

use crate::certificate::{Criterion, brackets_never_vanish, heaviest_term};

/// The weightings tried for each state.
const TRIALS: usize = 32;
/// What a state and its derivation weigh together, about.
const PAIR: i64 = 1000;

struct Trial {
    /// The state whose pair is the lightest.
    state: usize,
    weights: Vec<[i64; 2]>,
    /// The step and the heaviest term of each element so far that has just one.
    terms: Vec<(usize, Monomial)>,
}

/// A fixed set of weightings, spread evenly, with what each has seen.
pub(super) struct Weightings(Vec<Trial>);

impl Weightings {
    pub(crate) fn new(states: usize) -> Self {
        // Multiples of unrelated irrationals fill the cube evenly.
        let spread = |trial: usize, at: usize| (trial as f64 * (2.0 + at as f64).cbrt()).fract();
        let trial = |trial: usize| {
            let state = trial % states;
            let weigh = |at: usize| {
                let variable = ((2.0 * spread(trial + 1, at) - 0.5) * PAIR as f64) as i64;
                let excess = if at == state { 0 } else { 1 + at as i64 };
                [variable, PAIR + excess - variable]
            };
            Trial {
                state,
                weights: (0..states).map(weigh).collect(),
                terms: Vec::new(),
            }
        };
        Self((0..TRIALS * states).map(trial).collect())
    }

    /// About how many operations on terms [`offer`](Self::offer) takes.
    pub(crate) fn cost(&self, element: &Operator) -> u64 {
        (self.0.len() * element.terms().len() / 8) as u64
    }

    /// Tries a new element, the result of `step`, against every earlier one.
    pub(crate) fn offer(&mut self, step: usize, element: &Operator) -> Option<Criterion> {
        let monomials: Vec<_> = element.terms().map(|(monomial, _)| monomial).collect();
        self.0.iter_mut().find_map(|trial| {
            let new = (step, heaviest_term(&monomials, &trial.weights)?);
            let found = (trial.terms.iter())
                .flat_map(|&old| [(old, new), (new, old)])
                .find(|(p, q)| brackets_never_vanish(&p.1, &q.1, trial.state));
            let criterion = found.map(|(p, q)| Criterion::HeaviestTerms {
                operator: p.0,
                operand: q.0,
                weights: trial.weights.clone(),
            });
            trial.terms.push(new);
            criterion
        })
    }
}
