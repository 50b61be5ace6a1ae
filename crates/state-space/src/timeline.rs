//! From recorded values to rows.

use crate::row::check_size;
use crate::{Error, ErrorKind, Layout, Result, Row, Stage};

/// Numbers the rows of a series, finds the time between them, and turns paths into increments.
#[derive(Clone, Debug)]
pub struct Timeline {
    next_index: usize,
    last_time: f64,
    /// Each path's column, and its value at the row before.
    paths: Vec<(usize, Option<f64>)>,
    observations: Vec<Option<f64>>,
}

impl Timeline {
    /// A timeline before the first row of a model's data.
    pub fn new(layout: &Layout) -> Self {
        let paths = layout
            .entries(Stage::Observation)
            .iter()
            .filter(|entry| entry.is_increment());
        Self {
            next_index: 0,
            last_time: 0.0,
            paths: paths.map(|entry| (entry.targets()[0], None)).collect(),
            observations: vec![None; layout.observations().len()],
        }
    }

    /// Makes the next row. Without a `time`, the row's index is its time. A failure changes nothing.
    pub fn advance<'a>(
        &'a mut self,
        time: Option<f64>,
        inputs: &'a [f64],
        recorded: &[Option<f64>],
    ) -> Result<Row<'a>> {
        let index = self.next_index;
        let time = time.unwrap_or(index as f64);
        let dt = if index == 0 {
            0.0
        } else {
            time - self.last_time
        };
        let fail = |kind| Err(Error::from(kind).at_row(index));
        check_size("observations", self.observations.len(), recorded.len())
            .map_err(|error| error.at_row(index))?;
        if !(time.is_finite() && dt.is_finite()) {
            return fail(ErrorKind::NotFinite {
                quantity: "the time",
            });
        }
        if dt < 0.0 {
            return fail(ErrorKind::TimeRunsBackwards {
                from: self.last_time,
                to: time,
            });
        }
        self.observations.copy_from_slice(recorded);
        for (column, before) in &mut self.paths {
            let now = recorded[*column];
            let increment = now.zip(*before).map(|(now, before)| now - before);
            // A path that stands still in no time says nothing.
            self.observations[*column] = increment.filter(|&change| dt > 0.0 || change != 0.0);
            *before = now;
        }
        self.next_index += 1;
        self.last_time = time;
        Ok(Row::new(index, &self.observations)
            .with_time(time, dt)
            .with_inputs(inputs))
    }
}
