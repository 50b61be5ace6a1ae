//! The records of a table in plain text.

mod ambiguity;
mod opening;

use encoding_rs::Encoding;

use super::cells::{Cells, guess_code_page};
use super::conventions::Conventions;
use super::error::Doubt;
use super::header::{Header, Positions};
use super::lines::Lines;
use super::reader::RecordSource;
use super::record::Values;
use super::series_names::SeriesNames;
use super::source::{Arrival, Patience};
use super::totals::{self, RunningTotal};
use super::{Date, Origin, Problem, Record, Schema, TableError, TableOptions};
use crate::Observer;

/// A fault in the current line, and its column if it has one.
type Fault = (Problem, Option<usize>);

pub(super) struct TextReader {
    lines: Lines,
    schema: Schema,
    options: TableOptions,
    header: Header,
    positions: Positions,
    conventions: Conventions,
    cells: Cells,
    names: SeriesNames,
    total: RunningTotal,
    doubts: Vec<Doubt>,
    /// Empty lines that are rows if more data follows, and padding if the file ends.
    held_blanks: std::ops::Range<u64>,
    is_line_held: bool,
    has_said_waiting: bool,
    has_label_column: bool,
    /// Whether a cell cannot have slipped into the wrong column, so that cells without a header do no harm.
    has_aligned_columns: bool,
    rows: usize,
    line: u64,
    comments: usize,
    values: Values,
}

impl RecordSource for TextReader {
    fn series_name(&self, series: usize) -> Option<&str> {
        self.names.name(series)
    }

    fn progress(&self) -> Option<f64> {
        self.lines.progress()
    }

    fn record(&self) -> Record<'_> {
        self.values.record(Origin::Line(self.line))
    }

    fn unread_clock(&self) -> Option<String> {
        let is_unread = |column: &usize| self.positions.all().all(|read| read != *column);
        let mut columns = (0..self.header.names.len()).filter(is_unread);
        let column = columns.find(|&column| Date::is_clock(self.cells.get(column)))?;
        Some(self.header.names[column].clone())
    }

    fn may_be_censored(&mut self) -> bool {
        self.lines.may_hold(b'<', b'>')
    }

    fn notes(&self) -> Vec<String> {
        match self.comments {
            0 => Vec::new(),
            1 => vec!["1 line below the header was left out as a comment".into()],
            count => vec![format!(
                "{count} lines below the header were left out as comments"
            )],
        }
    }

    fn advance(&mut self, observer: &dyn Observer) -> Result<Arrival, TableError> {
        loop {
            if self.is_line_held && !self.held_blanks.is_empty() {
                return Ok(self.release_blank(observer));
            }
            if !std::mem::take(&mut self.is_line_held) {
                let patience = match (self.has_said_waiting, self.held_blanks.is_empty()) {
                    (false, _) => Patience::None,
                    (true, false) => Patience::Brief,
                    (true, true) => Patience::Endless,
                };
                let arrival = self.next_line(patience)?;
                self.has_said_waiting = arrival == Arrival::Waiting && patience == Patience::None;
                match arrival {
                    Arrival::Ready => {}
                    // A stream that stays open after an empty line meant it as a row.
                    Arrival::Waiting if patience == Patience::Brief => {
                        return Ok(self.release_blank(observer));
                    }
                    Arrival::Waiting => return Ok(arrival),
                    Arrival::End => return self.finish(observer),
                }
            }
            match self.read_line(observer) {
                Ok(true) => {
                    self.rows += 1;
                    return Ok(Arrival::Ready);
                }
                Ok(false) => {}
                Err(_) if self.rows == 0 && self.has_later_header() => self.find_header()?,
                Err(fault) => return Err(self.locate(fault)),
            }
        }
    }
}

impl TextReader {
    /// For text that was made from a sheet.
    pub(super) fn with_aligned_columns(mut self) -> Self {
        self.has_aligned_columns = true;
        self
    }

    fn file(&self) -> &str {
        self.lines.source().name()
    }

    #[inline]
    fn next_line(&mut self, patience: Patience) -> Result<Arrival, TableError> {
        loop {
            let arrival = self.lines.advance(patience);
            let arrival = arrival.map_err(|problem| self.error_on_line(problem))?;
            let is_skipped = self.options.skip_lines.contains(&self.lines.number());
            if arrival != Arrival::Ready || !is_skipped {
                return Ok(arrival);
            }
        }
    }

    /// Reads the current line, and says whether it gave a record.
    #[inline]
    fn read_line(&mut self, observer: &dyn Observer) -> Result<bool, Fault> {
        let line = self.lines.line();
        if is_comment(line, &self.header) {
            self.note_comment(observer);
            return Ok(false);
        }
        self.values.series = None;
        (self.cells.split(line, self.header.separator)).map_err(|problem| (problem, None))?;
        if self.cells.is_blank() && !(self.header.names.len() == 1 && line.contains(&b'"')) {
            self.hold_blank();
            return Ok(false);
        }
        if !self.held_blanks.is_empty() {
            self.is_line_held = true;
            return Ok(false);
        }
        self.line = self.lines.number();
        if self.rows == 0 {
            self.check_separator()?;
        }
        self.read_series(observer)?;
        self.check_shape(observer)?;
        while let Err(fault) = self.read_values() {
            self.settle(fault, observer)?;
        }
        if self.rows == 0 {
            self.doubt_first_time(observer);
        }
        Ok(true)
    }

    /// An empty line is a row only where a row with nothing in it would look the same.
    fn hold_blank(&mut self) {
        let width = self.header.names.len();
        let is_margin =
            |column: usize| self.has_aligned_columns && self.header.names[column].is_empty();
        let is_value = |column: usize| self.positions.values().any(|used| used == column);
        let holds_only_values = (0..width).all(|column| is_value(column) || is_margin(column))
            && self.positions.all().all(is_value);
        if holds_only_values && self.cells.len() >= width {
            if self.held_blanks.is_empty() {
                self.held_blanks = self.lines.number()..self.lines.number();
            }
            self.held_blanks.end += 1;
        }
    }

    fn release_blank(&mut self, observer: &dyn Observer) -> Arrival {
        self.line = self.held_blanks.next().unwrap_or(self.line);
        if self.rows == 0 {
            self.doubt(Doubt::EmptyFirstRow { line: self.line }, observer);
        }
        self.values.clear();
        self.rows += 1;
        Arrival::Ready
    }

    #[inline]
    fn read_series(&mut self, observer: &dyn Observer) -> Result<(), Fault> {
        let Some(column) = self.positions.series else {
            return Ok(());
        };
        let cell = self.cells.get(column);
        if cell.is_empty() {
            return Err((Problem::MissingSeries, Some(column)));
        }
        self.values.series = self.names.find(cell);
        if self.values.series.is_none() {
            let needs_guess = self.conventions.code_page.is_none() && str::from_utf8(cell).is_err();
            let guess = needs_guess.then(|| guess_code_page(self.lines.sample()));
            self.conventions.code_page = self.conventions.code_page.or(guess);
            self.values.series = Some(self.names.insert(cell, self.conventions.text(cell)));
            if let Some(code_page) = guess.map(Encoding::name) {
                self.doubt(Doubt::CodePage { code_page }, observer);
            }
        }
        Ok(())
    }

    #[inline]
    fn check_shape(&mut self, observer: &dyn Observer) -> Result<(), Fault> {
        let (expected, found) = (self.header.names.len(), self.cells.len());
        if found != expected && !self.has_aligned_columns {
            let has_extra = self
                .cells
                .iter()
                .skip(expected)
                .any(|cell| !cell.is_empty());
            if has_extra || self.positions.all().any(|column| column >= found) {
                return Err((Problem::CellCount { expected, found }, None));
            }
            if found < expected {
                self.doubt(Doubt::ShortRow, observer);
            }
        }
        let margin = self
            .header
            .names
            .iter()
            .take_while(|name| self.has_aligned_columns && name.is_empty())
            .count();
        let first = self.cells.get(margin);
        if totals::is_label(first) && self.positions.series != Some(margin) {
            // A column that starts with such a word holds categories.
            self.has_label_column |= self.rows == 0;
            if !self.has_label_column {
                let label = self.conventions.text(first);
                return Err((Problem::Totals { label }, None));
            }
        }
        Ok(())
    }

    #[inline]
    fn read_values(&mut self) -> Result<(), Fault> {
        let (cells, conventions) = (&self.cells, &mut self.conventions);
        if let Some(column) = self.positions.time {
            let time = conventions.time(cells.get(column));
            let mut time = time.map_err(|problem| (problem, Some(column)))?;
            if let Some(column) = self.positions.clock {
                let joined = conventions.with_clock(time, cells.get(column));
                time = joined.map_err(|problem| (problem, Some(column)))?;
            }
            self.values.time = Some(time);
        }
        self.values.read(&self.positions, |column, may_be_limit| {
            let value = conventions.reading(cells.get(column), may_be_limit);
            value.map_err(|problem| (problem, Some(column)))
        })?;
        if let Some(&Some(value)) = self.values.observations.first() {
            self.total.add(value);
        }
        Ok(())
    }

    fn finish(&mut self, observer: &dyn Observer) -> Result<Arrival, TableError> {
        if self.rows == 0 {
            return Err(TableError::new(self.file(), Problem::NoRows));
        }
        if self.total.ends_in_total() {
            self.doubt(Doubt::Total { line: self.line }, observer);
        }
        Ok(Arrival::End)
    }

    #[cold]
    fn error_on_line(&self, problem: Problem) -> TableError {
        let is_whole_file = matches!(problem, Problem::Io(_) | Problem::NotText { .. });
        TableError {
            line: (!is_whole_file).then_some(self.lines.number()),
            ..TableError::new(self.file(), problem)
        }
    }

    #[cold]
    fn locate(&mut self, (problem, column): Fault) -> TableError {
        let spoils_all = problem.spoils_every_series();
        self.rows += 1;
        TableError {
            row: self.positions.series.is_none().then_some(self.rows - 1),
            column: column.map(|column| self.header.names[column].as_str().into()),
            series: (self.values.series.filter(|_| !spoils_all))
                .and_then(|series| Some((series, self.names.name(series)?.into()))),
            ..self.error_on_line(problem)
        }
    }
}

/// A row may start with `#` too: `#N/A`, a series called `#1`, or the `#####` of a narrow column.
#[inline]
fn is_comment(line: &[u8], header: &Header) -> bool {
    match line {
        // Old programs end a file with Control-Z.
        [b'#' | 0x1a] => true,
        [b'#', rest @ ..] => {
            let is_one_of_many =
                header.names.len() > 1 && header.separator.is_some_and(|it| !rest.contains(&it));
            is_one_of_many || rest.iter().find(|&&byte| byte != b'#') == Some(&b' ')
        }
        _ => false,
    }
}
