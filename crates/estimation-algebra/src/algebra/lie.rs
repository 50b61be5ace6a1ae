//! Lie algebras of finite dimension, and their structure.

use std::fmt;
use std::sync::Arc;

use holonomic::{MAX_VARIABLES, Operator, Polynomial, Rational};
use state_space::{ErrorKind, Result};

use super::{Closure, Span, Work, over_budget};

/// The nonzero coordinates of an element, each with its place in the basis.
type SparseVector = Vec<(usize, Rational)>;

/// The work allowed for one algebra.
const OPERATIONS: u64 = 3_000_000;

type NormalForm = Arc<dyn Fn(Operator) -> Operator + Send + Sync>;

/// The vector field with these components, as the operator Σ aᵢ ∂ᵢ.
///
/// The [bracket](Operator::bracket) of two such operators is the Lie bracket of the fields,
/// [a, b] = (∂b/∂x) a − (∂a/∂x) b. Fails with more than [`MAX_VARIABLES`] components.
pub fn vector_field(components: &[Polynomial]) -> Result<Operator> {
    if components.len() > MAX_VARIABLES {
        return Err(ErrorKind::TooLarge {
            quantity: "the number of components",
            needed: components.len(),
            limit: MAX_VARIABLES,
        }
        .into());
    }
    let terms = components.iter().cloned().enumerate();
    Ok(terms
        .map(|(at, component)| Operator::from(component) * Operator::derivation(at))
        .sum())
}

/// A Lie algebra of finite dimension, whose elements are differential operators or their classes.
#[derive(Clone)]
pub struct LieAlgebra {
    generators: Vec<Operator>,
    normal_form: NormalForm,
    span: Span,
    basis: Vec<Operator>,
    growth: Vec<usize>,
    /// For each i, and each j below it, the coordinates of [eᵢ, eⱼ] that are not 0.
    table: Vec<Vec<Vec<(usize, Rational)>>>,
    centre: Vec<Operator>,
    derived: Vec<usize>,
    lower_central: Vec<usize>,
}

impl LieAlgebra {
    /// The smallest Lie algebra that holds `generators`. An infinite one fails with
    /// [`ErrorKind::OverBudget`] within a second or so, and so may one of some hundred dimensions.
    pub fn generated_by(generators: &[Operator]) -> Result<Self> {
        Self::generated_modulo(generators, |element| element)
    }

    /// The algebra of `generators` modulo an ideal, which may be infinite.
    ///
    /// `normal_form` must be a linear projection whose kernel is that ideal, such as dropping every
    /// term that holds a high power of a central variable.
    pub fn generated_modulo(
        generators: &[Operator],
        normal_form: impl Fn(Operator) -> Operator + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::build(
            generators,
            Arc::new(normal_form),
            &mut Work::new(OPERATIONS),
        )
        .ok_or_else(|| over_budget("the closure under brackets", OPERATIONS))
    }

    /// This algebra modulo the smallest ideal that holds `elements`, which must belong to it.
    pub fn quotient(&self, elements: &[Operator]) -> Result<Self> {
        if !(elements.iter()).all(|element| self.coordinates(element).is_some()) {
            let rule = "an ideal's generators must belong to the algebra";
            return Err(ErrorKind::Malformed { rule }.into());
        }
        let work = &mut Work::new(OPERATIONS);
        let ideal = Closure::new(&self.generators, elements, &*self.normal_form, work)
            .and_then(|closure| closure.complete(work))
            .ok_or_else(|| over_budget("the closure of an ideal", OPERATIONS))?;
        let (ideal, earlier) = (ideal.span, self.normal_form.clone());
        Self::generated_modulo(&self.generators, move |element| {
            let reduction = ideal.reduce(&earlier(element), &mut Work::new(u64::MAX));
            reduction.map(|it| it.rest()).unwrap_or_default()
        })
    }

    /// The number of basis elements.
    pub fn dimension(&self) -> usize {
        self.basis.len()
    }

    /// The basis in reduced echelon form, highest degree first.
    pub fn basis(&self) -> &[Operator] {
        &self.basis
    }

    /// For each d from 0, the dimension that brackets of up to d + 1 generators span, while it rises.
    pub fn growth(&self) -> &[usize] {
        &self.growth
    }

    /// An element's coefficients in the basis, or `None` if it does not belong to the algebra.
    pub fn coordinates(&self, element: &Operator) -> Option<Vec<Rational>> {
        let element = (self.normal_form)(element.clone());
        let reduction = self.span.reduce(&element, &mut Work::new(u64::MAX))?;
        (reduction.is_in_span()).then(|| self.dense(&reduction.combination))
    }

    /// The cₖ in [eᵢ, eⱼ] = Σ cₖ eₖ, or `None` unless `i` and `j` are below the dimension.
    pub fn structure_constants(&self, i: usize, j: usize) -> Option<Vec<Rational>> {
        let stored = self.table.get(i.max(j))?.get(i.min(j));
        let constants = self.dense(stored.map_or(&[], Vec::as_slice)).into_iter();
        Some(constants.map(|c| if i < j { -c } else { c }).collect())
    }

    /// A basis of the elements that commute with every other.
    pub fn centre(&self) -> &[Operator] {
        &self.centre
    }

    /// The dimensions of L, [L, L], [[L, L], [L, L]] and so on, while they fall.
    pub fn derived_series(&self) -> &[usize] {
        &self.derived
    }

    /// The dimensions of L, [L, L], [L, [L, L]] and so on, while they fall.
    pub fn lower_central_series(&self) -> &[usize] {
        &self.lower_central
    }

    /// Whether the derived series reaches 0.
    pub fn is_solvable(&self) -> bool {
        self.derived.last() == Some(&0)
    }

    /// Whether the lower central series reaches 0.
    pub fn is_nilpotent(&self) -> bool {
        self.lower_central.last() == Some(&0)
    }

    fn build(generators: &[Operator], normal_form: NormalForm, work: &mut Work) -> Option<Self> {
        let closure = Closure::new(generators, generators, &*normal_form, work)?.complete(work)?;
        let (span, growth) = (closure.span.into_canonical(work)?, closure.growth);
        let mut algebra = Self {
            generators: generators.to_vec(),
            normal_form,
            basis: span.rows(),
            span,
            growth,
            table: Vec::new(),
            centre: Vec::new(),
            derived: Vec::new(),
            lower_central: Vec::new(),
        };
        algebra.table = algebra.tabulate(work)?;
        algebra.centre = algebra.find_centre(work)?;
        algebra.derived = algebra.series(None, work)?;
        // Each term is an ideal, so brackets with the generators span those with the whole algebra.
        algebra.lower_central = algebra.series(Some(generators), work)?;
        Some(algebra)
    }

    fn bracket(&self, left: &Operator, right: &Operator, work: &mut Work) -> Option<Operator> {
        work.bracket(left, right).map(&*self.normal_form)
    }

    fn dense(&self, sparse: &[(usize, Rational)]) -> Vec<Rational> {
        let mut dense = vec![Rational::ZERO; self.dimension()];
        for (at, value) in sparse {
            dense[*at] = value.clone();
        }
        dense
    }

    fn tabulate(&self, work: &mut Work) -> Option<Vec<Vec<SparseVector>>> {
        let mut table = vec![Vec::new(); self.dimension()];
        for (i, left) in self.basis.iter().enumerate() {
            for right in &self.basis[..i] {
                let bracket = self.bracket(left, right, work)?;
                table[i].push(self.span.reduce(&bracket, work)?.combination);
            }
        }
        Some(table)
    }

    /// Narrows the algebra to the kernel of the bracket with each generator in turn.
    fn find_centre(&self, work: &mut Work) -> Option<Vec<Operator>> {
        let mut kernel = self.basis.clone();
        for generator in &self.generators {
            let (mut images, mut sources) = (Span::default(), Vec::<Operator>::new());
            for mut element in std::mem::take(&mut kernel) {
                let image = self.bracket(generator, &element, work)?;
                let mut reduction = images.reduce(&image, work)?;
                for (row, value) in &reduction.combination {
                    element = element - sources[*row].scale(value);
                }
                match images.push(&mut reduction) {
                    Some(factor) => sources.push(element.scale(&factor)),
                    None => kernel.push(element),
                }
            }
        }
        Some(Span::of(&kernel, work)?.into_canonical(work)?.rows())
    }

    /// Each term is the bracket of the one before with `partners`, or else with itself.
    fn series(&self, partners: Option<&[Operator]>, work: &mut Work) -> Option<Vec<usize>> {
        let (mut term, mut dimensions) = (self.basis.clone(), vec![self.dimension()]);
        loop {
            let mut next = Span::default();
            for (at, left) in term.iter().enumerate() {
                for right in partners.unwrap_or(&term[..at]) {
                    next.include(&self.bracket(left, right, work)?, work)?;
                }
            }
            if next.dimension() >= term.len() {
                return Some(dimensions);
            }
            dimensions.push(next.dimension());
            term = next.into_canonical(work)?.rows();
        }
    }
}

impl fmt::Debug for LieAlgebra {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("LieAlgebra");
        fields.field("basis", &self.basis).finish_non_exhaustive()
    }
}
