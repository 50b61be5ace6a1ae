//! The likelihood of a row's observations, with its kinks, its peaks and its upper bound.

use state_space::{Dependence, Distribution, Entry, EntryId, Faults, Form, Stage, Values};

use super::row::{RowModel, append_columns};
use super::structure::{dependence_on, has_fixed_spread, hides_peaks, location_and_scale};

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
        let scratch = &mut *self.scratch;
        scratch.work += 100 + 20 * states.len();
        let batch = scratch.regimes.batch(self.to, states, &mut scratch.batch);
        let faults =
            scratch
                .likelihood
                .add(self.model, &mut scratch.evaluator, &self.row, batch, out);
        if !scratch.is_diffuse {
            return faults;
        }
        // A diffuse belief reaches states at which formulas overflow. No reading comes from those.
        out.iter_mut()
            .filter(|log| log.is_nan())
            .for_each(|log| *log = f64::NEG_INFINITY);
        Faults::default()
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
            scratch.regimes.batch(self.to, &state, &mut scratch.batch),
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
            let arguments = scratch.evaluator.arguments(
                self.model,
                id,
                &self.row,
                scratch.regimes.batch(self.to, &state, &mut scratch.batch),
            );
            let size = entry.targets().len();
            for (place, &target) in entry.targets().iter().enumerate() {
                let (centre, scale) = match entry.form() {
                    Form::Draw(law) => match (law.at(arguments, 0), observations[target]) {
                        (Ok(draw), Some(reading)) if law.shape().is_some() => {
                            likeliest_reading(&draw, reading)
                        }
                        (Ok(draw), _) => centre_and_scale(&draw),
                        _ => continue,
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
        for (id, _) in self
            .observed_entries()
            .filter(|(_, entry)| entry.likelihood_switch_count() > 0)
        {
            let scratch = &mut *self.scratch;
            let batch = scratch.regimes.batch(self.to, states, &mut scratch.batch);
            append_columns(
                scratch
                    .evaluator
                    .likelihood_switches(self.model, id, &self.row, batch),
                states.len(),
                out,
            );
        }
    }

    /// Appends likewise values that change sign where a likelihood has a peak that its logarithm hardly shows
    /// from afar. They are residuals, in units of the law's scale.
    pub(crate) fn sensor_peaks(&mut self, states: &[f64], out: &mut Vec<f64>) {
        let (state, observations) = (self.scratch.regimes.state, self.row.observations());
        for (id, entry) in self.observed_entries() {
            let (Form::Draw(law), Some(reading)) = (entry.form(), observations[entry.targets()[0]])
            else {
                continue;
            };
            if !hides_peaks(law) || !law.has_distribution() {
                continue;
            }
            let arguments = self.arguments(id, states);
            for (part, first) in law.parts() {
                let positions = first..first + part.argument_names().len();
                if positions
                    .clone()
                    .all(|position| dependence_on(entry, position, state) == Dependence::Constant)
                {
                    continue;
                }
                out.extend((0..states.len()).map(|index| {
                    let at = |position: usize| arguments.get(first + position).at(index);
                    let (centre, scale) = match location_and_scale(part) {
                        Some((location, scale)) => (at(location), at(scale)),
                        None => part
                            .with(&Vec::from_iter((0..positions.len()).map(at)))
                            .map_or((f64::NAN, 1.0), |draw| (draw.centre(), draw.scale())),
                    };
                    (centre - reading) / scale.max(1e-300)
                }));
            }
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
        let (state, observations) = (self.scratch.regimes.state, self.row.observations());
        for (id, entry) in self.observed_entries() {
            let arguments = self.arguments(id, states);
            let size = entry.targets().len();
            for (place, &target) in entry.targets().iter().enumerate() {
                let Some(value) = observations[target] else {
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
                if let Some(argument) = argument.filter(|&argument| {
                    dependence_on(entry, argument, state) != Dependence::Constant
                }) {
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
        let arguments = self.arguments(exact.entry, states);
        out.extend(
            (0..states.len()).map(|index| arguments.get(exact.argument).at(index) - exact.value),
        );
    }
}

fn centre_and_scale(draw: &Distribution) -> (f64, f64) {
    match draw.law().is_discrete() {
        true => (draw.centre().round(), draw.scale().max(1.0)),
        false => (draw.centre(), draw.scale()),
    }
}

/// The likeliest of `reading` and the centres of a compound law's parts, and the least of their scales. A
/// reading that is an atom stays, since its probability cannot be compared with a density.
fn likeliest_reading(draw: &Distribution, reading: f64) -> (f64, f64) {
    let (law, mut best) = (draw.law(), (reading, f64::INFINITY));
    let is_atom = !law.is_discrete() && law.has_atoms() && draw.atom(reading) > 0.0;
    let (low, high) = draw.support();
    for (part, first) in law.parts() {
        let Ok(part) = part.with(&draw.arguments()[first..first + part.argument_names().len()])
        else {
            continue;
        };
        let (centre, scale) = centre_and_scale(&part);
        let centre = centre.max(low).min(high);
        let is_likelier = !is_atom && draw.log_density(centre) > draw.log_density(best.0);
        best = (if is_likelier { centre } else { best.0 }, best.1.min(scale));
    }
    best
}
