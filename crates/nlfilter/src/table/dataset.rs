//! A whole table in memory, sorted into its series.

use super::{Arrival, Reader, Record, TableError, Time};
use crate::Observer;

/// The rows of one series.
#[derive(Default)]
pub(crate) struct Group {
    /// `None` in a table of one series.
    pub name: Option<String>,
    pub rows: usize,
    /// The bad cell that cut it short.
    pub fault: Option<TableError>,
    /// Where its records start in the dataset's `order`.
    start: usize,
}

/// A record's position is its place in the table, and its row its place in its series.
#[derive(Default)]
pub(crate) struct Dataset {
    pub file: String,
    pub groups: Vec<Group>,
    /// The positions of the first series, then those of the second, and so on.
    order: Vec<usize>,
    series: Vec<usize>,
    lines: Vec<u64>,
    /// Empty without a time column.
    times: Vec<Time>,
    inputs: Vec<f64>,
    /// Each record's observations, then its true states.
    values: Vec<Option<f64>>,
    input_count: usize,
    observation_count: usize,
    value_count: usize,
}

impl Dataset {
    /// Reads to the end. A bad cell in a table of many series spoils only its own.
    pub(crate) fn read(mut reader: Reader, observer: &dyn Observer) -> Result<Self, TableError> {
        let schema = reader.schema();
        let mut dataset = Self {
            file: reader.file().into(),
            input_count: schema.inputs.len(),
            observation_count: schema.observations.len(),
            value_count: schema.observations.len() + schema.truths.len(),
            ..Self::default()
        };
        loop {
            match reader.advance(observer) {
                Ok(Arrival::Ready) => dataset.push(&reader),
                Ok(Arrival::Waiting) => {}
                Ok(Arrival::End) => return Ok(dataset.sorted()),
                Err(error) => match error.series {
                    Some((series, _)) => {
                        _ = dataset.group(series, &reader).fault.get_or_insert(error)
                    }
                    None => return Err(error),
                },
            }
        }
    }

    /// For each series, whether all its cells were read.
    pub(crate) fn take_faults(&mut self) -> Vec<crate::Result<()>> {
        let faults = self.groups.iter_mut().map(|group| group.fault.take());
        faults
            .map(|fault| fault.map_or(Ok(()), |fault| Err(fault.into())))
            .collect()
    }

    /// The series at each position.
    pub(crate) fn series(&self) -> &[usize] {
        &self.series
    }

    #[inline]
    pub(crate) fn time_at(&self, position: usize) -> Option<Time> {
        self.times.get(position).copied()
    }

    #[inline]
    pub(crate) fn record(&self, series: usize, row: usize) -> Record<'_> {
        let position = self.order[self.groups[series].start + row];
        let values = &self.values[position * self.value_count..][..self.value_count];
        let (observations, truths) = values.split_at(self.observation_count);
        Record {
            line: Some(self.lines[position]),
            series,
            time: self.time_at(position),
            inputs: &self.inputs[position * self.input_count..][..self.input_count],
            observations,
            truths,
        }
    }

    pub(crate) fn records(&self, series: usize) -> impl Iterator<Item = Record<'_>> {
        (0..self.groups[series].rows).map(move |row| self.record(series, row))
    }

    #[inline]
    fn push(&mut self, reader: &Reader) {
        let record = reader.record();
        let group = self.group(record.series, reader);
        if group.fault.is_none() {
            group.rows += 1;
            self.series.push(record.series);
            self.lines.extend(record.line);
            self.times.extend(record.time);
            record.inputs.iter().for_each(|&it| self.inputs.push(it));
            let values = record.observations.iter().chain(record.truths);
            values.for_each(|&it| self.values.push(it));
        }
    }

    #[inline]
    fn group(&mut self, series: usize, reader: &Reader) -> &mut Group {
        if series == self.groups.len() {
            self.groups.push(Group {
                name: reader.series_name(series).map(String::from),
                ..Group::default()
            });
        }
        &mut self.groups[series]
    }

    fn sorted(mut self) -> Self {
        let mut total = 0;
        for group in &mut self.groups {
            (group.start, total) = (total, total + group.rows);
        }
        let mut free: Vec<usize> = self.groups.iter().map(|group| group.start).collect();
        self.order = vec![0; total];
        for (position, &series) in self.series.iter().enumerate() {
            self.order[free[series]] = position;
            free[series] += 1;
        }
        self
    }
}
