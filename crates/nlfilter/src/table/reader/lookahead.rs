//! Records that were read early, to learn something of the whole table.

use std::collections::VecDeque;

use super::RecordSource;
use crate::table::records::Records;
use crate::table::{Arrival, Record, Schema, TableError, Time};

enum Item {
    /// A position among the records.
    Record(usize),
    Fault(Box<TableError>),
    End,
}

pub(super) struct Lookahead {
    records: Records,
    items: VecDeque<Item>,
    current: usize,
    /// Each series' latest time.
    last_times: Vec<Option<Time>>,
    has_risen: bool,
    has_fallen: bool,
    is_complete: bool,
}

impl Lookahead {
    pub(super) fn new(schema: &Schema) -> Self {
        Self {
            records: Records::new(schema),
            items: VecDeque::new(),
            current: 0,
            last_times: Vec::new(),
            has_risen: false,
            has_fallen: false,
            is_complete: false,
        }
    }

    /// Whether the time of some series has gone forwards.
    pub(super) fn has_risen(&self) -> bool {
        self.has_risen
    }

    /// Whether the table has ended, or a fault has spoilt all of it.
    pub(super) fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The observations that have a censored cell.
    pub(super) fn censored(&self) -> Vec<usize> {
        self.records.censored()
    }

    /// The share of a complete table that has been handed on.
    pub(super) fn progress(&self) -> Option<f64> {
        let left = self.items.len() as f64 / self.records.len().max(1) as f64;
        self.is_complete.then_some((1.0 - left).max(0.0))
    }

    /// Keeps what `source` has just given.
    pub(super) fn push(&mut self, outcome: Result<Arrival, TableError>, source: &dyn RecordSource) {
        let item = match outcome {
            Ok(Arrival::Waiting) => return,
            Ok(Arrival::End) => Item::End,
            Err(error) => Item::Fault(Box::new(error)),
            Ok(Arrival::Ready) => {
                let record = source.record();
                self.note_time(&record);
                self.records.push(&record);
                Item::Record(self.records.len() - 1)
            }
        };
        self.is_complete = match &item {
            Item::Record(_) => false,
            Item::Fault(error) => error.series.is_none(),
            Item::End => true,
        };
        self.items.push_back(item);
    }

    /// If the table is complete and its times only fall, reverses each series within the places that it
    /// takes, and says so. A fault then comes before every row that it spoils.
    pub(super) fn reverse_if_descending(&mut self) -> bool {
        if self.has_risen || !self.has_fallen || !self.is_complete {
            return false;
        }
        if matches!(self.items.back(), Some(Item::Fault(_))) {
            self.items.drain(..self.items.len() - 1);
            return false;
        }
        let mut stacks: Vec<Vec<Item>> = Vec::new();
        let mut places = Vec::with_capacity(self.items.len());
        for item in std::mem::take(&mut self.items) {
            let series = match &item {
                Item::Record(position) => self.records.series[*position],
                Item::Fault(error) => error.series.as_ref().map_or(0, |(series, _)| *series),
                Item::End => continue,
            };
            stacks.resize_with(stacks.len().max(series + 1), Vec::new);
            if !matches!(stacks[series].last(), Some(Item::Fault(_))) {
                stacks[series].push(item);
                places.push(series);
            }
        }
        let reversed = places.into_iter().filter_map(|series| stacks[series].pop());
        self.items = reversed.chain([Item::End]).collect();
        true
    }

    /// Hands on the next item, if any is left.
    #[inline]
    pub(super) fn advance(&mut self) -> Option<Result<Arrival, TableError>> {
        Some(match self.items.pop_front()? {
            Item::Record(position) => {
                self.current = position;
                Ok(Arrival::Ready)
            }
            Item::Fault(error) => Err(*error),
            Item::End => Ok(Arrival::End),
        })
    }

    #[inline]
    pub(super) fn record(&self) -> Record<'_> {
        self.records.get(self.current)
    }

    fn note_time(&mut self, record: &Record<'_>) {
        let length = self.last_times.len().max(record.series + 1);
        self.last_times.resize(length, None);
        let last = std::mem::replace(&mut self.last_times[record.series], record.time);
        match (record.time, last) {
            (Some(now), Some(last)) => {
                self.has_risen |= now.since(last, 1.0) > 0.0;
                self.has_fallen |= now.since(last, 1.0) < 0.0;
            }
            // Without times the rows count upwards.
            (None, _) => self.has_risen = true,
            (Some(_), None) => {}
        }
    }
}
