//! Looks for weights under which B, [A, B], [A, [A, B]], … grow ever heavier.

use super::{EstimationAlgebra, Work};
use crate::certificate::{
    Certificate, Criterion, Derivation, Source, heaviest_part, linear_brackets_never_vanish,
};

/// The largest weight of a state, of either sign.
const MAX_WEIGHT: i32 = 12;

pub(super) fn find(algebra: &EstimationAlgebra, work: &mut Work) -> Option<Certificate> {
    let (states, generators) = (algebra.states(), &algebra.generators);
    for weights in weightings(states) {
        work.spend(1 + generators[0].terms().len() as u64)?;
        let (weight, p) = heaviest_part(&generators[0], &weights)?;
        if weight <= 0 {
            continue;
        }
        for (sensor, generator) in generators.iter().enumerate().skip(1) {
            work.spend(1 + generator.terms().len() as u64)?;
            if let Some((_, q)) = heaviest_part(generator, &weights)
                && linear_brackets_never_vanish([&p, &q], states, work)?
            {
                let mut derivation = Derivation::default();
                let [operator, operand] = [0, sensor].map(|number| {
                    derivation.push_plain(Source::Generator(number), generators[number].clone())
                });
                let criterion = Criterion::HeaviestParts {
                    operator,
                    operand,
                    weights,
                };
                return Some(derivation.conclude(algebra, criterion));
            }
        }
    }
    None
}

/// Whole weights in ever larger cubes, so that the budget is spent on the smallest.
fn weightings(states: usize) -> impl Iterator<Item = Vec<i32>> {
    (1..=MAX_WEIGHT).flat_map(move |reach| {
        let next = move |weights: &Vec<i32>| {
            let at = weights.iter().position(|&weight| weight < reach)?;
            let mut next = weights.clone();
            next[..at].fill(-reach);
            next[at] += 1;
            Some(next)
        };
        let cube = std::iter::successors(Some(vec![-reach; states]), next);
        cube.filter(move |weights| weights.iter().any(|weight| weight.abs() == reach))
    })
}
