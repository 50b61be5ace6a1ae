//! The recent rows, with enough of their beliefs to compute the rest again.

use std::collections::VecDeque;

use state_space::{Row, Series, Stage};

/// The memory that a belief holds.
pub(crate) trait Footprint {
    /// Its size in bytes. It must not change while a [`History`] holds the belief.
    fn bytes(&self) -> usize;
}

/// What a [`History`] keeps. These trade memory against the reach and the cost of a replay.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retention {
    /// The oldest rows are forgotten while there are more than this,
    pub rows: usize,
    /// or while the beliefs take more bytes than this.
    pub bytes: usize,
    /// While the beliefs take at least this many bytes, only checkpoints and recent rows keep theirs.
    pub thin_from_bytes: usize,
    /// A row is a checkpoint if its position is a multiple of this.
    pub checkpoint_every: usize,
    /// How many of the last rows always keep their beliefs.
    pub recent: usize,
}

/// The stage that gives the state of the row at `position`.
#[inline]
pub(crate) fn stage_at(position: usize) -> Stage {
    if position == 0 {
        Stage::Initial
    } else {
        Stage::Transition
    }
}

#[derive(Clone, Debug)]
struct Record<B, S> {
    row: Series,
    belief: Option<B>,
    summary: S,
}

/// Rows by their position in the series. Each has a small summary `S`, and may have a belief `B`.
#[derive(Clone, Debug)]
pub(crate) struct History<B, S> {
    records: VecDeque<Record<B, S>>,
    /// The position of the oldest record.
    first: usize,
    bytes: usize,
    retention: Retention,
    spare_rows: Vec<Series>,
}

impl<B: Footprint, S: Default> History<B, S> {
    pub(crate) fn new(retention: Retention) -> Self {
        Self {
            records: VecDeque::new(),
            first: 0,
            bytes: 0,
            retention,
            spare_rows: Vec::new(),
        }
    }

    pub(crate) fn retention(&self) -> Retention {
        self.retention
    }

    /// The positions of the rows that are not yet forgotten.
    #[inline]
    pub(crate) fn positions(&self) -> std::ops::Range<usize> {
        self.first..self.len()
    }

    /// The number of rows so far, forgotten ones included.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.first + self.records.len()
    }

    /// The bytes of the beliefs that are kept.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Forgets everything. The next row has the position `next`.
    pub(crate) fn restart_at(&mut self, next: usize) {
        self.records.clear();
        (self.first, self.bytes) = (next, 0);
    }

    /// Appends a row without a belief, and returns its position.
    #[inline]
    pub(crate) fn push(&mut self, row: &Row<'_>) -> usize {
        let mut copy = self.spare_rows.pop().unwrap_or_default();
        copy.truncate(0);
        copy.push(row);
        self.records.push_back(Record {
            row: copy,
            belief: None,
            summary: S::default(),
        });
        self.len() - 1
    }

    /// Removes the last row, and returns its belief.
    pub(crate) fn pop(&mut self) -> Option<B> {
        let record = self.records.pop_back()?;
        self.release(record)
    }

    /// The row at one of the [`positions`](Self::positions).
    #[inline]
    pub(crate) fn row(&self, position: usize) -> Row<'_> {
        self.records[position - self.first].row.row(0)
    }

    /// The summary at one of the [`positions`](Self::positions). It outlives the row's belief.
    #[inline]
    pub(crate) fn summary(&self, position: usize) -> &S {
        &self.records[position - self.first].summary
    }

    /// The belief at any position, if it is kept.
    #[inline]
    pub(crate) fn belief(&self, position: usize) -> Option<&B> {
        let record = self.records.get(position.checked_sub(self.first)?)?;
        record.belief.as_ref()
    }

    /// Sets a row's belief and summary, and returns the belief that it had.
    #[inline]
    pub(crate) fn store(&mut self, position: usize, belief: B, summary: S) -> Option<B> {
        let old = self.take(position);
        self.bytes += belief.bytes();
        let record = &mut self.records[position - self.first];
        (record.belief, record.summary) = (Some(belief), summary);
        old
    }

    /// Takes out a row's belief, and leaves the row and its summary.
    #[inline]
    pub(crate) fn take(&mut self, position: usize) -> Option<B> {
        let record = self.records.get_mut(position.checked_sub(self.first)?)?;
        let belief = record.belief.take()?;
        self.bytes -= belief.bytes();
        Some(belief)
    }

    /// Takes out the belief that need not be kept once the row at `position` has its own.
    #[inline]
    pub(crate) fn thin(&mut self, position: usize) -> Option<B> {
        let old = position.checked_sub(self.retention.recent)?;
        let is_checkpoint = old.is_multiple_of(self.retention.checkpoint_every);
        if is_checkpoint || self.bytes() < self.retention.thin_from_bytes {
            return None;
        }
        self.take(old)
    }

    /// Forgets the oldest rows while there is too much, and hands their beliefs to `recycle`. The last
    /// two rows always stay, so that the last can be computed again.
    #[inline]
    pub(crate) fn trim(&mut self, mut recycle: impl FnMut(B)) {
        while (self.records.len() > self.retention.rows || self.bytes > self.retention.bytes)
            && self.records.len() > 2
            && let Some(record) = self.records.pop_front()
        {
            self.first += 1;
            self.release(record).map(&mut recycle);
        }
    }

    /// The last row at or before `wanted` that has its belief, or else the first row that has one.
    pub(crate) fn checkpoint(&self, wanted: usize) -> Option<usize> {
        let is_kept = |&position: &usize| self.belief(position).is_some();
        let earlier = (self.first..=wanted).rfind(is_kept);
        earlier.or_else(|| self.positions().find(is_kept))
    }

    #[inline]
    fn release(&mut self, record: Record<B, S>) -> Option<B> {
        self.spare_rows.push(record.row);
        record.belief.inspect(|belief| self.bytes -= belief.bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Footprint for usize {
        fn bytes(&self) -> usize {
            10
        }
    }

    const EVERYTHING: Retention = Retention {
        rows: usize::MAX,
        bytes: usize::MAX,
        thin_from_bytes: usize::MAX,
        checkpoint_every: 4,
        recent: 2,
    };

    /// A history of 20 rows, in which each belief, summary and observation is the row's position.
    fn filled(retention: Retention) -> History<usize, usize> {
        let series = Series::from_values((0..20).map(f64::from));
        let mut history = History::new(retention);
        for position in 0..20 {
            assert_eq!(history.push(&series.row(position)), position);
            history.store(position, position, position);
            history.thin(position);
            history.trim(drop);
        }
        history
    }

    fn kept(history: &History<usize, usize>) -> Vec<usize> {
        let kept: Vec<_> = (0..25)
            .filter_map(|at| history.belief(at).copied())
            .collect();
        assert_eq!(history.bytes(), 10 * kept.len());
        kept
    }

    #[test]
    fn thinning_leaves_checkpoints_and_recent_rows() {
        let history = filled(Retention {
            rows: 10,
            thin_from_bytes: 0,
            ..EVERYTHING
        });
        assert_eq!(history.positions(), 10..20);
        assert_eq!(kept(&history), [12, 16, 18, 19]);
        assert_eq!(history.row(13).observations(), [Some(13.0)]);
        assert_eq!(*history.summary(13), 13);
        let starts = [3, 12, 15, 17, 19].map(|wanted| history.checkpoint(wanted).unwrap());
        assert_eq!(starts, [12, 12, 12, 16, 19]);
    }

    #[test]
    fn thinning_starts_at_its_size() {
        let history = filled(Retention {
            thin_from_bytes: 150,
            ..EVERYTHING
        });
        assert_eq!(kept(&history)[11..], [11, 12, 16, 18, 19]);
    }

    #[test]
    fn a_limit_on_bytes_spares_the_last_two_rows() {
        let with_bytes = |bytes| {
            kept(&filled(Retention {
                bytes,
                ..EVERYTHING
            }))
        };
        assert_eq!(with_bytes(35), [17, 18, 19]);
        assert_eq!(with_bytes(0), [18, 19]);
    }

    #[test]
    fn replacing_and_removing_beliefs_keeps_the_count_of_bytes() {
        let mut history = filled(EVERYTHING);
        assert_eq!(history.store(5, 50, 5), Some(5));
        assert_eq!((history.pop(), history.take(0)), (Some(19), Some(0)));
        assert_eq!((history.len(), kept(&history).len()), (19, 18));
        history.restart_at(7);
        assert_eq!((history.positions(), history.checkpoint(9)), (7..7, None));
    }
}
