//! A space of operators, held as a basis in echelon form.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use holonomic::{Monomial, Operator, Rational};

use super::Work;

type Terms = Vec<(Monomial, Rational)>;

/// Rows with distinct leading monomials, each with the leading coefficient 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Span {
    rows: Vec<Terms>,
    pivots: BTreeMap<Monomial, usize>,
}

/// An operator, as a combination of a span's rows plus a rest in which no row's leading monomial occurs.
pub(crate) struct Reduction {
    pub combination: Vec<(usize, Rational)>,
    rest: Terms,
}

/// How far to reduce. The head is enough to tell whether an operator is new, and keeps numbers shorter.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Head,
    Whole,
}

impl Reduction {
    pub(crate) fn is_in_span(&self) -> bool {
        self.rest.is_empty()
    }

    pub(crate) fn rest(self) -> Operator {
        Operator::from_terms(self.rest)
    }
}

impl Span {
    pub(crate) fn of<'a>(
        operators: impl IntoIterator<Item = &'a Operator>,
        work: &mut Work,
    ) -> Option<Self> {
        let mut span = Self::default();
        for operator in operators {
            span.include(operator, work)?;
        }
        Some(span)
    }

    pub(crate) fn dimension(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn row(&self, row: usize) -> Operator {
        Operator::from_terms(self.rows[row].iter().cloned())
    }

    pub(crate) fn rows(&self) -> Vec<Operator> {
        (0..self.rows.len()).map(|row| self.row(row)).collect()
    }

    pub(crate) fn reduce(&self, operator: &Operator, work: &mut Work) -> Option<Reduction> {
        self.reduce_terms(operator.terms().collect(), Extent::Whole, work)
    }

    /// Widens the span to hold `operator`, and says whether it had to.
    pub(crate) fn include(&mut self, operator: &Operator, work: &mut Work) -> Option<bool> {
        let mut reduction = self.reduce_terms(operator.terms().collect(), Extent::Head, work)?;
        Some(self.push(&mut reduction).is_some())
    }

    /// Takes a rest that is not 0 for a new row, and returns the factor that made it lead with 1.
    pub(crate) fn push(&mut self, reduction: &mut Reduction) -> Option<Rational> {
        let mut terms = std::mem::take(&mut reduction.rest);
        let (pivot, leading) = terms.first()?.clone();
        let factor = Rational::ONE / leading;
        terms.iter_mut().for_each(|(_, value)| *value *= &factor);
        self.pivots.insert(pivot, self.rows.len());
        self.rows.push(terms);
        Some(factor)
    }

    /// Clears a row of the leading monomials of later rows, and returns the combination taken from it.
    pub(crate) fn tidy(&mut self, row: usize, work: &mut Work) -> Option<Vec<(usize, Rational)>> {
        let tail = &self.rows[row][1..];
        work.spend(tail.len() as u64 / 4)?;
        if !(tail.iter()).any(|(monomial, _)| self.pivots.contains_key(monomial)) {
            return Some(Vec::new());
        }
        let reduction = self.reduce_terms(tail.iter().cloned().collect(), Extent::Whole, work)?;
        self.rows[row].splice(1.., reduction.rest);
        Some(reduction.combination)
    }

    /// The one basis of this space in which no row holds another's leading monomial, largest first.
    pub(crate) fn into_canonical(mut self, work: &mut Work) -> Option<Self> {
        for row in self.pivots.values().copied().collect::<Vec<_>>() {
            self.tidy(row, work)?;
        }
        self.rows.sort_by(|a, b| b[0].0.cmp(&a[0].0));
        self.pivots = self.rows.iter().map(|row| row[0].0).zip(0..).collect();
        Some(self)
    }

    fn reduce_terms(
        &self,
        mut pending: BTreeMap<Monomial, Rational>,
        extent: Extent,
        work: &mut Work,
    ) -> Option<Reduction> {
        let (mut combination, mut rest) = (Vec::new(), Vec::new());
        while let Some((monomial, value)) = pending.pop_last() {
            work.spend_on(&value)?;
            let is_wanted = extent == Extent::Whole || rest.is_empty();
            let Some(&row) = is_wanted.then(|| self.pivots.get(&monomial)).flatten() else {
                rest.push((monomial, value));
                continue;
            };
            for (monomial, own) in &self.rows[row][1..] {
                let change = own * &value;
                work.spend_on(&change)?;
                match pending.entry(*monomial) {
                    Entry::Vacant(place) => drop(place.insert(-change)),
                    Entry::Occupied(place) if *place.get() == change => drop(place.remove()),
                    Entry::Occupied(mut place) => *place.get_mut() -= change,
                }
            }
            combination.push((row, value));
        }
        Some(Reduction { combination, rest })
    }
}
