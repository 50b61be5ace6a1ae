//! The search for a proof: brackets the simplest untried pair, and tests each new element.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use holonomic::{Operator, Rational};

use super::weights::Weightings;
use super::{EstimationAlgebra, Span, Work};
use crate::certificate::{
    Certificate, Criterion, Derivation, Source, quadratic_count, squares_grow,
};

/// Only so many elements are tried with weights, which costs more for each than for the last.
const WEIGHED: usize = 200;

pub(super) fn find(algebra: &EstimationAlgebra, work: &mut Work) -> Option<Certificate> {
    let mut search = Search {
        algebra,
        span: Span::default(),
        derivation: Derivation::default(),
        steps: Vec::new(),
        untried: BinaryHeap::new(),
        quadratics: Vec::new(),
        higher: None,
        weightings: Weightings::new(algebra.states()),
        infinite: None,
    };
    let criterion = search.run(work).or(search.infinite)?;
    Some(search.derivation.conclude(algebra, criterion))
}

struct Search<'a> {
    algebra: &'a EstimationAlgebra,
    span: Span,
    derivation: Derivation,
    /// The step that gives each row of the span as it now stands.
    steps: Vec<usize>,
    /// Pairs of rows, after the sum of their degrees.
    untried: BinaryHeap<Reverse<(u32, u32, u32)>>,
    /// The steps whose results have degree 2 at most, and one with a higher degree.
    quadratics: Vec<usize>,
    higher: Option<usize>,
    weightings: Weightings,
    /// A proof that the algebra is infinite, kept in case nothing more can be proved.
    infinite: Option<Criterion>,
}

impl Search<'_> {
    fn run(&mut self, work: &mut Work) -> Option<Criterion> {
        for (number, generator) in self.algebra.generators.iter().enumerate() {
            self.include(Source::Generator(number), generator, work)?;
        }
        let may_be_weyl = self.algebra.absent_states().is_empty();
        while let Some(Reverse((_, i, j))) = self.untried.pop() {
            let left = self.tidied(i as usize, work)?;
            let right = self.tidied(j as usize, work)?;
            let [p, q] = [left, right].map(|step| self.derivation.result(step));
            let bracket = work.bracket(p, q)?;
            self.include(Source::Bracket(left, right), &bracket, work)?;
            if let Some(higher) = self.higher
                && self.quadratics.len() == quadratic_count(self.algebra.states())
            {
                let quadratics = self.quadratics.clone();
                return Some(Criterion::AllQuadratics { quadratics, higher });
            }
            if self.infinite.is_some() && !may_be_weyl {
                return None;
            }
        }
        let basis = self.steps.clone();
        Some(Criterion::Closed { basis })
    }

    /// The step for a row, after later rows have been used to shorten it.
    fn tidied(&mut self, row: usize, work: &mut Work) -> Option<usize> {
        let taken = self.span.tidy(row, work)?;
        if !taken.is_empty() {
            let source = Source::Step(self.steps[row]);
            self.steps[row] = self.record(source, taken, Rational::ONE, row);
        }
        Some(self.steps[row])
    }

    fn record(
        &mut self,
        source: Source,
        taken: Vec<(usize, Rational)>,
        factor: Rational,
        row: usize,
    ) -> usize {
        let plus = (taken.into_iter()).map(|(row, value)| (self.steps[row], -value));
        (self.derivation).push(source, plus.collect(), factor, self.span.row(row))
    }

    fn include(&mut self, source: Source, element: &Operator, work: &mut Work) -> Option<()> {
        let mut reduction = self.span.reduce(element, work)?;
        let Some(factor) = self.span.push(&mut reduction) else {
            return Some(());
        };
        let row = self.steps.len();
        let step = self.record(source, reduction.combination, factor, row);
        let element = self.derivation.result(step);
        work.spend(row as u64 / 4)?;
        for (earlier, &other) in (0..).zip(&self.steps) {
            let degrees = element.degree() + self.derivation.result(other).degree();
            self.untried.push(Reverse((degrees, row as u32, earlier)));
        }
        self.steps.push(step);
        match element.degree() {
            0..=2 => self.quadratics.push(step),
            _ => self.higher = self.higher.or(Some(step)),
        }
        if self.infinite.is_none() && squares_grow(self.algebra, element) {
            self.infinite = Some(Criterion::GrowingSquares { function: step });
        }
        if self.infinite.is_none() && row < WEIGHED {
            work.spend(self.weightings.cost(element))?;
            self.infinite = self.weightings.offer(step, element);
        }
        Some(())
    }
}
