//! The names in the column that tells series apart.

use std::collections::HashMap;

/// Numbers the series in the order in which they first appear.
#[derive(Default)]
pub(super) struct SeriesNames {
    names: Vec<String>,
    by_name: HashMap<String, usize>,
    by_spelling: HashMap<Vec<u8>, usize>,
    last_spelling: Vec<u8>,
    last: usize,
}

impl SeriesNames {
    pub fn name(&self, series: usize) -> Option<&str> {
        self.names.get(series).map(String::as_str)
    }

    /// The series of a cell that has been seen before, and is not empty.
    #[inline]
    pub fn find(&mut self, cell: &[u8]) -> Option<usize> {
        if cell != self.last_spelling {
            self.last = *self.by_spelling.get(cell)?;
            cell.clone_into(&mut self.last_spelling);
        }
        Some(self.last)
    }

    /// Records a new spelling, which may decode to a name that is known.
    pub fn insert(&mut self, cell: &[u8], name: String) -> usize {
        let series = *self.by_name.entry(name).or_insert_with_key(|name| {
            self.names.push(name.clone());
            self.names.len() - 1
        });
        self.by_spelling.insert(cell.into(), series);
        series
    }
}
