//! The names in the column that tells series apart.

use std::collections::HashMap;

/// One way of writing a series' name.
struct Spelling {
    bytes: Vec<u8>,
    series: usize,
    /// The spelling that came after this one last time. Grouped and interleaved tables repeat it.
    successor: usize,
}

/// Numbers the series in the order in which they first appear.
#[derive(Default)]
pub(super) struct SeriesNames {
    names: Vec<String>,
    by_name: HashMap<String, usize>,
    spellings: Vec<Spelling>,
    by_bytes: HashMap<Vec<u8>, usize>,
    last: usize,
}

impl SeriesNames {
    pub(crate) fn name(&self, series: usize) -> Option<&str> {
        self.names.get(series).map(String::as_str)
    }

    /// The series of a cell that has been seen before.
    #[inline]
    pub(crate) fn find(&mut self, cell: &[u8]) -> Option<usize> {
        let expected = self.spellings.get(self.last)?.successor;
        // Names are short, so a loop is quicker than a call to `memcmp`.
        let found = match self.spellings[expected].bytes.iter().eq(cell) {
            true => expected,
            false => *self.by_bytes.get(cell)?,
        };
        Some(self.move_to(found))
    }

    /// Records a new spelling, which may decode to a name that is known.
    pub(crate) fn insert(&mut self, cell: &[u8], name: String) -> usize {
        let series = *self.by_name.entry(name).or_insert_with_key(|name| {
            self.names.push(name.clone());
            self.names.len() - 1
        });
        let new = self.spellings.len();
        self.by_bytes.insert(cell.into(), new);
        self.spellings.push(Spelling {
            bytes: cell.into(),
            series,
            successor: new,
        });
        self.move_to(new)
    }

    #[inline]
    fn move_to(&mut self, spelling: usize) -> usize {
        self.spellings[self.last].successor = spelling;
        self.last = spelling;
        self.spellings[spelling].series
    }
}
