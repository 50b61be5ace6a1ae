//! The models that the builder makes.

use std::fmt;

use numerics::Taylor;

use super::function::{Piece, Source};
use crate::{
    Arguments, Context, Dependence, Differentiable, EntryId, Layout, Model, Row, States, Values,
};

/// A model made by [`ModelBuilder::build`](crate::ModelBuilder::build).
#[derive(Clone)]
pub struct ClosureModel<'a> {
    pub(super) layout: Layout,
    /// By stage, then by entry.
    pub(super) pieces: [Vec<Vec<Piece<'a>>>; 3],
}

/// A model made by [`ModelBuilder::build_differentiable`](crate::ModelBuilder::build_differentiable).
#[derive(Clone, Debug)]
pub struct DifferentiableModel<'a>(pub(super) ClosureModel<'a>);

impl<'a> ClosureModel<'a> {
    pub(super) fn pieces(&self, entry: EntryId) -> &[Piece<'a>] {
        &self.pieces[entry.stage as usize][entry.index]
    }
}

/// What turns a path's drift and diffusion into the mean and sd of its increment.
fn increment_factors(row: &Row<'_>) -> [f64; 2] {
    [row.dt(), row.dt().sqrt()]
}

impl fmt::Debug for ClosureModel<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("ClosureModel")
            .field("layout", &self.layout)
            .finish_non_exhaustive()
    }
}

impl Model for ClosureModel<'_> {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn arguments(
        &self,
        id: EntryId,
        context: Context<'_>,
        states: States<'_>,
        out: &mut Arguments,
    ) {
        let entry = self.layout.entry(id);
        out.begin(entry.dependence().len(), states.len());
        let mut first = 0;
        for piece in self.pieces(id) {
            match &piece.source {
                Source::Number(value) => out.set_uniform(first, *value),
                Source::Closure(batch, _) => batch(context.row, states, out, first),
            }
            first += piece.count;
        }
        if entry.is_increment() {
            for (k, factor) in increment_factors(context.row).into_iter().enumerate() {
                if let Values::Uniform(value) = out.get(k) {
                    out.set_uniform(k, value * factor);
                } else {
                    let column = &mut out.columns_mut(k + 1)[k * states.len()..];
                    column.iter_mut().for_each(|value| *value *= factor);
                }
            }
        }
    }

    fn switches(&self, id: EntryId, context: Context<'_>, states: States<'_>, out: &mut Arguments) {
        out.begin(self.layout.entry(id).switch_count(), states.len());
        let mut first = 0;
        for (count, batch) in self.pieces(id).iter().flat_map(|piece| &piece.switches) {
            batch(context.row, states, out, first);
            first += count;
        }
    }

    fn signals(&self, id: EntryId, context: Context<'_>, out: &mut Vec<f64>) {
        out.clear();
        for piece in self
            .pieces(id)
            .iter()
            .filter(|piece| piece.dependence != Dependence::Constant)
        {
            match &piece.signals {
                Some((_, append)) => append(context.row, out),
                None => return self.layout.write_states_as_signals(id, out),
            }
        }
    }
}

impl Model for DifferentiableModel<'_> {
    fn layout(&self) -> &Layout {
        &self.0.layout
    }

    fn arguments(
        &self,
        id: EntryId,
        context: Context<'_>,
        states: States<'_>,
        out: &mut Arguments,
    ) {
        self.0.arguments(id, context, states, out);
    }

    fn switches(&self, id: EntryId, context: Context<'_>, states: States<'_>, out: &mut Arguments) {
        self.0.switches(id, context, states, out);
    }

    fn signals(&self, id: EntryId, context: Context<'_>, out: &mut Vec<f64>) {
        self.0.signals(id, context, out);
    }
}

impl Differentiable for DifferentiableModel<'_> {
    fn expand<'s>(
        &self,
        id: EntryId,
        context: Context<'_>,
        state: &[Taylor<'s>],
        out: &mut [Taylor<'s>],
    ) {
        let mut first = 0;
        for piece in self.0.pieces(id) {
            match &piece.source {
                Source::Number(value) => out[first] = Taylor::constant(*value),
                Source::Closure(_, Some(expand)) => expand(context.row, state, &mut out[first..]),
                Source::Closure(_, None) => unreachable!("the builder refuses plain closures"),
            }
            first += piece.count;
        }
        if self.0.layout.entry(id).is_increment() {
            for (series, factor) in out.iter_mut().zip(increment_factors(context.row)) {
                *series *= factor;
            }
        }
    }
}
