//! A model restated in the values that the grid follows.
//!
//! Cells cannot hold the edge of a static parameter's prior, which no noise ever blurs, and noise in
//! proportion to a state does not separate by axis. A [`Warp`] of the state removes either.

use std::sync::Arc;

use state_space::{
    Arguments, Context, Dependence, Distribution, Entry, EntryId, Evaluator, Form, Law, Layout,
    Model, Result, Row, Stage, States, Values,
};

use crate::control::WorkMeter;
use crate::grid::model::warp::Warp;

/// A start with less mass than this below zero counts as positive.
const NEGLIGIBLE: f64 = 1e-15;

/// How a state moves from row to row.
#[derive(Clone, Copy, Debug, PartialEq)]
enum StateDynamics {
    Static,
    /// By a lognormal draw, or by a diffusion whose noise is in proportion to the state.
    Proportional,
    Other,
}

#[derive(Clone)]
pub(crate) struct WarpedModel<'m> {
    pub inner: Arc<dyn Model + 'm>,
    pub work: WorkMeter,
    layout: Layout,
    pub warps: [Warp; 3],
    /// The initial law of each warped state. The restated entry gives only a normal law near it.
    pub starts: [Option<Distribution>; 3],
    dynamics: [StateDynamics; 3],
}

/// An entry's arguments at one state, on a row without observations and with inputs of 1.
fn probed_arguments(model: &dyn Model, id: EntryId, state: [f64; 3]) -> Vec<f64> {
    let (layout, mut evaluator) = (model.layout(), Evaluator::default());
    let observations = vec![None; layout.observations().len()];
    let inputs = vec![1.0; layout.inputs().len()];
    let row = Row::new(1, &observations).with_inputs(&inputs);
    evaluator.prepare(model, id.stage, &row);
    let arguments = evaluator.arguments(model, id, &row, States::single(&state));
    (0..arguments.count())
        .map(|k| arguments.get(k).at(0))
        .collect()
}

/// The same, with NaN for each that may differ between rows.
fn fixed_arguments(model: &dyn Model, id: EntryId, state: [f64; 3]) -> Vec<f64> {
    let values = probed_arguments(model, id, state)
        .into_iter()
        .zip(model.layout().entry(id).varies_by_row());
    values
        .map(|(value, &varies)| if varies { f64::NAN } else { value })
        .collect()
}

/// The entry of a stage that gives a state, and the state's place among its targets.
fn entry_of(layout: &Layout, stage: Stage, state: usize) -> Option<(EntryId, &Entry, usize)> {
    layout.entries_with_ids(stage).find_map(|(id, entry)| {
        let place = entry.targets().iter().position(|&other| other == state)?;
        Some((id, entry, place))
    })
}

/// The arguments of a diffusion that multiply the noises of one of its targets.
fn noise_arguments(entry: &Entry, noises: usize, place: usize) -> std::ops::Range<usize> {
    let first = entry.targets().len() + place * noises;
    first..first + noises
}

impl StateDynamics {
    fn of(model: &dyn Model, state: usize) -> Option<Self> {
        let (id, entry, place) = entry_of(model.layout(), Stage::Transition, state)?;
        let units = [[0.0; 3], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];
        let values = units.map(|unit| fixed_arguments(model, id, unit));
        // An argument that changes with the row is read at one row. `restate_transition` checks the others.
        let is_proportional = |k: usize| {
            let reads_only_itself = (0..model.layout().states().len())
                .all(|other| other == state || !entry.reads(k, other));
            reads_only_itself
                && entry.dependence()[k] == Dependence::Affine
                && probed_arguments(model, id, [0.0; 3])[k] == 0.0
        };
        // The c for which an argument is c times this state.
        let factor = |k: usize| {
            let is_alone = (0..4).all(|unit| unit == state + 1 || values[unit][k] == 0.0);
            (is_alone && entry.dependence()[k] <= Dependence::Affine).then(|| values[state + 1][k])
        };
        match entry.form() {
            Form::Draw(Law::LogNormal) => Some(Self::Proportional),
            Form::Exact => (factor(0)? == 1.0).then_some(Self::Static),
            Form::Draw(Law::Normal) => {
                (factor(0)? == 1.0 && factor(1)? == 0.0).then_some(Self::Static)
            }
            Form::Diffusion { noises } => {
                let factors = noise_arguments(entry, noises, place).map(|k| {
                    factor(k)
                        .map(f64::abs)
                        .or(is_proportional(k).then_some(1.0))
                });
                if factors.sum::<Option<f64>>()? > 0.0 {
                    Some(Self::Proportional)
                } else {
                    (factor(place)? == 0.0).then_some(Self::Static)
                }
            }
            _ => None,
        }
    }

    /// The warp of a state that moves so from this start.
    fn warp(self, start: &Distribution) -> Warp {
        let (low, high) = start.support();
        match self {
            Self::Static if (high - low).is_finite() && low < high => Warp::Probit { low, high },
            Self::Static if low == 0.0 && high == f64::INFINITY => Warp::Exp,
            Self::Proportional if start.cdf(0.0) < NEGLIGIBLE => Warp::Exp,
            _ => Warp::Identity,
        }
    }
}

/// The initial law of a state, if it has one of its own that no row changes.
fn start_of(model: &dyn Model, state: usize) -> Option<Distribution> {
    let (id, entry, _) = entry_of(model.layout(), Stage::Initial, state)?;
    let arguments = fixed_arguments(model, id, [0.0; 3]);
    match entry.form() {
        Form::Draw(law) => law.with(&arguments).ok(),
        Form::Exact => Law::Normal.with(&[arguments[0], 0.0]).ok(),
        _ => None,
    }
}

impl<'m> WarpedModel<'m> {
    /// Restates a model of at most three states.
    pub(crate) fn new(inner: Arc<dyn Model + 'm>) -> Result<Self> {
        let mut warped = Self {
            layout: inner.layout().clone(),
            inner,
            work: WorkMeter::default(),
            warps: [Warp::Identity; 3],
            starts: [None; 3],
            dynamics: [StateDynamics::Other; 3],
        };
        let layout = warped.inner.layout();
        for state in 0..layout.states().len() {
            if let Some(dynamics) = StateDynamics::of(&*warped.inner, state)
                && let Some(start) = start_of(&*warped.inner, state)
                && dynamics.warp(&start) != Warp::Identity
            {
                warped.warps[state] = dynamics.warp(&start);
                (warped.starts[state], warped.dynamics[state]) = (Some(start), dynamics);
            }
        }
        if warped.is_warped() {
            let stages = Stage::ALL.map(|stage| {
                let entries = layout.entries(stage).iter();
                entries.map(|entry| warped.restate(stage, entry)).collect()
            });
            let [states, observations, inputs] =
                [layout.states(), layout.observations(), layout.inputs()].map(<[_]>::to_vec);
            warped.layout = Layout::new(states, observations, inputs, stages)?;
        }
        Ok(warped)
    }

    pub(crate) fn is_warped(&self) -> bool {
        self.warps != [Warp::Identity; 3]
    }

    /// Whether a state never changes, and has an edge or a kink that no warp has removed.
    pub(crate) fn keeps_an_edge(&self, state: usize) -> bool {
        let start = entry_of(&self.layout, Stage::Initial, state);
        StateDynamics::of(&*self.inner, state) == Some(StateDynamics::Static)
            && start.is_some_and(
                |(_, entry, _)| matches!(entry.form(), Form::Draw(law) if law != Law::Normal),
            )
    }

    fn restate(&self, stage: Stage, entry: &Entry) -> Entry {
        let bend = |&dependence| match dependence {
            Dependence::Constant => Dependence::Constant,
            _ => Dependence::General,
        };
        let mut dependence: Vec<Dependence> = entry.dependence().iter().map(bend).collect();
        let targets = entry.targets();
        let is_warped = |&state: &usize| self.warps[state] != Warp::Identity;
        if stage == Stage::Observation || !targets.iter().any(is_warped) {
            return entry.clone().with_dependence(dependence);
        }
        if stage == Stage::Initial {
            return Entry::new(Form::Draw(Law::Normal), targets)
                .with_dependence([Dependence::Constant; 2]);
        }
        if let Form::Diffusion { noises } = entry.form() {
            for (place, &state) in targets.iter().enumerate() {
                if self.dynamics[state] == StateDynamics::Proportional {
                    dependence[place] = Dependence::General;
                    dependence[noise_arguments(entry, noises, place)].fill(Dependence::Constant);
                }
            }
        }
        let form = match entry.form() {
            Form::Draw(Law::LogNormal) => Form::Draw(Law::Normal),
            form => form,
        };
        Entry::new(form, targets)
            .with_dependence(dependence)
            .with_row_variation(entry.varies_by_row())
            .with_inputs(entry.inputs())
            .with_switches(entry.switch_count(), entry.has_kinks())
    }

    /// The model's states at a batch of values, by coordinate.
    pub(crate) fn states(&self, values: States<'_>) -> Vec<f64> {
        let (count, len) = (self.layout.states().len(), values.len());
        let mut states = Vec::with_capacity(count * len);
        for (state, warp) in self.warps[..count].iter().enumerate() {
            states.extend_from_slice(values.coordinate(state));
            warp.apply(&mut states[state * len..]);
        }
        states
    }

    /// Restates the transition of a warped state, whose entry's own arguments are in `out`.
    fn restate_transition(
        &self,
        (id, context): (EntryId, Context<'_>),
        values: States<'_>,
        out: &mut Arguments,
    ) {
        let entry = self.layout.entry(id);
        let (len, own) = (values.len(), out.clone());
        out.begin(own.count(), len);
        out.columns_mut(own.count());
        let set = |out: &mut Arguments, k: usize, values: Values<'_>| match values {
            Values::Uniform(value) => out.set_uniform(k, value),
            Values::Varying(values) => {
                out.columns_mut(k + 1)[k * len..].copy_from_slice(values);
                out.set_column(k, k);
            }
        };
        (0..own.count()).for_each(|k| set(out, k, own.get(k)));
        for (place, &state) in entry.targets().iter().enumerate() {
            match (self.dynamics[state], entry.form()) {
                (StateDynamics::Static, Form::Exact | Form::Draw(_)) => {
                    set(out, 0, Values::Varying(values.coordinate(state)));
                }
                (StateDynamics::Proportional, Form::Diffusion { noises }) if len > 0 => {
                    let mut states = values.coordinate(state).to_vec();
                    Warp::Exp.apply(&mut states);
                    // Itô's formula for the logarithm.
                    let mut correction = 0.0;
                    for k in noise_arguments(entry, noises, place) {
                        let mut factor = own.get(k).at(0) / states[0];
                        if entry.varies_by_row()[k] {
                            let mut at_zero = Arguments::default();
                            self.inner.arguments(
                                id,
                                context,
                                States::single(&[0.0; 3]),
                                &mut at_zero,
                            );
                            factor = if at_zero.get(k).at(0) == 0.0 {
                                factor
                            } else {
                                f64::NAN
                            };
                        }
                        out.set_uniform(k, factor);
                        correction += 0.5 * factor * factor;
                    }
                    for (index, x) in states.iter_mut().enumerate() {
                        *x = own.get(place).at(index) / *x - correction;
                    }
                    set(out, place, Values::Varying(&states));
                }
                _ => {}
            }
        }
    }
}

impl Model for WarpedModel<'_> {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn prepare(&self, stage: Stage, row: &Row<'_>, constants: &mut Vec<f64>) {
        self.inner.prepare(stage, row, constants);
    }

    fn arguments(
        &self,
        id: EntryId,
        context: Context<'_>,
        values: States<'_>,
        out: &mut Arguments,
    ) {
        let entry = self.layout.entry(id);
        let first = entry.targets()[0];
        if id.stage == Stage::Initial
            && let Some(start) = &self.starts[first]
        {
            let [low, middle, high] =
                [0.16, 0.5, 0.84].map(|level| self.warps[first].value(start.quantile(level)));
            out.begin(2, values.len());
            out.set_uniform(0, middle);
            return out.set_uniform(1, (high - low) / 2.0);
        }
        if id.stage == Stage::Initial || !self.is_warped() {
            return self.inner.arguments(id, context, values, out);
        }
        let states = self.states(values);
        let states = States::new(&states, values.len());
        self.inner.arguments(id, context, states, out);
        let is_restated = |&state: &usize| self.dynamics[state] != StateDynamics::Other;
        if id.stage == Stage::Transition && entry.targets().iter().any(is_restated) {
            self.restate_transition((id, context), values, out);
        }
    }

    fn switches(&self, id: EntryId, context: Context<'_>, values: States<'_>, out: &mut Arguments) {
        let states = self.states(values);
        let states = States::new(&states, values.len());
        self.inner.switches(id, context, states, out);
    }

    fn turning_times(&self, row: &Row<'_>, out: &mut Vec<f64>) {
        self.inner.turning_times(row, out);
    }
}
