//! Looks for a relation among B, [A, B], [A, [A, B]], … whose coefficients are not constant.

use std::collections::BTreeMap;

use holonomic::{Monomial, Operator, Polynomial, RationalFunction};

use super::{EstimationAlgebra, Span, Work};
use crate::certificate::{Certificate, Criterion, Derivation, Source};

/// Elimination over rational functions is not metered, so the operators are kept small.
const MAX_TERMS: usize = 200;
const MAX_CHAIN: usize = 9;

/// An operator's coefficients, as functions of the derivations that commute with the algebra.
type Vector = BTreeMap<Monomial, RationalFunction>;

pub(super) fn find(algebra: &EstimationAlgebra, work: &mut Work) -> Option<Certificate> {
    let absent = algebra.absent_states();
    let sensors = (1..algebra.generators.len()).filter(|_| !absent.is_empty());
    sensors
        .into_iter()
        .find_map(|sensor| from_sensor(algebra, &absent, sensor, work))
}

fn from_sensor(
    algebra: &EstimationAlgebra,
    absent: &[usize],
    sensor: usize,
    work: &mut Work,
) -> Option<Certificate> {
    let (drift, mut link) = (&algebra.generators[0], algebra.generators[sensor].clone());
    let mut derivation = Derivation::default();
    let operator = derivation.push_plain(Source::Generator(0), drift.clone());
    let mut chain = vec![derivation.push_plain(Source::Generator(sensor), link.clone())];
    let (mut span, mut elimination) = (Span::default(), Elimination::default());
    // While all is well each link is affine in the states that occur and their derivations.
    let longest = MAX_CHAIN.min(2 * (algebra.states() - absent.len()) + 2);
    while link.terms().len() <= MAX_TERMS && span.include(&link, work)? {
        if let Some(relation) = elimination.include(vector(&link, absent)) {
            let text = |u: &Polynomial| {
                as_derivations(u, absent)
                    .display(&algebra.variables)
                    .to_string()
            };
            let criterion = Criterion::Relation {
                operator,
                coefficients: relation.iter().map(text).collect(),
                chain,
            };
            return Some(derivation.conclude(algebra, criterion));
        }
        if chain.len() == longest {
            break;
        }
        link = work.bracket(drift, &link)?;
        let source = Source::Bracket(operator, chain[chain.len() - 1]);
        chain.push(derivation.push_plain(source, link.clone()));
    }
    None
}

/// The derivation in an absent state is held as that state's variable, which is otherwise unused.
fn vector(operator: &Operator, absent: &[usize]) -> Vector {
    let mut vector = Vector::new();
    for (mut monomial, value) in operator.terms() {
        let mut central = Monomial::ONE;
        for &state in absent {
            central = central.with_power(state, monomial.order(state));
            monomial = monomial.with_order(state, 0);
        }
        let total = vector.entry(monomial).or_default();
        *total = &*total + RationalFunction::from(Polynomial::term(central, value));
    }
    vector
}

fn as_derivations(polynomial: &Polynomial, absent: &[usize]) -> Operator {
    Operator::from_terms(polynomial.terms().map(|(monomial, value)| {
        let orders = absent.iter().fold(Monomial::ONE, |orders, &state| {
            orders.with_order(state, monomial.power(state))
        });
        (orders, value)
    }))
}

/// Rows in echelon form, each with the combination of the included vectors that gave it.
#[derive(Default)]
struct Elimination(Vec<(Vector, Vec<RationalFunction>)>);

impl Elimination {
    /// The coefficients of a relation among the vectors so far, if this one makes them dependent.
    fn include(&mut self, mut vector: Vector) -> Option<Vec<Polynomial>> {
        let mut combination = vec![RationalFunction::zero(); self.0.len()];
        combination.push(RationalFunction::one());
        for (row, origin) in &self.0 {
            let (pivot, leading) = row.last_key_value()?;
            let Some(share) = vector.get(pivot).map(|own| own / leading) else {
                continue;
            };
            for (monomial, value) in row {
                let total = vector.entry(*monomial).or_default();
                *total = &*total - &share * value;
            }
            vector.retain(|_, value| !value.is_zero());
            for (total, value) in combination.iter_mut().zip(origin) {
                *total = &*total - &share * value;
            }
        }
        if vector.is_empty() {
            return Some(RationalFunction::common_denominator(&combination).1);
        }
        self.0.push((vector, combination));
        None
    }
}
