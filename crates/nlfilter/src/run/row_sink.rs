//! Where a series' rows of output go.

use crate::table::{Batch, Key, Origin, Place, Time};

/// Takes the output of one series.
pub(super) trait RowSink {
    fn add_row(&mut self, place: &Place<'_>, cells: &[f64]);

    /// The table of densities, if one is wanted.
    fn density(&mut self) -> Option<&mut Batch>;
}

/// Adds a row of estimates to a batch.
#[inline]
pub(super) fn add_estimates(
    batch: &mut Batch,
    series: Option<&str>,
    (origin, time): (Option<Origin>, Time),
    cells: &[f64],
) {
    match series {
        Some(series) => batch.row(&[Key::Text(series), Key::Time(time)], cells),
        None => batch.row(&[Key::Time(time)], cells),
    }
    batch.mark_origin(origin);
}
