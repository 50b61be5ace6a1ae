//! The brackets of ever more generators.

use holonomic::Operator;

use super::{Span, Work};

/// Picks the one operator that stands for all those that differ from it by an ideal.
pub(crate) type NormalForm<'a> = &'a (dyn Fn(Operator) -> Operator + Send + Sync);

/// The spaces V₀ = span(seeds) and V_{d+1} = V_d + [generators, V_d].
pub(crate) struct Closure<'a> {
    generators: &'a [Operator],
    normal_form: NormalForm<'a>,
    pub span: Span,
    /// The dimension of each space that is complete.
    pub growth: Vec<usize>,
    /// What the last depth added. Brackets as they came are far shorter than reduced ones.
    newest: Vec<Operator>,
}

impl<'a> Closure<'a> {
    pub(crate) fn new(
        generators: &'a [Operator],
        seeds: &[Operator],
        normal_form: NormalForm<'a>,
        work: &mut Work,
    ) -> Option<Self> {
        let mut closure = Self {
            generators,
            normal_form,
            span: Span::default(),
            growth: Vec::new(),
            newest: Vec::new(),
        };
        for seed in seeds {
            closure.include(seed.clone(), work)?;
        }
        closure.growth.push(closure.span.dimension());
        Some(closure)
    }

    /// Goes on to `depth`, or until a depth adds nothing. It cannot go on after running out of work.
    pub(crate) fn deepen_to(&mut self, depth: usize, work: &mut Work) -> Option<()> {
        while self.growth.len() <= depth && !self.newest.is_empty() {
            for element in std::mem::take(&mut self.newest) {
                for generator in self.generators {
                    self.include(work.bracket(generator, &element)?, work)?;
                }
            }
            if !self.newest.is_empty() {
                self.growth.push(self.span.dimension());
            }
        }
        Some(())
    }

    pub(crate) fn complete(mut self, work: &mut Work) -> Option<Self> {
        self.deepen_to(usize::MAX, work).map(|()| self)
    }

    fn include(&mut self, element: Operator, work: &mut Work) -> Option<()> {
        let element = (self.normal_form)(element).primitive().1;
        if self.span.include(&element, work)? {
            self.newest.push(element);
        }
        Some(())
    }
}
