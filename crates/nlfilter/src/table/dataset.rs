//! A whole table in memory, sorted into its series.

use super::records::Records;
use super::{Arrival, Place, Reader, Record, TableError};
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
    records: Records,
    /// Lines for the summary, on how the table was read.
    pub notes: Vec<String>,
}

impl Dataset {
    /// Reads to the end. A bad cell in a table of many series spoils only its own.
    pub(crate) fn read(mut reader: Reader, observer: &dyn Observer) -> crate::Result<Self> {
        let mut dataset = Self {
            file: reader.file().into(),
            records: Records::new(reader.schema()),
            ..Self::default()
        };
        loop {
            observer.check()?;
            match reader.advance(observer) {
                Ok(Arrival::Ready) => dataset.push(&reader),
                Ok(Arrival::Waiting) => {}
                Ok(Arrival::End) => break,
                Err(error) => match error.series {
                    Some((series, _)) => {
                        _ = dataset.group(series, &reader).fault.get_or_insert(error)
                    }
                    None => return Err(error.into()),
                },
            }
        }
        dataset.notes = reader.notes();
        Ok(dataset.sorted())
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
        &self.records.series
    }

    #[inline]
    pub(crate) fn record_at(&self, position: usize) -> Record<'_> {
        self.records.get(position)
    }

    #[inline]
    pub(crate) fn record(&self, series: usize, row: usize) -> Record<'_> {
        self.records
            .get(self.order[self.groups[series].start + row])
    }

    pub(crate) fn place(&self, series: usize, row: usize) -> Place<'_> {
        let Record { origin, time, .. } = self.record(series, row);
        Place {
            file: &self.file,
            series: self.groups[series].name.as_deref(),
            origin,
            row,
            time,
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
            self.records.push(&record);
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
        for (position, &series) in self.records.series.iter().enumerate() {
            self.order[free[series]] = position;
            free[series] += 1;
        }
        self
    }
}
