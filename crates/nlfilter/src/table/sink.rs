//! Where a command's table goes: into CSV text, or into typed columns.

use std::io::{self, Write};

use super::{Column, Frame, Labels, Origin, Time, write};

/// Text is written once there is so much of it. A speed setting.
const BATCH_BYTES: usize = 1 << 16;

/// Takes the table that a command gives.
pub struct Sink<'a> {
    /// `None` where the rows stay in `pending`, for `frame`.
    writer: Option<&'a mut dyn Write>,
    frame: Option<&'a mut Frame>,
    pending: Batch,
}

/// One of the cells that start a row and say what it is about.
#[derive(Clone, Copy)]
pub(crate) enum Key<'a> {
    Text(&'a str),
    Time(Time),
    #[allow(dead_code, reason = "for tables whose rows are numbered")]
    Count(usize),
}

/// Rows in a sink's own form, which any thread can make.
#[derive(Clone)]
pub(crate) enum Batch {
    Csv(Vec<u8>),
    Typed(Frame),
}

impl<'a> Sink<'a> {
    /// Writes CSV, whose numbers read back exactly.
    pub fn csv(writer: &'a mut dyn Write) -> Self {
        Self {
            writer: Some(writer),
            frame: None,
            pending: Batch::Csv(Vec::new()),
        }
    }

    /// Replaces `frame` with the table.
    pub fn frame(frame: &'a mut Frame) -> Self {
        *frame = Frame::new();
        Self {
            writer: None,
            frame: Some(frame),
            pending: Batch::Typed(Frame::new()),
        }
    }

    /// Names the columns, before the first row.
    pub(crate) fn header(&mut self, keys: &[&str], cells: &[&str]) -> io::Result<()> {
        let names = keys.iter().chain(cells).copied();
        if let Some(frame) = &mut self.frame {
            frame.names = names.clone().map(String::from).collect();
            frame.columns = vec![Column::Numbers(Vec::new()); frame.names.len()];
        }
        (self.writer.as_mut()).map_or(Ok(()), |writer| writer.write_all(&write::header(names)))
    }

    /// Adds a row. NaN is an empty cell.
    #[inline]
    pub(crate) fn row(&mut self, keys: &[Key<'_>], cells: &[f64]) -> io::Result<()> {
        self.pending.row(keys, cells);
        self.write_if_full()
    }

    /// The rows that are yet to be written, for adding to them without a check for errors.
    #[inline]
    pub(crate) fn pending(&mut self) -> &mut Batch {
        &mut self.pending
    }

    #[inline]
    pub(crate) fn write_if_full(&mut self) -> io::Result<()> {
        match &self.pending {
            Batch::Csv(text) if text.len() >= BATCH_BYTES => self.write_pending(),
            _ => Ok(()),
        }
    }

    /// An empty batch of this sink's kind.
    pub(crate) fn batch(&self) -> Batch {
        self.pending.empty_like()
    }

    /// Adds the rows of a batch of this sink's kind, and empties it.
    pub(crate) fn append(&mut self, batch: &mut Batch) -> io::Result<()> {
        self.write_pending()?;
        std::mem::swap(&mut self.pending, batch);
        let outcome = self.write_pending();
        // Each keeps its own storage.
        std::mem::swap(&mut self.pending, batch);
        outcome
    }

    /// Passes on every row so far.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.write_pending()?;
        self.writer.as_mut().map_or(Ok(()), |writer| writer.flush())
    }

    fn write_pending(&mut self) -> io::Result<()> {
        let mut outcome = Ok(());
        match (&mut self.pending, &mut self.writer, &mut self.frame) {
            (Batch::Csv(text), Some(writer), _) => {
                outcome = writer.write_all(text);
                text.clear();
            }
            (Batch::Typed(rows), _, Some(frame)) => append_frame(frame, rows),
            _ => unreachable!("a batch is of its sink's kind"),
        }
        outcome
    }
}

impl Batch {
    pub(crate) fn empty_like(&self) -> Self {
        match self {
            Self::Csv(_) => Self::Csv(Vec::new()),
            Self::Typed(_) => Self::Typed(Frame::new()),
        }
    }

    #[inline]
    pub(crate) fn row(&mut self, keys: &[Key<'_>], cells: &[f64]) {
        match self {
            Self::Csv(text) => write_line(text, keys, cells),
            Self::Typed(frame) => push_row(frame, keys, cells),
        }
    }

    /// Says which row of the data the last row answers.
    #[inline]
    pub(crate) fn mark_origin(&mut self, origin: Option<Origin>) {
        if let (Self::Typed(frame), Some(Origin::Row(row))) = (self, origin) {
            frame.source_rows.resize(frame.rows() - 1, None);
            frame.source_rows.push(Some(row));
        }
    }

    /// Moves the rows of a batch of the same kind to the end.
    pub(crate) fn append(&mut self, other: &mut Self) {
        match (self, other) {
            (Self::Csv(all), Self::Csv(more)) => all.append(more),
            (Self::Typed(all), Self::Typed(more)) => append_frame(all, more),
            _ => unreachable!("the batches of one table are of one kind"),
        }
    }
}

#[inline]
fn write_line(out: &mut Vec<u8>, keys: &[Key<'_>], cells: &[f64]) {
    for key in keys {
        match *key {
            Key::Text(text) => write::text(out, text),
            Key::Time(time) => time.write(out),
            Key::Count(count) => write::likely_whole(out, count as f64),
        }
        out.push(b',');
    }
    for &value in cells {
        write::number(out, value);
        out.push(b',');
    }
    if let Some(last) = out.last_mut() {
        *last = b'\n';
    }
}

#[inline]
fn push_row(frame: &mut Frame, keys: &[Key<'_>], cells: &[f64]) {
    if frame.rows() == 0 {
        let empty = |key: &Key<'_>| match key {
            Key::Text(_) => Column::Text(Labels::default()),
            Key::Time(Time::Date(_)) => Column::Dates(Vec::new()),
            Key::Time(Time::Number(_)) | Key::Count(_) => Column::Numbers(Vec::new()),
        };
        let numbers = cells.iter().map(|_| Column::Numbers(Vec::new()));
        frame.columns = keys.iter().map(empty).chain(numbers).collect();
    }
    let (key_columns, cell_columns) = frame.columns.split_at_mut(keys.len());
    for (column, key) in key_columns.iter_mut().zip(keys) {
        match (column, *key) {
            (Column::Text(labels), Key::Text(text)) => labels.push(text),
            (Column::Dates(dates), Key::Time(Time::Date(date))) => dates.push(Some(date)),
            (Column::Numbers(numbers), Key::Time(Time::Number(time))) => numbers.push(time),
            (Column::Numbers(numbers), Key::Count(count)) => numbers.push(count as f64),
            _ => unreachable!("a table's times are all of one kind"),
        }
    }
    for (column, &value) in cell_columns.iter_mut().zip(cells) {
        if let Column::Numbers(numbers) = column {
            // The same numbers as CSV gives, which has no infinity and no negative zero.
            numbers.push(if value.is_finite() {
                value + 0.0
            } else {
                f64::NAN
            });
        }
    }
}

fn append_frame(all: &mut Frame, more: &mut Frame) {
    let (before, added) = (all.rows(), more.rows());
    if added == 0 {
        return;
    }
    if !(all.source_rows.is_empty() && more.source_rows.is_empty()) {
        all.source_rows.resize(before, None);
        all.source_rows.append(&mut more.source_rows);
        all.source_rows.resize(before + added, None);
    }
    if before == 0 {
        all.columns = std::mem::take(&mut more.columns);
    }
    for (column, more) in all.columns.iter_mut().zip(&mut more.columns) {
        column.append(more);
    }
}
