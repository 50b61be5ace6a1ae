//! A whole table in memory, sorted into its series.

use super::{Arrival, Reader, Record, TableError, Time};
use crate::Observer;

/// The rows of one series.
#[derive(Default)]
pub(crate) struct Group {
    /// `None` in a table of one series.
    pub name: Option<String>,
    /// The places of its records in the table.
    pub positions: Vec<usize>,
    /// The bad cell that cut it short.
    pub fault: Option<TableError>,
}

pub(crate) struct Dataset {
    pub file: String,
    pub groups: Vec<Group>,
    headers: Vec<(Option<u64>, usize, Option<Time>)>,
    inputs: Vec<f64>,
    /// Each record's observations, then its true states.
    values: Vec<Option<f64>>,
    input_count: usize,
    observation_count: usize,
    value_count: usize,
}

impl Dataset {
    /// Reads to the end. A bad cell in a table of many series spoils only its own.
    pub fn read(mut reader: Reader, observer: &dyn Observer) -> Result<Self, TableError> {
        let schema = reader.schema();
        let mut dataset = Self {
            file: reader.file().into(),
            groups: Vec::new(),
            headers: Vec::new(),
            inputs: Vec::new(),
            values: Vec::new(),
            input_count: schema.inputs.len(),
            observation_count: schema.observations.len(),
            value_count: schema.observations.len() + schema.truths.len(),
        };
        loop {
            match reader.advance(observer) {
                Ok(Arrival::Ready) => dataset.push(&reader),
                Ok(Arrival::Waiting) => {}
                Ok(Arrival::End) => return Ok(dataset),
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
    pub fn take_faults(&mut self) -> Vec<crate::Result<()>> {
        let faults = self.groups.iter_mut().map(|group| group.fault.take());
        faults
            .map(|fault| fault.map_or(Ok(()), |fault| Err(fault.into())))
            .collect()
    }

    pub fn len(&self) -> usize {
        self.headers.len()
    }

    #[inline]
    pub fn series_of(&self, position: usize) -> usize {
        self.headers[position].1
    }

    #[inline]
    pub fn record(&self, position: usize) -> Record<'_> {
        let (line, series, time) = self.headers[position];
        let values = &self.values[position * self.value_count..][..self.value_count];
        let (observations, truths) = values.split_at(self.observation_count);
        Record {
            line,
            series,
            time,
            inputs: &self.inputs[position * self.input_count..][..self.input_count],
            observations,
            truths,
        }
    }

    pub fn records(&self, series: usize) -> impl Iterator<Item = Record<'_>> {
        let positions = self.groups[series].positions.iter();
        positions.map(|&position| self.record(position))
    }

    fn push(&mut self, reader: &Reader) {
        let (record, position) = (reader.record(), self.len());
        let group = self.group(record.series, reader);
        if group.fault.is_none() {
            group.positions.push(position);
            self.headers.push((record.line, record.series, record.time));
            self.inputs.extend_from_slice(record.inputs);
            self.values.extend_from_slice(record.observations);
            self.values.extend_from_slice(record.truths);
        }
    }

    fn group(&mut self, series: usize, reader: &Reader) -> &mut Group {
        if series == self.groups.len() {
            self.groups.push(Group {
                name: reader.series_name(series).map(String::from),
                ..Group::default()
            });
        }
        &mut self.groups[series]
    }
}
