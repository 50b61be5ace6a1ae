//! Buchberger's algorithm, with the sugar strategy and the chain criterion. The criterion of coprime
//! leading monomials is false in the Weyl algebra, and is not used.
//!
//! Polynomial coefficients swell with each step of a division. Over them the smallest task of the
//! lowest degree goes first, and tails are reduced only at the end.

use super::element::{Coefficient, Element, Order, Position};
use crate::{Budget, Result};

/// How many steps of a division over the integers may pass before the content is removed.
const CONTENT_PERIOD: usize = 16;

/// One named computation under a budget.
#[derive(Clone, Copy)]
pub(crate) struct Buchberger<'a> {
    pub order: Order,
    pub step: &'static str,
    pub budget: &'a Budget,
}

struct Member<C> {
    element: Element<C>,
    bytes: usize,
    /// The degree that the element would have, had the input been homogeneous.
    sugar: u32,
    /// Whether no later leading monomial divides this one's.
    minimal: bool,
}

enum Source<C> {
    Generator(Element<C>),
    Pair(usize, usize),
}

struct Task<C> {
    /// The size of the elements that it starts from.
    bytes: usize,
    sugar: u32,
    position: Position,
    source: Source<C>,
}

impl<C: Coefficient> Task<C> {
    /// The task for which this is least goes first.
    fn priority(&self) -> (u32, usize, Position) {
        match C::SWELLS {
            true => (self.position.monomial.degree(), self.bytes, self.position),
            false => (self.sugar, 0, self.position),
        }
    }
}

impl<'a> Buchberger<'a> {
    pub(crate) fn new(step: &'static str, budget: &'a Budget) -> Self {
        Self {
            order: Order::Degree,
            step,
            budget,
        }
    }

    /// The reduced basis of the module that `generators` span, smallest leading term first.
    pub(crate) fn basis<C: Coefficient>(
        &self,
        generators: Vec<Element<C>>,
    ) -> Result<Vec<Element<C>>> {
        let mut tasks: Vec<_> = (generators
            .into_iter()
            .filter(|element| !element.0.is_empty()))
        .map(|element| Task {
            bytes: element.bytes(),
            sugar: element.degree(),
            position: element.leading(),
            source: Source::Generator(element),
        })
        .collect();
        let (mut members, mut bytes): (Vec<Member<C>>, _) = (Vec::new(), 0);
        while let Some(next) = (0..tasks.len()).min_by_key(|&at| tasks[at].priority()) {
            let Task {
                sugar,
                position,
                source,
                ..
            } = tasks.swap_remove(next);
            let element = match source {
                Source::Generator(element) => element,
                Source::Pair(first, second) => {
                    let mut difference = self.raise(&members[first].element, &position);
                    difference.cancel(0, &self.raise(&members[second].element, &position));
                    difference
                }
            };
            let divisors: Vec<_> = members
                .iter()
                .filter(|member| member.minimal)
                .map(|member| &member.element)
                .collect();
            let element = self.reduce(
                element,
                &divisors,
                bytes + tasks.len() * size_of::<Task<C>>(),
                !C::SWELLS,
            )?;
            if !element.0.is_empty() {
                bytes += element.bytes();
                let sugar = sugar.max(element.degree());
                self.insert(
                    Member {
                        bytes: element.bytes(),
                        element,
                        sugar,
                        minimal: true,
                    },
                    &mut members,
                    &mut tasks,
                );
            }
        }
        let mut minimal: Vec<_> = members
            .into_iter()
            .filter(|member| member.minimal)
            .map(|member| member.element)
            .collect();
        minimal.sort_by_key(Element::leading);
        let mut reduced: Vec<Element<C>> = Vec::new();
        for element in minimal {
            reduced.push(self.divide(element, &reduced.iter().collect::<Vec<_>>(), bytes)?);
        }
        Ok(reduced)
    }

    /// A multiple of the remainder of `element`. `held` is the memory already in use.
    pub(crate) fn divide<C: Coefficient>(
        &self,
        element: Element<C>,
        divisors: &[&Element<C>],
        held: usize,
    ) -> Result<Element<C>> {
        self.reduce(element, divisors, held, true)
    }

    /// Divides until no term can be cancelled, or without `with_tail`, until the leading one cannot.
    fn reduce<C: Coefficient>(
        &self,
        mut element: Element<C>,
        divisors: &[&Element<C>],
        held: usize,
        with_tail: bool,
    ) -> Result<Element<C>> {
        self.budget.check(self.step, held)?;
        let (mut at, mut steps) = (0, 0);
        while let Some(&(position, _)) = element.0.get(at).filter(|_| with_tail || at == 0) {
            let candidates = divisors
                .iter()
                .filter(|divisor| divisor.leading().divides(&position));
            // The dividend is multiplied by the divisor's leading coefficient.
            let swell = |divisor: &Element<C>| if C::SWELLS { divisor.0[0].1.bytes() } else { 0 };
            let Some(divisor) = candidates.min_by_key(|divisor| (swell(divisor), divisor.0.len()))
            else {
                at += 1;
                continue;
            };
            element.cancel(at, &self.raise(divisor, &position));
            steps += 1;
            if C::SWELLS || steps % CONTENT_PERIOD == 0 {
                self.budget.check(self.step, held + element.bytes())?;
                C::remove_content(&mut element.0);
            }
        }
        C::remove_content(&mut element.0);
        Ok(element)
    }

    /// The left multiple of `element` that leads at `position`.
    fn raise<C: Coefficient>(&self, element: &Element<C>, position: &Position) -> Element<C> {
        element.shifted(
            &position.monomial.over(&element.leading().monomial),
            self.order,
        )
    }

    /// Adds a member and its pairs, leaving out those that a chain makes needless (Gebauer and Möller).
    fn insert<C: Coefficient>(
        &self,
        new: Member<C>,
        members: &mut Vec<Member<C>>,
        tasks: &mut Vec<Task<C>>,
    ) {
        let leading = new.element.leading();
        let joint = |member: &Member<C>| {
            member
                .element
                .leading()
                .monomial
                .combine(&leading.monomial, u32::max)
        };
        tasks.retain(|task| match task.source {
            Source::Generator(_) => true,
            Source::Pair(first, second) => {
                !leading.divides(&task.position)
                    || [first, second]
                        .iter()
                        .any(|&at| joint(&members[at]) == task.position.monomial)
            }
        });
        let mut pairs: Vec<Task<C>> = (members.iter().enumerate())
            .filter(|(_, member)| {
                member.minimal && member.element.leading().component == leading.component
            })
            .map(|(at, member)| {
                let common = joint(member);
                let sugar = |own: &Member<C>| {
                    own.sugar + common.degree() - own.element.leading().monomial.degree()
                };
                let position = self.order.position(leading.component, common);
                Task {
                    bytes: member.bytes + new.bytes,
                    sugar: sugar(member).max(sugar(&new)),
                    position,
                    source: Source::Pair(at, members.len()),
                }
            })
            .collect();
        pairs.sort_by_key(|pair| (pair.position, pair.sugar));
        let first_new = tasks.len();
        for pair in pairs {
            if !tasks[first_new..]
                .iter()
                .any(|kept| kept.position.divides(&pair.position))
            {
                tasks.push(pair);
            }
        }
        for member in members.iter_mut() {
            member.minimal &= !leading.divides(&member.element.leading());
        }
        members.push(new);
    }
}
