//! Rows kept in memory.

use crate::{Censoring, Row};

#[derive(Clone, Copy, Debug, PartialEq)]
struct Header {
    index: usize,
    time: f64,
    dt: f64,
    inputs_end: usize,
    observations_end: usize,
}

/// A list of rows that owns their data, for work that passes over them more than once.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Series {
    headers: Vec<Header>,
    inputs: Vec<f64>,
    observations: Vec<Option<f64>>,
    /// Beside the observations, as far as the last row that has a censored one.
    censoring: Vec<Censoring>,
}

impl Series {
    /// An empty series.
    pub fn new() -> Self {
        Self::default()
    }

    /// Evenly spaced rows of one observation each. Takes `f64` or `Option<f64>` values.
    pub fn from_values(values: impl IntoIterator<Item = impl Into<Option<f64>>>) -> Self {
        let mut series = Self::new();
        for (index, value) in values.into_iter().enumerate() {
            series.push(&Row::new(index, &[value.into()]));
        }
        series
    }

    /// Appends a copy of `row`.
    #[inline]
    pub fn push(&mut self, row: &Row<'_>) {
        if row.is_censored() {
            let start = self.observations.len();
            self.censoring.resize(start, Censoring::None);
            self.censoring.extend_from_slice(row.censoring_list());
            self.censoring
                .resize(start + row.observations().len(), Censoring::None);
        }
        self.inputs.extend_from_slice(row.inputs());
        self.observations.extend_from_slice(row.observations());
        self.headers.push(Header {
            index: row.index(),
            time: row.time(),
            dt: row.dt(),
            inputs_end: self.inputs.len(),
            observations_end: self.observations.len(),
        });
    }

    /// Keeps the first `len` rows, and the memory of the rest.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.headers.truncate(len);
        let (inputs, observations) = self.starts(self.len());
        self.inputs.truncate(inputs);
        self.observations.truncate(observations);
        self.censoring.truncate(observations);
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.headers.len()
    }

    /// Whether there are no rows.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    /// The row at `position`, which must be below [`len`](Self::len).
    #[inline]
    pub fn row(&self, position: usize) -> Row<'_> {
        let header = self.headers[position];
        let (inputs, observations) = self.starts(position);
        Row::new(
            header.index,
            &self.observations[observations..header.observations_end],
        )
        .with_time(header.time, header.dt)
        .with_inputs(&self.inputs[inputs..header.inputs_end])
        .with_censoring(
            self.censoring
                .get(observations..header.observations_end)
                .unwrap_or_default(),
        )
    }

    /// The rows in order.
    pub fn rows(&self) -> impl DoubleEndedIterator<Item = Row<'_>> + ExactSizeIterator {
        (0..self.len()).map(|position| self.row(position))
    }

    #[inline]
    fn starts(&self, position: usize) -> (usize, usize) {
        let before = position.checked_sub(1).map(|before| self.headers[before]);
        before.map_or((0, 0), |header| {
            (header.inputs_end, header.observations_end)
        })
    }
}
