//! What a plot needs of a series, in bounded memory: neighbouring rows are merged as it grows.

use state_space::{Belief, Model};

use super::Plan;
use super::density::Curve;
use crate::plot::{Marginal, TimeAxis};
use crate::table::{Record, Time};

/// The most states that are drawn, and the most observations.
pub(super) const MOST_LANES: usize = 4;
const MOST_BINS: usize = 512;

/// The half-width of a band, in sds.
const BAND_SDS: f64 = 2.0;

/// The lowest and the highest of some values, or NaN if there are none.
#[derive(Clone, Copy)]
pub(super) struct Extent(pub [f64; 2]);

/// One state or observation over the rows of a bin.
#[derive(Clone, Default)]
pub(super) struct Lane {
    /// The observed values, or a state's true ones.
    pub data: Extent,
    /// The filtered means of a state, or the predicted ones of an observation.
    pub mean: Extent,
    pub smoothed_mean: Extent,
    /// This and the marginal are the smoother's, if it runs.
    pub band: Extent,
    /// That of the bin's first row.
    pub marginal: Option<Marginal>,
}

pub(super) struct Bin {
    pub times: Extent,
    pub states: Vec<Lane>,
    pub observations: Vec<Lane>,
}

pub(super) struct Sketch {
    pub name: Option<String>,
    pub bins: Vec<Bin>,
    pub rows_in_bin: usize,
    pub first_time: Option<Time>,
    pub last_observed: Option<f64>,
    curve: Curve,
}

impl Sketch {
    pub(crate) fn new(name: Option<&str>) -> Self {
        Self {
            name: name.map(String::from),
            bins: Vec::new(),
            rows_in_bin: 1,
            first_time: None,
            last_observed: None,
            curve: Curve::default(),
        }
    }

    /// Takes the next row, with its cells of output.
    pub(crate) fn add_row(&mut self, plan: &Plan, row: usize, record: &Record<'_>, cells: &[f64]) {
        if row == self.bins.len() * self.rows_in_bin {
            self.open_bin(
                plan.model.layout().states().len(),
                record.observations.len(),
            );
        }
        let time = TimeAxis::position(row, record.time);
        self.first_time = self.first_time.or(record.time);
        if record.observations.iter().any(Option::is_some) {
            self.last_observed = Some(time);
        }
        let bin = &mut self.bins[row / self.rows_in_bin];
        bin.times.add(time);
        for (state, lane) in bin.states.iter_mut().enumerate() {
            let moments = &cells[plan.columns.filtered.moments + 3 * state..];
            let truth = record.truths.get(state).copied().flatten();
            lane.data.add(truth.unwrap_or(f64::NAN));
            lane.mean.add(moments[0]);
            if !plan.options.smooth {
                lane.band.add_band(moments);
            }
        }
        for (column, lane) in bin.observations.iter_mut().enumerate() {
            (lane.data).add(record.observations[column].unwrap_or(f64::NAN));
            if plan.options.forecast.is_some() {
                let moments = &cells[plan.columns.predictions_of(column)..];
                lane.mean.add(moments[0]);
                lane.band.add_band(moments);
            }
        }
    }

    pub(crate) fn add_smoothed(&mut self, plan: &Plan, row: usize, cells: &[f64]) {
        let lanes = &mut self.bins[row / self.rows_in_bin].states;
        for (lane, moments) in lanes
            .iter_mut()
            .zip(cells[plan.columns.smoothed.moments..].chunks(3))
        {
            lane.smoothed_mean.add(moments[0]);
            lane.band.add_band(moments);
        }
    }

    pub(crate) fn wants_belief(&self, row: usize) -> bool {
        row.is_multiple_of(self.rows_in_bin)
    }

    /// Takes the densities of a row that [`wants_belief`](Self::wants_belief), where there are any.
    pub(crate) fn add_belief(&mut self, row: usize, belief: &dyn Belief) {
        let lanes = &mut self.bins[row / self.rows_in_bin].states;
        for (state, lane) in lanes.iter_mut().enumerate() {
            let traced = self.curve.trace(belief, state).ok();
            lane.marginal = traced.and_then(|()| Marginal::new(self.curve.points()));
        }
    }

    fn open_bin(&mut self, states: usize, observations: usize) {
        if self.bins.len() == MOST_BINS {
            let mut bins = std::mem::take(&mut self.bins).into_iter();
            while let (Some(first), Some(second)) = (bins.next(), bins.next()) {
                self.bins.push(first.merged_with(&second));
            }
            self.rows_in_bin *= 2;
        }
        let lanes = |count: usize| vec![Lane::default(); count.min(MOST_LANES)];
        self.bins.push(Bin {
            times: Extent::default(),
            states: lanes(states),
            observations: lanes(observations),
        });
    }
}

impl Bin {
    fn merged_with(mut self, next: &Self) -> Self {
        self.times.merge(next.times);
        let lanes = self.states.iter_mut().chain(&mut self.observations);
        for (lane, next) in lanes.zip(next.states.iter().chain(&next.observations)) {
            lane.data.merge(next.data);
            lane.mean.merge(next.mean);
            lane.band.merge(next.band);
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
    fn add_band(&mut self, moments: &[f64]) {
        self.add(moments[0] - BAND_SDS * moments[1]);
        self.add(moments[0] + BAND_SDS * moments[1]);
    }

    fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|value| self.add(value));
    }
}
