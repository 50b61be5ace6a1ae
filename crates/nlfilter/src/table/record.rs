//! One line of data, and the row that it becomes.

use model_file::{ModelFile, TimeUnit};
use state_space::{ErrorKind, Model, Row, Timeline};

use super::Time;

/// The values on one line of a table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    /// The line of the file, or `None` for a row that a forecast adds.
    pub line: Option<u64>,
    pub series: usize,
    pub time: Option<Time>,
    /// NaN marks a missing input.
    pub inputs: &'a [f64],
    pub observations: &'a [Option<f64>],
    pub truths: &'a [Option<f64>],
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
