//! The caller's side of evaluating a model.

use crate::{Arguments, Context, Enclosure, EntryId, Model, Row, Stage, States};

/// Scratch space for evaluating one model. Each thread keeps its own.
///
/// Call [`prepare`](Self::prepare) for a stage whenever the row changes, then evaluate that stage's
/// entries at as many batches as needed.
#[derive(Clone, Debug, Default)]
pub struct Evaluator {
    pub(crate) constants: [Vec<f64>; 3],
    pub(crate) arguments: Arguments,
    /// Switches and corners together.
    pub(crate) joined: Arguments,
    pub(crate) enclosures: Vec<Enclosure>,
    pub(crate) probes: [Vec<f64>; 3],
}

impl Evaluator {
    /// Computes what `stage` needs from `row`.
    #[inline]
    pub fn prepare<M: Model + ?Sized>(&mut self, model: &M, stage: Stage, row: &Row<'_>) {
        model.prepare(stage, row, &mut self.constants[stage as usize]);
    }

    /// The context of a prepared stage.
    #[inline]
    pub fn context<'a>(&'a self, stage: Stage, row: &'a Row<'a>) -> Context<'a> {
        Context::new(row, &self.constants[stage as usize])
    }

    /// An entry's arguments at a batch of states.
    #[inline]
    pub fn arguments<M: Model + ?Sized>(
        &mut self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        states: States<'_>,
    ) -> &Arguments {
        let context = Context::new(row, &self.constants[entry.stage as usize]);
        model.arguments(entry, context, states, &mut self.arguments);
        &self.arguments
    }

    /// Writes the weights of a prepared entry's [signals](Model::signals) to `out`.
    pub fn signals<M: Model + ?Sized>(
        &self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        out: &mut Vec<f64>,
    ) {
        model.signals(entry, self.context(entry.stage, row), out);
    }

    /// An entry's [switches](Model::switches) at a batch of states.
    #[inline]
    pub fn switches<M: Model + ?Sized>(
        &mut self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        states: States<'_>,
    ) -> &Arguments {
        let context = Context::new(row, &self.constants[entry.stage as usize]);
        model.switches(entry, context, states, &mut self.arguments);
        &self.arguments
    }
}
