//! What a plot needs of a series, in bounded memory: neighbouring rows are merged as it grows.

use model_file::ModelFile;
use state_space::{Belief, Domain, Form, Model, Stage, Support};

use super::columns::Block;
use super::density::Curve;
use super::{Plan, RunOptions};
use crate::plot::{Marginal, TimeAxis};
use crate::table::{Record, Time};
use crate::{Error, Result};

/// The most states that are drawn unless the user chooses, and the most observations and expectations.
pub(super) const MOST_OF_A_KIND: usize = 6;
const MOST_PANELS: usize = 40;
const MOST_BINS: usize = 512;

/// The half-width of a band, in sds.
const BAND_SDS: f64 = 2.0;

/// What a panel shows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Subject {
    State(usize),
    Observation(usize),
    Expectation(usize),
}

/// The lowest and the highest of some values, or NaN if there are none.
#[derive(Clone, Copy)]
pub(super) struct Extent(pub [f64; 2]);

/// One subject over the rows of a bin.
#[derive(Clone, Default)]
pub(super) struct Trace {
    /// The observed values, or a state's true ones.
    pub data: Extent,
    /// The filtered means of a state or an expectation, or the predicted ones of an observation.
    pub mean: Extent,
    pub smoothed_mean: Extent,
    /// This and the next two are the smoother's, if it runs.
    pub band: Extent,
    /// The quantiles, or a regime's probabilities.
    pub lines: Vec<Extent>,
    /// That of the bin's first row.
    pub marginal: Option<Marginal>,
    pub residual: Extent,
}

pub(super) struct Bin {
    pub times: Extent,
    /// In the order of the plan's subjects.
    pub traces: Vec<Trace>,
}

pub(super) struct Sketch {
    pub name: Option<String>,
    pub bins: Vec<Bin>,
    pub rows_in_bin: usize,
    pub first_time: Option<Time>,
    pub last_observed: Option<f64>,
    /// Each subject's residual at every row, if they are drawn. These alone grow with the series.
    pub residuals: Vec<Vec<f32>>,
    curve: Curve,
}

impl Subject {
    /// Those that `options` names, or else the first few of each kind.
    pub(super) fn chosen(model: &ModelFile, options: &RunOptions) -> Result<Vec<Self>> {
        let (states, observations) = (
            model.layout().visible_states(),
            model.layout().observations(),
        );
        let all = || {
            let states = states
                .iter()
                .enumerate()
                .map(|(at, name)| (at, name, Self::State(at)));
            let observations = observations
                .iter()
                .enumerate()
                .map(|(at, name)| (at, name, Self::Observation(at)));
            let expectations = options
                .expectations
                .iter()
                .enumerate()
                .map(|(at, it)| (at, &it.0, Self::Expectation(at)));
            states.chain(expectations).chain(observations)
        };
        if options.panels.is_empty() {
            return Ok(all()
                .filter(|it| it.0 < MOST_OF_A_KIND)
                .map(|it| it.2)
                .collect());
        }
        if options.panels.len() > MOST_PANELS {
            let (option, expected, value) = (
                "panels",
                "at most 40 names",
                options.panels.len().to_string(),
            );
            return Err(Error::BadOption {
                option,
                expected,
                value,
            });
        }
        let mut chosen = Vec::new();
        for name in &options.panels {
            let before = chosen.len();
            chosen.extend(all().filter(|it| it.1 == name).map(|it| it.2));
            if chosen.len() == before {
                return Err(Error::UnknownName {
                    kind: "panel",
                    name: name.clone(),
                    known: all().map(|it| it.1.clone()).collect(),
                });
            }
        }
        Ok(chosen)
    }

    /// The range outside which a band would show values that cannot occur.
    fn limits(self, model: &ModelFile) -> [f64; 2] {
        let layout = model.layout();
        let (stage, target) = match self {
            Self::State(state) if layout.domain(state) == Domain::Real => {
                (Stage::Transition, state)
            }
            Self::State(_) => return [f64::NEG_INFINITY, f64::INFINITY],
            Self::Observation(column) => (Stage::Observation, column),
            Self::Expectation(_) => return [f64::NEG_INFINITY, f64::INFINITY],
        };
        let entry = layout
            .entries(stage)
            .iter()
            .find(|entry| entry.targets().contains(&target));
        let Some(Form::Draw(law)) = entry.map(|entry| entry.form()) else {
            return [f64::NEG_INFINITY, f64::INFINITY];
        };
        match (law.support(), law.categories()) {
            (_, Some(categories)) => [0.0, (categories - 1) as f64],
            (Support::Positive | Support::Counts, _) => [0.0, f64::INFINITY],
            // A law whose ends move with no argument, as beta's, lies in the unit interval.
            (Support::Interval, _) if law.corners().is_empty() && law.shape().is_none() => {
                [0.0, 1.0]
            }
            _ => [f64::NEG_INFINITY, f64::INFINITY],
        }
    }
}

impl Sketch {
    pub(super) fn new(name: Option<&str>) -> Self {
        Self {
            name: name.map(String::from),
            bins: Vec::new(),
            rows_in_bin: 1,
            first_time: None,
            last_observed: None,
            residuals: Vec::new(),
            curve: Curve::default(),
        }
    }

    /// Takes the row at the next `position`, whose index is `row`, with its cells of output.
    pub(super) fn add_row(
        &mut self,
        plan: &Plan,
        (position, row): (usize, usize),
        record: &Record<'_>,
        cells: &[f64],
    ) {
        if position == self.bins.len() * self.rows_in_bin {
            self.open_bin(plan.subjects.len());
        }
        let (time, columns) = (TimeAxis::position(row, record.time), &plan.columns);
        self.first_time = self.first_time.or(record.time);
        if record.observations.iter().any(Option::is_some) {
            self.last_observed = Some(time);
        }
        self.residuals.resize(plan.subjects.len(), Vec::new());
        let bin = &mut self.bins[position / self.rows_in_bin];
        bin.times.add(time);
        for ((trace, &subject), residuals) in bin
            .traces
            .iter_mut()
            .zip(&plan.subjects)
            .zip(&mut self.residuals)
        {
            match subject {
                Subject::State(state) => {
                    trace.data.add(
                        record
                            .truths
                            .get(state)
                            .copied()
                            .flatten()
                            .unwrap_or(f64::NAN),
                    );
                    trace.mean.add(cells[columns.filtered.moments + 3 * state]);
                    if !plan.options.smooth {
                        trace.add_state(plan, columns.filtered, state, cells);
                    }
                }
                Subject::Expectation(at) => trace
                    .mean
                    .add(cells[columns.expectations_of(columns.filtered) + at]),
                Subject::Observation(column) => {
                    trace
                        .data
                        .add(record.observations[column].unwrap_or(f64::NAN));
                    let cells = &cells[columns.predictions_of(column)..];
                    if plan.options.forecast.is_some() {
                        trace.mean.add(cells[0]);
                        trace.band.add_band(cells, subject.limits(&plan.model));
                        trace.add_lines(cells[2..columns.forecast_width].iter().copied());
                    }
                    if plan.extras.residual_plot {
                        trace.residual.add(cells[columns.forecast_width]);
                        residuals.push(cells[columns.forecast_width] as f32);
                    }
                }
            }
        }
    }

    pub(super) fn add_smoothed(&mut self, plan: &Plan, position: usize, cells: &[f64]) {
        let (traces, block) = (
            &mut self.bins[position / self.rows_in_bin].traces,
            plan.columns.smoothed,
        );
        for (trace, &subject) in traces.iter_mut().zip(&plan.subjects) {
            match subject {
                Subject::State(state) => {
                    trace.smoothed_mean.add(cells[block.moments + 3 * state]);
                    trace.add_state(plan, block, state, cells);
                }
                Subject::Expectation(at) => trace
                    .smoothed_mean
                    .add(cells[plan.columns.expectations_of(block) + at]),
                Subject::Observation(_) => {}
            }
        }
    }

    pub(super) fn wants_belief(&self, plan: &Plan, position: usize) -> bool {
        plan.extras.plot && position.is_multiple_of(self.rows_in_bin)
    }

    /// Takes the densities of a row that [`wants_belief`](Self::wants_belief), where there are any.
    pub(super) fn add_belief(&mut self, plan: &Plan, position: usize, belief: &dyn Belief) {
        let traces = &mut self.bins[position / self.rows_in_bin].traces;
        let is_sample = !plan.chosen.method.about().is_deterministic;
        for (trace, &subject) in traces.iter_mut().zip(&plan.subjects) {
            if let Subject::State(state) = subject
                && plan.model.layout().domain(state) == Domain::Real
                && !belief.estimate().is_diffuse(state)
            {
                let traced = match is_sample {
                    true => self.curve.trace_roughly(belief, state),
                    false => self.curve.trace(belief, state),
                };
                trace.marginal = traced
                    .ok()
                    .and_then(|()| Marginal::new(self.curve.points()));
            }
        }
    }

    fn open_bin(&mut self, subjects: usize) {
        if self.bins.len() == MOST_BINS {
            let mut bins = std::mem::take(&mut self.bins).into_iter();
            while let (Some(first), Some(second)) = (bins.next(), bins.next()) {
                self.bins.push(first.merged_with(&second));
            }
            self.rows_in_bin *= 2;
        }
        self.bins.push(Bin {
            times: Extent::default(),
            traces: vec![Trace::default(); subjects],
        });
    }
}

impl Trace {
    fn add_state(&mut self, plan: &Plan, block: Block, state: usize, cells: &[f64]) {
        let (columns, moments) = (&plan.columns, &cells[block.moments + 3 * state..]);
        if let Domain::Regime(_) = plan.model.layout().domain(state) {
            return self.add_lines(
                columns
                    .probabilities_of(block, state)
                    .map(|cell| cells[cell]),
            );
        }
        let [mut low, high] = Subject::State(state).limits(&plan.model);
        if plan.model.layout().domain(state) == Domain::Count && moments[0] >= 0.0 {
            low = 0.0;
        }
        self.band.add_band(moments, [low, high]);
        let quantiles = &cells[columns.quantiles_of(block, state)..][..columns.quantiles.len()];
        self.add_lines(quantiles.iter().copied());
    }

    fn add_lines(&mut self, values: impl Iterator<Item = f64>) {
        for (line, value) in values.enumerate() {
            self.lines
                .resize(self.lines.len().max(line + 1), Extent::default());
            self.lines[line].add(value);
        }
    }
}

impl Bin {
    fn merged_with(mut self, next: &Self) -> Self {
        self.times.merge(next.times);
        for (trace, next) in self.traces.iter_mut().zip(&next.traces) {
            trace.data.merge(next.data);
            trace.mean.merge(next.mean);
            trace.smoothed_mean.merge(next.smoothed_mean);
            trace.band.merge(next.band);
            trace.residual.merge(next.residual);
            (0..2).for_each(|end| trace.add_lines(next.lines.iter().map(|line| line.0[end])));
        }
        self
    }
}

impl Default for Extent {
    fn default() -> Self {
        Self([f64::NAN; 2])
    }
}

impl Extent {
    fn add(&mut self, value: f64) {
        if value.is_finite() {
            self.0 = [self.0[0].min(value), self.0[1].max(value)];
        }
    }

    /// `moments` starts with a mean and its sd.
    fn add_band(&mut self, moments: &[f64], [low, high]: [f64; 2]) {
        for side in [-BAND_SDS, BAND_SDS]
            .into_iter()
            .filter(|_| moments[1].is_finite())
        {
            self.add((moments[0] + side * moments[1]).clamp(low, high));
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|value| self.add(value));
    }
}
