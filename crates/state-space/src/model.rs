//! The traits that a model implements.

use std::sync::Arc;

use numerics::Taylor;

use crate::{Arguments, Bounds, Enclosure, EntryId, Layout, Row, Stage, States};

/// What a model may use besides the state.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The row being evaluated.
    pub row: &'a Row<'a>,
    /// What [`Model::prepare`] computed for this row and stage.
    pub constants: &'a [f64],
}

impl<'a> Context<'a> {
    /// Joins a row to the constants prepared for it.
    #[inline]
    pub fn new(row: &'a Row<'a>, constants: &'a [f64]) -> Self {
        Self { row, constants }
    }
}

/// A state-space model: laws whose arguments are functions of the state and the row.
///
/// A model gives only the arguments. Densities, draws and moments follow from the [`Layout`], so every
/// model offers them all. Callers go through an [`Evaluator`](crate::Evaluator), which owns the scratch
/// space, so that threads can share one model.
pub trait Model: Send + Sync {
    /// The model's names and entries.
    fn layout(&self) -> &Layout;

    /// Computes once a row whatever a stage needs that does not depend on the state.
    ///
    /// `constants` is empty at first, and afterwards holds what the last call for this stage left.
    fn prepare(&self, stage: Stage, row: &Row<'_>, constants: &mut Vec<f64>) {
        let _ = (stage, row, constants);
    }

    /// Evaluates an entry's arguments at a batch of states.
    ///
    /// An argument declared [`Constant`](crate::Dependence::Constant) must come out
    /// [`Uniform`](crate::Values::Uniform).
    fn arguments(
        &self,
        entry: EntryId,
        context: Context<'_>,
        states: States<'_>,
        out: &mut Arguments,
    );

    /// Evaluates the functions that change sign wherever an entry's arguments have a kink or a jump, or
    /// stop being defined. Exact filters break their quadrature there.
    fn switches(
        &self,
        entry: EntryId,
        context: Context<'_>,
        states: States<'_>,
        out: &mut Arguments,
    ) {
        let _ = (entry, context);
        out.begin(0, states.len());
    }

    /// Lists the times at which a diffusion's arguments may turn sharply on the way to `row`: kinks,
    /// and the middles of pulses and ramps. A solver that stops at each cannot step over a short event.
    ///
    /// They count from the row before, and ascend from 0 to `dt`. By default there are none.
    fn turning_times(&self, row: &Row<'_>, out: &mut Vec<f64>) {
        let _ = row;
        out.clear();
    }

    /// Writes the weights w of some signals w·x, such that an entry's arguments at this row depend on the
    /// state x through those alone. Each signal has a weight for each state, and all may be zero.
    ///
    /// By default the signals are the [states read](Layout::states_read).
    fn signals(&self, entry: EntryId, context: Context<'_>, out: &mut Vec<f64>) {
        let _ = context;
        self.layout().write_states_as_signals(entry, out);
    }

    /// Writes, for each of an entry's arguments, bounds that hold wherever each state lies within its
    /// bounds in `region`, with derivatives along the state `along`. Returns whether it could, and by
    /// default it cannot.
    fn enclose(
        &self,
        entry: EntryId,
        context: Context<'_>,
        region: &[Bounds],
        along: Option<usize>,
        out: &mut Vec<Enclosure>,
    ) -> bool {
        let _ = (entry, context, region, along, out);
        false
    }
}

/// A model whose arguments have derivatives of any order in the state.
#[diagnostic::on_unimplemented(
    message = "this filter needs derivatives, and `{Self}` has none",
    label = "a model without derivatives",
    note = "write the closures with `generic!` and finish with `build_differentiable()`, or use a filter that needs none, such as the unscented one"
)]
pub trait Differentiable: Model {
    /// Evaluates an entry's arguments on Taylor series, writing one series for each argument to `out`.
    fn expand<'s>(
        &self,
        entry: EntryId,
        context: Context<'_>,
        state: &[Taylor<'s>],
        out: &mut [Taylor<'s>],
    );
}

macro_rules! forward {
    ($($pointer:ty),*) => {$(
        impl<M: Model + ?Sized> Model for $pointer {
            fn layout(&self) -> &Layout {
                (**self).layout()
            }

            fn prepare(&self, stage: Stage, row: &Row<'_>, constants: &mut Vec<f64>) {
                (**self).prepare(stage, row, constants);
            }

            fn arguments(&self, entry: EntryId, context: Context<'_>, states: States<'_>, out: &mut Arguments) {
                (**self).arguments(entry, context, states, out);
            }

            fn switches(&self, entry: EntryId, context: Context<'_>, states: States<'_>, out: &mut Arguments) {
                (**self).switches(entry, context, states, out);
            }

            fn turning_times(&self, row: &Row<'_>, out: &mut Vec<f64>) {
                (**self).turning_times(row, out);
            }

            fn signals(&self, entry: EntryId, context: Context<'_>, out: &mut Vec<f64>) {
                (**self).signals(entry, context, out);
            }

            fn enclose(&self, entry: EntryId, context: Context<'_>, region: &[Bounds], along: Option<usize>, out: &mut Vec<Enclosure>) -> bool {
                (**self).enclose(entry, context, region, along, out)
            }
        }

        #[diagnostic::do_not_recommend]
        impl<M: Differentiable + ?Sized> Differentiable for $pointer {
            fn expand<'s>(&self, entry: EntryId, context: Context<'_>, state: &[Taylor<'s>], out: &mut [Taylor<'s>]) {
                (**self).expand(entry, context, state, out);
            }
        }
    )*};
}

forward!(&M, Box<M>, Arc<M>);
