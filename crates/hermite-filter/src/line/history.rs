//! The recent rows, with enough of their beliefs to compute the rest again.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use state_space::{Row, Series, Stage};

use super::level::{Level, Point, Shape};

/// How many rows a filter can replay.
pub(crate) const MEMORY: usize = 1024;
/// A filter keeps the belief of one row in this many, besides the last few.
const CHECKPOINT_EVERY: usize = 16;
const RECENT: usize = 4;

/// Running totals over the rows so far.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Totals {
    /// The logarithm of the mass that a mode beyond the cuts could have reached.
    pub hidden: f64,
    /// The surprise of a usual row.
    pub usual_surprise: f64,
    /// The error, in widths, that the rounding of large numbers can have built up.
    pub rounding: f64,
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            hidden: f64::NEG_INFINITY,
            usual_surprise: 0.5,
            rounding: 0.0,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    row: Series,
    pub level: Option<Level>,
    pub totals: Totals,
}

impl Record {
    #[inline]
    pub(crate) fn row(&self) -> Row<'_> {
        self.row.row(0)
    }
}

/// Records by their position in the series.
#[derive(Clone, Debug)]
pub(crate) struct History {
    records: VecDeque<Record>,
    first: usize,
    spare_rows: Vec<Series>,
    /// A smoother keeps every row and every belief.
    keeps_all: bool,
    /// Stands for the belief before the first row, on which the initial stage does not depend.
    origin: Shape,
}

impl History {
    pub(crate) fn new(keeps_all: bool) -> Self {
        Self {
            records: VecDeque::new(),
            first: 0,
            spare_rows: Vec::new(),
            keeps_all,
            origin: Shape::Points(vec![Point::certain(0.0)]),
        }
    }

    /// The number of rows so far, forgotten ones included.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.first + self.records.len()
    }

    #[inline]
    pub(crate) fn stage(position: usize) -> Stage {
        if position == 0 {
            Stage::Initial
        } else {
            Stage::Transition
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, row: &Row<'_>) {
        let mut kept = self.spare_rows.pop().unwrap_or_default();
        kept.truncate(0);
        kept.push(row);
        self.records.push_back(Record {
            row: kept,
            ..Record::default()
        });
    }

    /// Removes the last row, and returns its belief. `None` if there is no row.
    pub(crate) fn pop(&mut self) -> Option<Option<Level>> {
        let Some(record) = self.records.pop_back() else {
            self.first = 0;
            return None;
        };
        self.spare_rows.push(record.row);
        Some(record.level)
    }

    /// Forgets the oldest row if there are too many, and returns its belief.
    #[inline]
    pub(crate) fn trim(&mut self) -> Option<Level> {
        if self.keeps_all || self.records.len() <= MEMORY {
            return None;
        }
        let record = self.records.pop_front()?;
        self.first += 1;
        self.spare_rows.push(record.row);
        record.level
    }

    /// Takes out the belief that is no longer needed once `position` has been computed.
    #[inline]
    pub(crate) fn thin(&mut self, position: usize) -> Option<Level> {
        let old = position
            .checked_sub(RECENT)
            .filter(|&old| old >= self.first)?;
        if self.keeps_all || old % CHECKPOINT_EVERY == 0 {
            None
        } else {
            self[old].level.take()
        }
    }

    #[inline]
    pub(crate) fn level(&self, position: usize) -> Option<&Level> {
        self.records
            .get(position.checked_sub(self.first)?)?
            .level
            .as_ref()
    }

    /// The belief that the row at `position` starts from, if it is still kept.
    #[inline]
    pub(crate) fn before(&self, position: usize) -> Option<&Shape> {
        match position.checked_sub(1) {
            None => Some(&self.origin),
            Some(before) => Some(&self.level(before)?.shape),
        }
    }

    /// The row nearest before `wanted` from which a replay can start, or else the earliest that can.
    pub(crate) fn replay_start(&self, wanted: usize) -> usize {
        let can_start = |&position: &usize| self.before(position).is_some();
        let earlier = (self.first..=wanted).rev().find(can_start);
        earlier
            .or_else(|| (self.first..self.len()).find(can_start))
            .unwrap_or(wanted)
    }
}

impl Index<usize> for History {
    type Output = Record;

    #[inline]
    fn index(&self, position: usize) -> &Record {
        &self.records[position - self.first]
    }
}

impl IndexMut<usize> for History {
    #[inline]
    fn index_mut(&mut self, position: usize) -> &mut Record {
        &mut self.records[position - self.first]
    }
}
