//! The checker. It replays the steps from the model, with none of the search's linear algebra.

use holonomic::{Monomial, Operator, Rational};

use super::{
    Certificate, Criterion, Rejection, Source, Step, brackets_never_vanish, heaviest_part,
    heaviest_term, linear_brackets_never_vanish, quadratic_count, squares_grow,
};
use crate::algebra::Work;
use crate::{EstimationAlgebra, Verdict};

/// The work allowed, so that a made-up certificate cannot keep the checker busy for ever.
const OPERATIONS: u64 = 50 * EstimationAlgebra::DEFAULT_BUDGET;

impl Certificate {
    /// Replays every step from the generators of `algebra`, tests the criterion, and returns the
    /// verdict that is then proved.
    pub fn check(&self, algebra: &EstimationAlgebra) -> Result<Verdict, Rejection> {
        let mut checker = Checker {
            algebra,
            results: Vec::new(),
            work: Work::new(OPERATIONS),
        };
        let mut generators = self.generators.iter().zip(algebra.generators());
        if self.states != algebra.variables().names()
            || self.generators.len() != algebra.generators().len()
            || !generators.all(|(text, generator)| checker.is_spelled(generator, text))
        {
            return Err(Rejection::OtherModel);
        }
        for (number, step) in self.steps.iter().enumerate() {
            let result = checker.replay(step).map_err(|fault| Rejection::Step {
                step: number,
                fault,
            })?;
            checker.results.push(result);
        }
        let verdict = self.verdict;
        match verdict == self.criterion.verdict() && checker.holds(&self.criterion) == Some(true) {
            true => Ok(verdict),
            false => Err(Rejection::Criterion { verdict }),
        }
    }
}

struct Checker<'a> {
    algebra: &'a EstimationAlgebra,
    results: Vec<Operator>,
    work: Work,
}

impl Checker<'_> {
    fn is_spelled(&self, operator: &Operator, text: &str) -> bool {
        let variables = self.algebra.variables();
        operator.display(variables).to_string() == text
            || variables.parse_operator(text).as_ref() == Ok(operator)
    }

    fn replay(&mut self, step: &Step) -> Result<Operator, &'static str> {
        const TOO_LARGE: &str = "takes the checker past its budget";
        let earlier = |step| (self.results.get(step)).ok_or("uses a step that is not before it");
        let mut total = match step.source {
            Source::Generator(number) => (self.algebra.generators().get(number).cloned())
                .ok_or("uses a generator that the model does not have")?,
            Source::Bracket(left, right) => {
                (self.work.bracket(earlier(left)?, earlier(right)?)).ok_or(TOO_LARGE)?
            }
            Source::Step(step) => earlier(step)?.clone(),
        };
        for (step, coefficient) in &step.plus {
            let term = self.work.product(&number(coefficient)?, earlier(*step)?);
            total = total + term.ok_or(TOO_LARGE)?;
        }
        let result = (self.work.product(&number(&step.factor)?, &total)).ok_or(TOO_LARGE)?;
        match self.is_spelled(&result, &step.result) {
            true => Ok(result),
            false => Err("does not give the result that it states"),
        }
    }

    fn all(&self, steps: &[usize]) -> Option<Vec<Operator>> {
        (steps.iter().map(|&step| self.results.get(step).cloned())).collect()
    }

    fn holds(&mut self, criterion: &Criterion) -> Option<bool> {
        Some(match criterion {
            Criterion::Closed { basis } => self.is_closed(&self.all(basis)?)?,
            Criterion::AllQuadratics { quadratics, higher } => {
                let quadratics = self.all(quadratics)?;
                quadratics.iter().all(|element| element.degree() <= 2)
                    && self.results.get(*higher)?.degree() > 2
                    && self.rank(quadratics)? == quadratic_count(self.algebra.states())
            }
            Criterion::GrowingSquares { function } => {
                squares_grow(self.algebra, self.results.get(*function)?)
            }
            Criterion::HeaviestTerms {
                operator,
                operand,
                weights,
            } => {
                (weights.len() == self.algebra.states()).then_some(())?;
                let heaviest = |step: &usize| {
                    let terms = self.results.get(*step)?.terms();
                    heaviest_term(&terms.map(|term| term.0).collect::<Vec<_>>(), weights)
                };
                let state = lightest_pair(weights)?;
                brackets_never_vanish(&heaviest(operator)?, &heaviest(operand)?, state)
            }
            Criterion::HeaviestParts {
                operator,
                operand,
                weights,
            } => {
                let states = self.algebra.states();
                (weights.len() == states).then_some(())?;
                let (weight, p) = heaviest_part(self.results.get(*operator)?, weights)?;
                let (_, q) = heaviest_part(self.results.get(*operand)?, weights)?;
                weight > 0 && linear_brackets_never_vanish([&p, &q], states, &mut self.work)?
            }
            Criterion::Relation {
                operator,
                chain,
                coefficients,
            } => {
                let operator = self.results.get(*operator)?.clone();
                self.is_relation(&operator, self.all(chain)?, coefficients)?
            }
        })
    }

    fn is_closed(&mut self, basis: &[Operator]) -> Option<bool> {
        let generators = self.algebra.generators();
        let mut all = [basis, generators].concat();
        for generator in generators {
            for element in basis {
                all.push(self.work.bracket(generator, element)?);
            }
        }
        Some(self.rank(basis.to_vec())? == basis.len() && self.rank(all)? == basis.len())
    }

    fn is_relation(
        &mut self,
        operator: &Operator,
        chain: Vec<Operator>,
        coefficients: &[String],
    ) -> Option<bool> {
        for pair in chain.windows(2) {
            (self.work.bracket(operator, &pair[0])? == pair[1]).then_some(())?;
        }
        let absent = self.algebra.absent_states();
        let commutes = |monomial: Monomial| {
            monomial.degree()
                == absent
                    .iter()
                    .map(|&state| monomial.order(state))
                    .sum::<u32>()
        };
        let (mut total, mut is_trivial) = (Operator::zero(), true);
        for (text, link) in coefficients.iter().zip(&chain) {
            let coefficient = self.algebra.variables().parse_operator(text).ok()?;
            (coefficient.terms().all(|term| commutes(term.0))).then_some(())?;
            is_trivial &= coefficient.is_zero();
            total = total + self.work.product(&coefficient, link)?;
        }
        let length = chain.len();
        Some(total.is_zero() && !is_trivial && self.rank(chain)? == length)
    }

    fn rank(&mut self, mut elements: Vec<Operator>) -> Option<usize> {
        let mut rank = 0;
        for at in 0..elements.len() {
            let pivot = elements[at].clone();
            let Some((monomial, leading)) = pivot.terms().next() else {
                continue;
            };
            for other in &mut elements[at + 1..] {
                let share = Operator::constant(other.coefficient(&monomial) / &leading);
                *other = &*other - self.work.product(&share, &pivot)?;
            }
            rank += 1;
        }
        Some(rank)
    }
}

/// Reads `3` or `-1/2`.
fn number(text: &str) -> Result<Operator, &'static str> {
    let (top, bottom) = text.split_once('/').unwrap_or((text, "1"));
    match (top.parse(), bottom.parse()) {
        (Ok(top), Ok(bottom)) if bottom != Default::default() => {
            Ok(Operator::constant(Rational::from_parts(top, bottom)))
        }
        _ => Err("has a coefficient that is not a fraction"),
    }
}

/// The state whose pair of weights has a positive sum below every other's.
fn lightest_pair(weights: &[[i64; 2]]) -> Option<usize> {
    let sums = weights.iter().map(|&[a, b]| i128::from(a) + i128::from(b));
    let (least, state) = sums.clone().zip(0..).min()?;
    (least > 0 && sums.filter(|&sum| sum == least).count() == 1).then_some(state)
}
