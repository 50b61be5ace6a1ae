//! A one-state model at one row.

use state_space::{
    Arguments, Bounds, Dependence, Entry, EntryId, Error, ErrorKind, Evaluator, Form, Law, Layout,
    Likelihood, Model, Result, Row, Stage, States,
};

use super::features::{NarrowFeature, SearchRange};
use super::frame::Frame;
use super::regimes::Regimes;
use super::structure::{Branch, Motion, SensorTraits, dependence_on, may_hide_features};

/// The exact transition of a linear diffusion: from x to a normal law with the mean
/// exp(`log_factor`)·x + `offset`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LinearTransition {
    pub log_factor: f64,
    pub offset: f64,
    pub variance: f64,
}

/// What evaluating a model needs, kept from row to row.
#[derive(Clone, Debug, Default)]
pub(crate) struct ModelScratch {
    pub sensor: SensorTraits,
    pub motion: Motion,
    pub regimes: Regimes,
    /// For the initial stage and the transition: the entry of the real state, and its branches.
    pub laws: [(usize, Vec<Branch>); 2],
    pub searches: Vec<FeatureSearch>,
    /// The share of earlier errors in the regimes' probabilities that this row forgets.
    pub regime_mixing: f64,
    /// The sd of the normal law that stands for a diffuse start, and whether the belief is still that wide.
    pub diffuse_sd: f64,
    pub is_diffuse: bool,
    /// The work so far, counted in roughly nanoseconds.
    pub work: usize,
    pub batch: Vec<f64>,
    pub region: Vec<Bounds>,
    pub evaluator: Evaluator,
    pub likelihood: Likelihood,
    pub observations: Vec<Option<f64>>,
    /// The peak log-likelihood of a full row and each observation's scale, if they never change.
    pub fixed_bound: Option<(f64, Vec<f64>)>,
    pub scales: Vec<f64>,
    /// A linear diffusion's transition, and the time between rows that it is for.
    pub linear: Option<(f64, LinearTransition)>,
    /// Whether that holds for other rows with the same time between them.
    pub is_linear_reusable: bool,
    pub centres: Vec<f64>,
    /// The frame in which a diffusion's coefficients are given.
    pub frame: Frame,
    /// Whether a state has left the range of numbers on the way to this row.
    pub has_exploded: bool,
}

/// What is known of one entry's narrow features in one regime.
#[derive(Clone, Debug)]
pub(crate) struct FeatureSearch {
    pub entry: EntryId,
    pub regime: usize,
    pub varies_by_row: bool,
    pub range: SearchRange,
    pub features: Vec<NarrowFeature>,
    /// For each argument, bounds on its slope and its curvature over the range.
    pub derivative_bounds: Vec<[Bounds; 2]>,
    /// Whether the entry has no enclosures.
    pub is_opaque: bool,
}

impl ModelScratch {
    pub(crate) fn new(layout: &Layout) -> Result<Self> {
        let regimes = Regimes::of(layout)?;
        let (state, mut searches) = (regimes.state, Vec::new());
        let mut scratch = Self {
            sensor: SensorTraits::of(layout, state),
            motion: Motion::of(layout),
            ..Self::default()
        };
        for stage in [Stage::Initial, Stage::Transition] {
            for (id, entry) in layout
                .entries_with_ids(stage)
                .filter(|(_, entry)| entry.targets().contains(&state))
            {
                let branches =
                    Branch::all_of(entry.form()).map_err(|kind| layout.error_in(id, kind))?;
                scratch.laws[stage as usize] = (id.index, branches);
            }
        }
        let entries = [Stage::Transition, Stage::Observation]
            .into_iter()
            .flat_map(|stage| layout.entries_with_ids(stage));
        for (id, entry) in entries.filter(|(_, entry)| may_hide_features(entry, state)) {
            let mut arguments = entry.varies_by_row().iter().enumerate();
            let varies_by_row = entry.form() == Form::Draw(Law::LogDensity)
                || !entry.has_only_row_shifts()
                    && arguments.any(|(argument, &varies)| {
                        varies && dependence_on(entry, argument, state) != Dependence::Constant
                    });
            searches.extend((0..regimes.len()).map(|regime| FeatureSearch {
                entry: id,
                regime,
                varies_by_row,
                range: SearchRange::default(),
                features: Vec::new(),
                derivative_bounds: Vec::new(),
                is_opaque: false,
            }));
        }
        Ok(Self {
            regimes,
            searches,
            regime_mixing: 1.0,
            ..scratch
        })
    }

    /// Forgets what the rows so far have shown.
    pub(crate) fn reset(&mut self) {
        self.searches
            .iter_mut()
            .for_each(|search| search.range = SearchRange::default());
    }
}

/// A model prepared for one row. The other files of this folder evaluate its parts.
pub(crate) struct RowModel<'a> {
    pub model: &'a dyn Model,
    pub row: Row<'a>,
    /// The stage that gives the row's state.
    pub stage: Stage,
    /// The regime at the row before and at this row, and the branch of the real state's law between them.
    pub from: usize,
    pub to: usize,
    pub branch: usize,
    pub scratch: &'a mut ModelScratch,
}

impl<'a> RowModel<'a> {
    pub(crate) fn new(
        model: &'a dyn Model,
        row: Row<'a>,
        stage: Stage,
        scratch: &'a mut ModelScratch,
    ) -> Self {
        scratch.evaluator.prepare(model, stage, &row);
        scratch.linear.take_if(|_| !scratch.is_linear_reusable);
        scratch.frame.stop();
        scratch.has_exploded = false;
        if row.is_observed() {
            scratch.evaluator.prepare(model, Stage::Observation, &row);
        }
        Self {
            model,
            row,
            stage,
            from: 0,
            to: 0,
            branch: 0,
            scratch,
        }
    }

    /// Whether the way to this row is a diffusion that has no closed form.
    pub(crate) fn is_diffusing(&self) -> bool {
        self.scratch.motion.needs_fokker_planck()
            && self.stage == Stage::Transition
            && self.row.dt() > 0.0
    }

    /// The entry that gives the row's real state.
    #[inline]
    pub(crate) fn transition_entry(&self) -> EntryId {
        EntryId {
            stage: self.stage,
            index: self.scratch.laws[self.stage as usize].0,
        }
    }

    #[inline]
    pub(crate) fn branches(&self) -> &[Branch] {
        &self.scratch.laws[self.stage as usize].1
    }

    /// Whether the prediction is a sum of several terms, over regimes or branches.
    #[inline]
    pub(crate) fn is_switching(&self) -> bool {
        self.scratch.regimes.len() > 1 || self.branches().len() > 1
    }

    /// The regime that a stage's formulas see.
    #[inline]
    pub(crate) fn regime_of(&self, stage: Stage) -> usize {
        if stage == Stage::Observation {
            self.to
        } else {
            self.from
        }
    }

    /// An entry's arguments at values of the real state.
    #[inline]
    pub(crate) fn arguments(&mut self, entry: EntryId, states: &[f64]) -> &Arguments {
        let (regime, scratch) = (self.regime_of(entry.stage), &mut *self.scratch);
        scratch.work += 100 + 20 * states.len();
        let batch = scratch.regimes.batch(regime, states, &mut scratch.batch);
        scratch
            .evaluator
            .arguments(self.model, entry, &self.row, batch)
    }

    /// Adds the log-probability of going between the two regimes, from each of `states`.
    pub(crate) fn add_log_switch_probability(&mut self, states: &[f64], out: &mut [f64]) {
        let (
            own,
            ModelScratch {
                regimes,
                likelihood,
                evaluator,
                batch,
                ..
            },
        ) = (self.transition_entry(), &mut *self.scratch);
        let (from, to) = (
            regimes.batch(self.from, states, batch),
            States::single(regimes.values(self.to)),
        );
        for (id, _) in self
            .model
            .layout()
            .entries_with_ids(self.stage)
            .filter(|&(id, _)| id != own)
        {
            likelihood.add_entry_move(self.model, evaluator, id, &self.row, from, to, out);
        }
    }

    /// That log-probability at one state, and whether it is the same at all.
    pub(crate) fn log_switch_probability(&mut self, state: f64) -> (f64, bool) {
        let (own, real, mut sum) = (self.transition_entry(), self.scratch.regimes.state, [0.0]);
        self.add_log_switch_probability(&[state], &mut sum);
        let reads = |entry: &Entry| {
            (0..entry.dependence().len())
                .any(|argument| dependence_on(entry, argument, real) != Dependence::Constant)
        };
        let mut entries = self.model.layout().entries_with_ids(self.stage);
        (
            sum[0],
            entries.all(|(id, entry)| id == own || !reads(entry)),
        )
    }

    /// Whether the two regimes never follow each other, whatever the real state.
    #[inline]
    pub(crate) fn is_switch_impossible(&mut self) -> bool {
        self.scratch.regimes.len() > 1
            && self.log_switch_probability(0.0) == (f64::NEG_INFINITY, true)
    }

    /// Appends, function by function, the values at `states` of the switches of the row's transition.
    pub(crate) fn transition_switches(&mut self, states: &[f64], out: &mut Vec<f64>) {
        let scratch = &mut *self.scratch;
        for (id, _) in self
            .model
            .layout()
            .entries_with_ids(self.stage)
            .filter(|(_, entry)| entry.switch_count() > 0)
        {
            let batch = scratch.regimes.batch(self.from, states, &mut scratch.batch);
            append_columns(
                scratch.evaluator.switches(self.model, id, &self.row, batch),
                states.len(),
                out,
            );
        }
    }

    /// The error for an entry that is undefined on `share` of the belief, as it is at `state`.
    pub(crate) fn undefined(&mut self, entry: EntryId, state: f64, share: f64) -> Error {
        if entry.stage == Stage::Transition && self.scratch.has_exploded {
            return self.error_in(entry, ErrorKind::Explodes);
        }
        let mut all = self
            .scratch
            .regimes
            .values(self.regime_of(entry.stage))
            .to_vec();
        all[self.scratch.regimes.state] = state;
        let mut entries = self
            .model
            .layout()
            .entries_with_ids(entry.stage)
            .map(|(id, _)| id)
            .filter(|&id| id == entry || entry.stage != Stage::Observation);
        let checked = entries.try_for_each(|id| {
            self.scratch
                .evaluator
                .check_arguments(self.model, id, &self.row, &all)
        });
        match checked {
            Err(error) if share > 0.999 => error,
            _ => self.error_in(entry, ErrorKind::Undefined { share }),
        }
    }

    pub(crate) fn error_in(&self, entry: EntryId, kind: ErrorKind) -> Error {
        self.model
            .layout()
            .error_in(entry, kind)
            .at_row(self.row.index())
    }
}

/// Appends `len` values of each of `columns`, one after another.
pub(crate) fn append_columns(columns: &Arguments, len: usize, out: &mut Vec<f64>) {
    for values in (0..columns.count()).map(|column| columns.get(column)) {
        out.extend((0..len).map(|index| values.at(index)));
    }
}
