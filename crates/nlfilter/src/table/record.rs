//! One line of data, and the row that it becomes.

use std::fmt;

use model_file::{ModelFile, TimeUnit};
use state_space::{ErrorKind, Model, Row, Timeline};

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
    truths: Vec<Option<f64>>,
}

impl Values {
    pub(super) fn new(schema: &Schema) -> Self {
        Self {
            series: None,
            time: None,
            inputs: vec![f64::NAN; schema.inputs.len()],
            observations: vec![None; schema.observations.len()],
            truths: vec![None; schema.truths.len()],
        }
    }

    /// Makes every number missing.
    pub(super) fn clear(&mut self) {
        self.inputs.fill(f64::NAN);
        self.observations.fill(None);
        self.truths.fill(None);
    }

    /// Takes each number from its column. A true state that is no number is only missing.
    #[inline]
    pub(super) fn read<E>(
        &mut self,
        positions: &Positions,
        mut number: impl FnMut(usize) -> Result<Option<f64>, E>,
    ) -> Result<(), E> {
        for (value, &column) in self.inputs.iter_mut().zip(&positions.inputs) {
            *value = number(column)?.unwrap_or(f64::NAN);
        }
        for (value, &column) in self.observations.iter_mut().zip(&positions.observations) {
            *value = number(column)?;
        }
        for (value, &column) in self.truths.iter_mut().zip(&positions.truths) {
            *value = column.and_then(|column| number(column).ok()?);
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
        let row = (self.timeline).advance(time, record.inputs, record.observations)?;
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
