//! The likelihood of a row's observations, with its kinks, its peaks and its upper bound.

use state_space::{Dependence, Entry, EntryId, Faults, Form, Law, Stage, States, Values};

use super::row::RowModel;
use super::structure::{has_fixed_spread, location_and_scale};

/// The best that a row's observations could have been, seen from one state.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LikelihoodBound {
    /// The log-likelihood, had every observation fallen at the centre of its law.
    pub peak_log_likelihood: f64,
    /// The error in the log-likelihood from the rounding of large observations.
    pub rounding: f64,
}

/// An observation without noise, which is `argument` of `entry` exactly.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ExactObservation {
    pub entry: EntryId,
    pub target: usize,
    argument: usize,
    pub value: f64,
}

impl<'a> RowModel<'a> {
    fn observed_entries(&self) -> impl Iterator<Item = (EntryId, &'a Entry)> + use<'a> {
        let row = self.row;
        let entries = self.model.layout().entries_with_ids(Stage::Observation);
        entries.filter(move |(_, entry)| entry.is_observed(&row))
    }

    /// Adds the row's log-likelihood at each of `states`: NaN where it is undefined.
    #[inline]
    pub(crate) fn add_log_likelihood(&mut self, states: &[f64], out: &mut [f64]) -> Faults {
        let (scratch, batch) = (&mut *self.scratch, States::new(states, states.len()));
        scratch
            .likelihood
            .add(self.model, &mut scratch.evaluator, &self.row, batch, out)
    }

    /// For each state of the last batch, how many observations met a point mass there.
    pub(crate) fn point_masses(&self) -> Option<&[u32]> {
        self.scratch.likelihood.point_masses()
    }

    /// The log-likelihood at `state` of every observation but `target`.
    pub(crate) fn log_likelihood_without(&mut self, target: usize, state: f64) -> f64 {
        let scratch = &mut *self.scratch;
        scratch.observations.clear();
        scratch
            .observations
            .extend_from_slice(self.row.observations());
        scratch.observations[target] = None;
        self.log_likelihood_of_scratch(state)
    }

    fn log_likelihood_of_scratch(&mut self, state: f64) -> f64 {
        let (scratch, mut sum) = (&mut *self.scratch, [0.0]);
        let (row, state) = (self.row.with_observations(&scratch.observations), [state]);
        scratch.likelihood.add(
            self.model,
            &mut scratch.evaluator,
            &row,
            States::single(&state),
            &mut sum,
        );
        sum[0]
    }

    /// How likely the row's observations could have been at `state`.
    pub(crate) fn likelihood_bound(&mut self, state: f64) -> LikelihoodBound {
        let observations = self.row.observations();
        let is_full = observations.iter().all(Option::is_some);
        let rounding = |scales: &[f64]| {
            let ratios = observations
                .iter()
                .zip(scales)
                .filter_map(|(value, scale)| Some((*value)?.abs() / scale));
            f64::EPSILON * ratios.filter(|ratio| ratio.is_finite()).sum::<f64>()
        };
        if let Some((peak_log_likelihood, scales)) =
            self.scratch.fixed_bound.as_ref().filter(|_| is_full)
        {
            return LikelihoodBound {
                peak_log_likelihood: *peak_log_likelihood,
                rounding: rounding(scales),
            };
        }
        self.centre_observations(state);
        let peak_log_likelihood = self.log_likelihood_of_scratch(state);
        if is_full
            && self
                .model
                .layout()
                .entries(Stage::Observation)
                .iter()
                .all(has_fixed_spread)
            && peak_log_likelihood.is_finite()
        {
            self.scratch.fixed_bound = Some((peak_log_likelihood, self.scratch.scales.clone()));
        }
        LikelihoodBound {
            peak_log_likelihood,
            rounding: rounding(&self.scratch.scales),
        }
    }

    /// Puts in the scratch space the centre and the scale at `state` of each observation present.
    fn centre_observations(&mut self, state: f64) {
        let (entries, observations, state) =
            (self.observed_entries(), self.row.observations(), [state]);
        let scratch = &mut *self.scratch;
        scratch.observations.clear();
        scratch.observations.extend_from_slice(observations);
        scratch.scales.clear();
        scratch.scales.resize(observations.len(), f64::INFINITY);
        for (id, entry) in entries {
            let arguments =
                scratch
                    .evaluator
                    .arguments(self.model, id, &self.row, States::single(&state));
            let size = entry.targets().len();
            for (place, &target) in entry.targets().iter().enumerate() {
                let (centre, scale) = match entry.form() {
                    Form::Draw(law) => match law.at(arguments, 0) {
                        Ok(draw) if law.is_discrete() => {
                            (draw.centre().round(), draw.scale().max(1.0))
                        }
                        Ok(draw) => (draw.centre(), draw.scale()),
                        Err(_) => continue,
                    },
                    Form::JointNormal => (
                        arguments.get(place).at(0),
                        arguments.get(size + place * (size + 1)).at(0).sqrt(),
                    ),
                    _ => continue,
                };
                scratch.observations[target] = observations[target].map(|_| centre);
                scratch.scales[target] = scale;
            }
        }
    }

    /// Appends, function by function, values at `states` that change sign wherever the likelihood has
    /// a kink or an edge.
    pub(crate) fn sensor_kinks(&mut self, states: &[f64], out: &mut Vec<f64>) {
        for (id, entry) in self.observed_entries() {
            self.switches(id, states, out);
            match entry.form() {
                Form::Draw(Law::Laplace) => self.residuals(id, &[0], None, states, out),
                Form::Draw(Law::Uniform) => self.residuals(id, &[0, 1], None, states, out),
                _ => {}
            }
        }
    }

    /// Appends likewise values that change sign where a heavy-tailed likelihood peaks, since its
    /// logarithm hardly shows the peak from afar. They are in units of the law's scale.
    pub(crate) fn sensor_peaks(&mut self, states: &[f64], out: &mut Vec<f64>) {
        for (id, entry) in self.observed_entries() {
            match entry.form() {
                Form::Draw(Law::Cauchy) => self.residuals(id, &[0], Some(1), states, out),
                Form::Draw(Law::StudentT) => self.residuals(id, &[1], Some(2), states, out),
                _ => {}
            }
        }
    }

    /// Appends how far each of a one-target entry's `arguments` lies above the observation, in
    /// units of the argument `unit`.
    fn residuals(
        &mut self,
        id: EntryId,
        arguments: &[usize],
        unit: Option<usize>,
        states: &[f64],
        out: &mut Vec<f64>,
    ) {
        let target = self.model.layout().entry(id).targets()[0];
        let observed = self.row.observations()[target].unwrap_or(f64::NAN);
        let batch = States::new(states, states.len());
        let evaluated = self
            .scratch
            .evaluator
            .arguments(self.model, id, &self.row, batch);
        let units = unit.map_or(Values::Uniform(1.0), |unit| evaluated.get(unit));
        for values in arguments.iter().map(|&argument| evaluated.get(argument)) {
            let gap = |index| (values.at(index) - observed) / units.at(index).max(1e-300);
            out.extend((0..states.len()).map(gap));
        }
    }

    /// The row's first observation that depends on the state and has no noise at any of `states`.
    pub(crate) fn exact_observation(&mut self, states: &[f64]) -> Option<ExactObservation> {
        let is_zero = |values: Values<'_>| {
            let mut defined = (0..states.len())
                .map(|index| values.at(index))
                .filter(|value| !value.is_nan())
                .peekable();
            defined.peek().is_some() && defined.all(|value| value == 0.0)
        };
        for (id, entry) in self.observed_entries() {
            let batch = States::new(states, states.len());
            let arguments = self
                .scratch
                .evaluator
                .arguments(self.model, id, &self.row, batch);
            let size = entry.targets().len();
            for (place, &target) in entry.targets().iter().enumerate() {
                let Some(value) = self.row.observations()[target] else {
                    continue;
                };
                let argument = match entry.form() {
                    Form::Exact => Some(0),
                    Form::JointNormal => {
                        is_zero(arguments.get(size + place * (size + 1))).then_some(place)
                    }
                    Form::Draw(law) => location_and_scale(law).and_then(|(location, scale)| {
                        is_zero(arguments.get(scale)).then_some(location)
                    }),
                    _ => None,
                };
                if let Some(argument) = argument
                    .filter(|&argument| entry.dependence()[argument] != Dependence::Constant)
                {
                    return Some(ExactObservation {
                        entry: id,
                        target,
                        argument,
                        value,
                    });
                }
            }
        }
        None
    }

    /// Appends what an exact observation would be at each of `states`, less what it is.
    pub(crate) fn exact_residuals(
        &mut self,
        exact: ExactObservation,
        states: &[f64],
        out: &mut Vec<f64>,
    ) {
        let batch = States::new(states, states.len());
        let arguments = self
            .scratch
            .evaluator
            .arguments(self.model, exact.entry, &self.row, batch);
        out.extend(
            (0..states.len()).map(|index| arguments.get(exact.argument).at(index) - exact.value),
        );
    }
}
