//! The steps that a search takes, of which a certificate keeps those that it needs.

use holonomic::{Operator, Rational};

use super::{Certificate, Criterion, Source, Step};
use crate::EstimationAlgebra;

struct Taken {
    source: Source,
    plus: Vec<(usize, Rational)>,
    factor: Rational,
    result: Operator,
}

impl Taken {
    fn premises(&mut self) -> Vec<&mut usize> {
        let mut premises = match &mut self.source {
            Source::Generator(_) => Vec::new(),
            Source::Bracket(left, right) => vec![left, right],
            Source::Step(step) => vec![step],
        };
        premises.extend(self.plus.iter_mut().map(|(step, _)| step));
        premises
    }
}

#[derive(Default)]
pub(crate) struct Derivation(Vec<Taken>);

impl Derivation {
    /// Records that `result` = `factor` · (`source` + `plus`), and returns the step's number.
    pub(crate) fn push(
        &mut self,
        source: Source,
        plus: Vec<(usize, Rational)>,
        factor: Rational,
        result: Operator,
    ) -> usize {
        self.0.push(Taken {
            source,
            plus,
            factor,
            result,
        });
        self.0.len() - 1
    }

    pub(crate) fn push_plain(&mut self, source: Source, result: Operator) -> usize {
        self.push(source, Vec::new(), Rational::ONE, result)
    }

    pub(crate) fn result(&self, step: usize) -> &Operator {
        &self.0[step].result
    }

    /// The certificate that holds the steps on which `criterion` rests.
    pub(crate) fn conclude(
        mut self,
        algebra: &EstimationAlgebra,
        mut criterion: Criterion,
    ) -> Certificate {
        let mut is_needed = vec![false; self.0.len()];
        (criterion.premises().into_iter()).for_each(|step| is_needed[*step] = true);
        for (number, taken) in self.0.iter_mut().enumerate().rev() {
            if is_needed[number] {
                (taken.premises().into_iter()).for_each(|step| is_needed[*step] = true);
            }
        }
        let text = |operator: &Operator| operator.display(algebra.variables()).to_string();
        let (mut numbers, mut steps) = (Vec::new(), Vec::new());
        for (mut taken, is_needed) in self.0.into_iter().zip(is_needed) {
            numbers.push(steps.len());
            if is_needed {
                (taken.premises().into_iter()).for_each(|step| *step = numbers[*step]);
                let plus = taken.plus.iter();
                steps.push(Step {
                    source: taken.source,
                    plus: plus
                        .map(|(step, value)| (*step, value.to_string()))
                        .collect(),
                    factor: taken.factor.to_string(),
                    result: text(&taken.result),
                });
            }
        }
        (criterion.premises().into_iter()).for_each(|step| *step = numbers[*step]);
        Certificate {
            format: Certificate::FORMAT,
            verdict: criterion.verdict(),
            states: algebra.variables().names().to_vec(),
            generators: algebra.generators().iter().map(text).collect(),
            criterion,
            steps,
        }
    }
}
