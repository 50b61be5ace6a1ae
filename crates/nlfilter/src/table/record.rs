//! One line of data, and the row that it becomes.

use std::fmt;

use model_file::{ModelFile, TimeUnit};
use state_space::{Censoring, ErrorKind, Model, Row, Timeline};

use super::header::Positions;
use super::{Schema, Time};

/// Where a record stands in its table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    /// A file's line, from 1.
    Line(u64),
    /// A frame's row, from 0.
    Row(usize),
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(formatter, "line {line}"),
            Self::Row(row) => write!(formatter, "position {row}"),
        }
    }
}

/// The values on one line of a table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    /// `None` for a row that a forecast adds.
    pub origin: Option<Origin>,
    pub series: usize,
    pub time: Option<Time>,
    /// NaN marks a missing input.
    pub inputs: &'a [f64],
    pub observations: &'a [Option<f64>],
    /// Empty, or for each observation whether it is only a limit.
    pub censoring: &'a [Censoring],
    pub truths: &'a [Option<f64>],
}

impl<'a> Record<'a> {
    /// A row that no table holds.
    pub(crate) fn added(
        time: Option<Time>,
        inputs: &'a [f64],
        observations: &'a [Option<f64>],
    ) -> Self {
        Self {
            origin: None,
            series: 0,
            time,
            inputs,
            observations,
            censoring: &[],
            truths: &[],
        }
    }
}

/// The record that a reader is filling.
pub(super) struct Values {
    pub series: Option<usize>,
    pub time: Option<Time>,
    inputs: Vec<f64>,
    pub observations: Vec<Option<f64>>,
    /// Empty unless this record has a censored cell.
    censoring: Vec<Censoring>,
    truths: Vec<Option<f64>>,
}

impl Values {
    pub(super) fn new(schema: &Schema) -> Self {
        Self {
            series: None,
            time: None,
            inputs: vec![f64::NAN; schema.inputs.len()],
            observations: vec![None; schema.observations.len()],
            censoring: Vec::new(),
            truths: vec![None; schema.truths.len()],
        }
    }

    /// Makes every number missing.
    pub(super) fn clear(&mut self) {
        self.inputs.fill(f64::NAN);
        self.observations.fill(None);
        self.censoring.clear();
        self.truths.fill(None);
    }

    /// Takes each number from its column, saying whether it may be censored. A true state that is no number is only missing.
    #[inline]
    pub(super) fn read<E>(
        &mut self,
        positions: &Positions,
        mut number: impl FnMut(usize, bool) -> Result<(Option<f64>, Censoring), E>,
    ) -> Result<(), E> {
        for (value, &column) in self.inputs.iter_mut().zip(&positions.inputs) {
            *value = number(column, false)?.0.unwrap_or(f64::NAN);
        }
        self.censoring.clear();
        for (position, &column) in positions.observations.iter().enumerate() {
            let side;
            (self.observations[position], side) = number(column, true)?;
            if side != Censoring::None {
                self.censoring
                    .resize(positions.observations.len(), Censoring::None);
                self.censoring[position] = side;
            }
        }
        for (value, &column) in self.truths.iter_mut().zip(&positions.truths) {
            *value = column.and_then(|column| number(column, false).ok()?.0);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn record(&self, origin: Origin) -> Record<'_> {
        Record {
            origin: Some(origin),
            series: self.series.unwrap_or(0),
            time: self.time,
            inputs: &self.inputs,
            observations: &self.observations,
            censoring: &self.censoring,
            truths: &self.truths,
        }
    }
}

/// A [`Timeline`] that also takes dates.
#[derive(Clone, Debug)]
pub(crate) struct Clock {
    timeline: Timeline,
    unit_seconds: f64,
    last: Option<Time>,
}

impl Clock {
    pub(crate) fn new(model: &ModelFile) -> Self {
        Self {
            timeline: Timeline::new(model.layout()),
            unit_seconds: model.time_unit().unwrap_or_default().seconds(),
            last: None,
        }
    }

    /// For a simulation, in which lagged values from before the first row are 0.
    pub(crate) fn simulated(mut self) -> Self {
        self.timeline = self.timeline.with_presample(0.0);
        self
    }

    /// Goes on from so many rows, the last of which had this `t` and was written as `last`.
    pub(crate) fn resume(
        model: &ModelFile,
        (rows, time): (usize, f64),
        memory: &[f64],
        last: Option<Time>,
    ) -> state_space::Result<Self> {
        Ok(Self {
            timeline: Timeline::resume(model.layout(), rows, time, memory)?,
            last,
            ..Self::new(model)
        })
    }

    pub(crate) fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    /// The time of the last row, as it was written.
    pub(crate) fn last(&self) -> Option<Time> {
        self.last
    }

    /// Replaces the readings of the last row with drawn ones, for later lags.
    pub(crate) fn record(&mut self, readings: &[Option<f64>]) {
        self.timeline.record(readings);
    }

    /// The span from one time to another, in the model's unit.
    pub(crate) fn between(&self, from: Time, to: Time) -> f64 {
        to.since(from, self.unit_seconds)
    }

    /// The time `span` after `start`, in the model's unit.
    pub(crate) fn after(&self, start: Time, span: f64) -> Option<Time> {
        start.after(span, self.unit_seconds)
    }

    /// `span`, which is in the model's unit, in seconds.
    pub(crate) fn seconds(&self, span: f64) -> f64 {
        span * self.unit_seconds
    }

    /// `span` as a number of calendar months, if it is as near to one as their lengths allow.
    pub(crate) fn whole_months(&self, span: f64) -> Option<usize> {
        let months = span * self.unit_seconds / TimeUnit::Months.seconds();
        (months > 0.5 && (months - months.round()).abs() < 0.1).then_some(months.round() as usize)
    }

    #[inline]
    pub(crate) fn advance<'a>(&'a mut self, record: &Record<'a>) -> state_space::Result<Row<'a>> {
        let time = record.time.map(|time| time.value(self.unit_seconds));
        let row = (self.timeline).advance_censored(
            time,
            record.inputs,
            record.observations,
            record.censoring,
        )?;
        let (Some(now), Some(last)) = (record.time, std::mem::replace(&mut self.last, record.time))
        else {
            return Ok(row);
        };
        let dt = now.since(last, self.unit_seconds);
        if dt < 0.0 {
            let (from, to) = (row.time() - dt, row.time());
            return Err(ErrorKind::TimeRunsBackwards { from, to }.into());
        }
        Ok(row.with_time(row.time(), dt))
    }
}
