//! Rows whose states all follow from one random variable: a row with noise, and those after it without.

use numerics::find_root;

use super::rule::{RULE, range};
use crate::case::RowEntry;
use crate::{Case, Family};

/// The order of a place where nothing breaks. A jump has order 0, a kink 1, and so on.
pub(super) const SMOOTH: i32 = 100;

/// One row of a case, in standard units.
pub(super) struct Step {
    pub(super) arrival: RowEntry,
    pub(super) readings: Vec<(RowEntry, f64)>,
    /// The first sensor, whether it is read or not.
    pub(super) first_sensor: RowEntry,
}

impl Step {
    pub(super) fn new(case: &Case, row: usize) -> Self {
        let sensors = case.sensors.iter().zip(&case.records[row].observations);
        let readings = sensors.filter_map(|(sensor, &y)| {
            Some((
                case.at_row(sensor, row),
                case.units.of(sensor.family).standard(y?),
            ))
        });
        Self {
            arrival: case.arrival(row),
            readings: readings.collect(),
            first_sensor: case.at_row(&case.sensors[0], row),
        }
    }

    pub(super) fn has_noise(&self) -> bool {
        let RowEntry { family, spread, .. } = &self.arrival;
        *family != Family::Exact && [0.7, 1.9].iter().any(|&x| spread.at(x) != 0.0)
    }

    /// The log-likelihood that the row would have if each sensor were centred on its reading.
    pub(super) fn ln_ceiling(&self, x: f64) -> f64 {
        let peak = |(RowEntry { family, spread, .. }, y): &(RowEntry, f64)| {
            family.ln_density(
                *y,
                family.likeliest_centre(*y, -1e3 - y.abs(), 1e3 + y.abs()),
                spread.at(x),
            )
        };
        self.readings.iter().map(peak).sum()
    }
}

/// How the variable of integration gives the first state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Axis {
    Line,
    /// Positive states are tabulated by their logarithm, which smooths the density at zero.
    Log,
    /// A known state, whatever the variable.
    Point(f64),
}

#[derive(Clone, Copy)]
pub(super) struct Stretch<'c> {
    pub(super) axis: Axis,
    pub(super) steps: &'c [Step],
}

/// A function of the variable that marks a place to break the quadrature.
pub(super) struct Marker<'c> {
    function: Box<dyn Fn(f64) -> f64 + 'c>,
    /// Whether the place is where the function turns, or where it changes sign.
    is_turn: bool,
    pub(super) order: i32,
}

impl<'c> Marker<'c> {
    fn new(is_turn: bool, order: i32, function: impl Fn(f64) -> f64 + 'c) -> Self {
        Self {
            function: Box::new(function),
            is_turn,
            order,
        }
    }

    /// One of its places strictly between `low` and `high`.
    pub(super) fn find(&self, low: f64, high: f64) -> Option<f64> {
        let size = 1.0 + low.abs().max(high.abs());
        let step = size * if self.is_turn { 1e-7 } else { 1e-12 };
        let signed = |v: f64| {
            if !self.is_turn {
                return (self.function)(v);
            }
            let (left, right) = ((self.function)(v - step), (self.function)(v + step));
            let is_flat = (right - left).abs() <= 1e-14 * (1.0 + left.abs());
            if is_flat { 0.0 } else { right - left }
        };
        let (low, high) = (low + 4.0 * step, high - 4.0 * step);
        if low >= high {
            return None;
        }
        let points = [low].into_iter().chain(RULE.nodes(low, high)).chain([high]);
        let mut signs = points
            .map(|v| (v, signed(v)))
            .filter(|(_, value)| value.abs() > 0.0);
        let (mut before, first) = signs.next()?;
        for (v, value) in signs {
            if (value < 0.0) != (first < 0.0) {
                return find_root(signed, before, v, 0.0).ok();
            }
            before = v;
        }
        None
    }
}

impl<'c> Stretch<'c> {
    /// The state at each row.
    pub(super) fn states(self, v: f64) -> impl Iterator<Item = f64> + 'c {
        let first = match self.axis {
            Axis::Line => v,
            Axis::Log => v.exp(),
            Axis::Point(x) => x,
        };
        self.steps.iter().enumerate().scan(first, |x, (row, step)| {
            *x = if row == 0 {
                *x
            } else {
                step.arrival.centre.at(*x)
            };
            Some(*x)
        })
    }

    fn state(self, row: usize, v: f64) -> f64 {
        self.states(v).nth(row).unwrap_or(0.0)
    }

    pub(super) fn last_state(self, v: f64) -> f64 {
        self.states(v).last().unwrap_or(0.0)
    }

    pub(super) fn ln_likelihood(self, v: f64) -> f64 {
        let rows = self.steps.iter().zip(self.states(v));
        let readings =
            rows.flat_map(|(step, x)| step.readings.iter().map(move |reading| (reading, x)));
        let ln_density = |((sensor, y), x): (&(RowEntry, f64), f64)| {
            sensor
                .family
                .ln_density(*y, sensor.centre.at(x), sensor.spread.at(x))
        };
        readings.map(ln_density).sum()
    }

    /// About the most that the log-likelihood can be between two points, narrow peaks included.
    pub(super) fn ln_likelihood_bound(self, low: f64, high: f64) -> f64 {
        let points = RULE.nodes(low, high).into_iter().chain([low, high]);
        let states: Vec<Vec<f64>> = points.map(|v| self.states(v).collect()).collect();
        let mut bound = 0.0;
        for (row, step) in self.steps.iter().enumerate() {
            for (
                RowEntry {
                    family,
                    centre,
                    spread,
                },
                y,
            ) in &step.readings
            {
                let (least, most) = range(states.iter().map(|states| centre.at(states[row])));
                // A turn between two nodes can take the centre a little past what was seen.
                let margin = 0.02 * (most - least).min(f64::MAX);
                let best = family.likeliest_centre(*y, least - margin, most + margin);
                let (narrow, wide) = range(states.iter().map(|states| spread.at(states[row])));
                let gap = (family.axis(*y) - family.axis(best)).abs();
                let spreads = [narrow, wide, gap.max(narrow).min(wide)];
                let count = if narrow == wide { 1 } else { spreads.len() };
                let densities = spreads[..count]
                    .iter()
                    .map(|&spread| family.ln_density(*y, best, spread));
                bound += range(densities).1;
            }
        }
        bound
    }

    /// Where to cut the bumps and waves of the sensors and of the `next` move. A later row's are in
    /// the right place if it has the same time as the first.
    pub(super) fn landmarks(self, next: Option<&'c RowEntry>) -> impl Iterator<Item = f64> + 'c {
        let sensors = self
            .steps
            .iter()
            .flat_map(|step| &step.readings)
            .map(|reading| &reading.0);
        let entries = sensors.chain(next).filter(move |_| self.axis == Axis::Line);
        entries.flat_map(|entry| [entry.centre.landmarks(), entry.spread.landmarks()].concat())
    }

    /// Marks wherever the likelihood, or the move to the `next` row, is not smooth, and wherever that
    /// move folds.
    pub(super) fn markers(self, next: Option<&'c RowEntry>) -> Vec<Marker<'c>> {
        let (mut markers, last) = (Vec::new(), self.steps.len() - 1);
        let mut kinks = |entry: &'c RowEntry, row: usize, order: i32| {
            for [left, right] in entry.centre.kinks().into_iter().chain(entry.spread.kinks()) {
                let gap = |x: f64| left.at(x) - right.at(x);
                markers.push(Marker::new(false, order, move |v| gap(self.state(row, v))));
            }
        };
        for (row, step) in self.steps.iter().enumerate() {
            step.readings
                .iter()
                .for_each(|(sensor, _)| kinks(sensor, row, 1));
            if row > 0 {
                kinks(&step.arrival, row - 1, 0);
            }
        }
        next.into_iter().for_each(|next| kinks(next, last, 0));
        let shifted = move |entry: &'c RowEntry, row: usize, noise: f64, y: f64| {
            let at = move |x: f64| entry.centre.at(x) + noise * entry.spread.at(x) - y;
            move |v: f64| at(self.state(row, v))
        };
        for (row, step) in self.steps.iter().enumerate() {
            for (sensor, y) in &step.readings {
                let order = i32::from(sensor.family != Family::Uniform);
                for &corner in sensor.family.corners() {
                    markers.push(Marker::new(false, order, shifted(sensor, row, corner, *y)));
                    markers.push(Marker::new(true, SMOOTH, shifted(sensor, row, corner, *y)));
                }
            }
        }
        if let Some(next) = next {
            let corners = Some(next.family.corners()).filter(|corners| !corners.is_empty());
            let turn = |&corner: &f64| Marker::new(true, 0, shifted(next, last, corner, 0.0));
            markers.extend(corners.unwrap_or(&[0.0]).iter().map(turn));
        }
        markers
    }
}
