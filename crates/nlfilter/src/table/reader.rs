//! Reading a table one record at a time.

use encoding_rs::Encoding;

use super::cells::{Cells, guess_code_page};
use super::conventions::Conventions;
use super::date::Date;
use super::error::Doubt;
use super::header::{Header, Positions, Search};
use super::lines::Lines;
use super::series_names::SeriesNames;
use super::source::{Arrival, Patience};
use super::totals::{self, RunningTotal};
use super::{DecimalMark, Problem, Record, Schema, Table, TableError, TableOptions, Time};
use crate::Observer;

/// How many lines may stand above the header.
const MAX_PREAMBLE_LINES: u64 = 1000;

/// A fault in the current line, and its column if it has one.
type Fault = (Problem, Option<usize>);

pub(crate) struct Reader {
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
    rows: usize,
    line: u64,
    series: Option<usize>,
    time: Option<Time>,
    inputs: Vec<f64>,
    observations: Vec<Option<f64>>,
    truths: Vec<Option<f64>>,
}

impl Reader {
    /// Reads as far as the header.
    pub fn open(table: Table, mut schema: Schema) -> Result<Self, crate::Error> {
        let Table { source, options } = table;
        schema.series.clone_from(&options.by);
        let is_unknown = |name: &&String| schema.names().all(|known| known != *name);
        if let Some(name) = (options.columns.iter().map(|(name, _)| name)).find(is_unknown) {
            return Err(crate::Error::UnknownName {
                kind: "column",
                name: name.clone(),
                known: schema.needed().map(String::from).collect(),
            });
        }
        let encoding = options.encoding.clone().map(|label| {
            Encoding::for_label(label.as_bytes())
                .ok_or_else(|| TableError::new(source.name(), Problem::UnknownEncoding { label }))
        });
        let mut reader = Self {
            lines: Lines::new(source, encoding.transpose()?),
            header: Header::default(),
            positions: Positions::default(),
            conventions: Conventions::new(&options),
            cells: Cells::default(),
            names: SeriesNames::default(),
            total: RunningTotal::default(),
            doubts: Vec::new(),
            held_blanks: 0..0,
            is_line_held: false,
            has_said_waiting: false,
            has_label_column: false,
            rows: 0,
            line: 0,
            series: None,
            time: None,
            inputs: vec![f64::NAN; schema.inputs.len()],
            observations: vec![None; schema.observations.len()],
            truths: vec![None; schema.truths.len()],
            schema,
            options,
        };
        reader.find_header()?;
        Ok(reader)
    }

    pub fn file(&self) -> &str {
        self.lines.source().name()
    }

    pub fn is_live(&self) -> bool {
        self.lines.source().is_live()
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    pub fn series_name(&self, series: usize) -> Option<&str> {
        self.names.name(series)
    }

    /// The share of a file that has been read.
    pub fn progress(&self) -> Option<f64> {
        self.lines.progress()
    }

    /// The record that [`advance`](Self::advance) reached.
    #[inline]
    pub fn record(&self) -> Record<'_> {
        Record {
            line: Some(self.line),
            series: self.series.unwrap_or(0),
            time: self.time,
            inputs: &self.inputs,
            observations: &self.observations,
            truths: &self.truths,
        }
    }

    /// Moves to the next record. Before it blocks on a stream it returns `Waiting` once, which is the
    /// moment to flush.
    pub fn advance(&mut self, observer: &dyn Observer) -> Result<Arrival, TableError> {
        loop {
            if self.is_line_held && !self.held_blanks.is_empty() {
                return Ok(self.release_blank());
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
                        return Ok(self.release_blank());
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

    fn find_header(&mut self) -> Result<(), TableError> {
        let (schema, options) = (self.schema.clone(), self.options.clone());
        let mut search = Search::new(&schema, &options);
        let mut patience = Patience::Endless;
        let header = loop {
            let line = self.lines.line();
            if let Some(header) = search.try_line(line, self.lines.number()) {
                break header;
            }
            // A stream that has begun to send numbers must not wait for ever for a header.
            if line
                .first()
                .is_some_and(|byte| b"-0123456789".contains(byte))
            {
                patience = Patience::Brief;
            }
            if self.lines.number() > MAX_PREAMBLE_LINES
                || self.next_line(patience)? != Arrival::Ready
            {
                let (problem, line) = search.failure();
                let error = TableError::new(self.file(), problem);
                return Err(TableError { line, ..error });
            }
        };
        self.positions = (search.positions(&header)).map_err(|fault| self.error_on_line(fault))?;
        self.lines.set_separator(header.separator);
        self.conventions = Conventions::new(&self.options);
        let mut needed = self.positions.all();
        if needed.any(|column| !header.names[column].is_ascii()) {
            self.conventions.code_page = header.code_page;
        }
        self.names = SeriesNames::default();
        self.held_blanks = 0..0;
        drop(needed);
        self.header = header;
        Ok(())
    }

    /// Whether what was taken for the header was a title that happened to hold the columns' names.
    #[cold]
    fn has_later_header(&mut self) -> bool {
        let mut search = Search::new(&self.schema, &self.options);
        let mut is_header = |lines: &Lines| search.try_line(lines.line(), 0).is_some();
        if is_header(&self.lines) {
            return true;
        }
        let Ok(mut ahead) = self.lines.preview() else {
            return false;
        };
        while matches!(ahead.advance(Patience::None), Ok(Arrival::Ready))
            && ahead.number() <= MAX_PREAMBLE_LINES
            && !ahead.line().first().is_some_and(u8::is_ascii_digit)
        {
            if is_header(&ahead) {
                return true;
            }
        }
        false
    }

    /// Reads the current line, and says whether it gave a record.
    #[inline]
    fn read_line(&mut self, observer: &dyn Observer) -> Result<bool, Fault> {
        let line = self.lines.line();
        if line.starts_with(b"# ") || line == b"#" || line == b"\x1a" {
            return Ok(false);
        }
        self.series = None;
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
        self.read_series(observer)?;
        self.check_shape(observer)?;
        while let Err(fault) = self.read_values() {
            self.settle(fault, observer)?;
        }
        if self.rows == 0 {
            self.doubt_compact_date(observer);
        }
        Ok(true)
    }

    /// An empty line is a row only where a row with nothing in it would look the same.
    fn hold_blank(&mut self) {
        let width = self.header.names.len();
        let holds_only_values =
            (0..width).all(|column| self.positions.values().any(|used| used == column));
        if holds_only_values && self.cells.len() >= width {
            if self.held_blanks.is_empty() {
                self.held_blanks = self.lines.number()..self.lines.number();
            }
            self.held_blanks.end += 1;
        }
    }

    fn release_blank(&mut self) -> Arrival {
        self.line = self.held_blanks.next().unwrap_or(self.line);
        self.inputs.fill(f64::NAN);
        self.observations.fill(None);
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
        self.series = self.names.find(cell);
        if self.series.is_none() {
            let needs_guess = self.conventions.code_page.is_none() && str::from_utf8(cell).is_err();
            let guess = needs_guess.then(|| guess_code_page(self.lines.sample()));
            self.conventions.code_page = self.conventions.code_page.or(guess);
            self.series = Some(self.names.insert(cell, self.conventions.text(cell)));
            if let Some(code_page) = guess.map(Encoding::name) {
                self.doubt(Doubt::CodePage { code_page }, observer);
            }
        }
        Ok(())
    }

    #[inline]
    fn check_shape(&mut self, observer: &dyn Observer) -> Result<(), Fault> {
        let (expected, found) = (self.header.names.len(), self.cells.len());
        if found != expected {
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
        let first = self.cells.get(0);
        if totals::is_label(first) && self.positions.series != Some(0) {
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
            self.time = Some(time.map_err(|problem| (problem, Some(column)))?);
        }
        let mut number = |column| {
            let value = conventions.number(cells.get(column));
            value.map_err(|problem| (problem, Some(column)))
        };
        for (value, &column) in self.inputs.iter_mut().zip(&self.positions.inputs) {
            *value = number(column)?.unwrap_or(f64::NAN);
        }
        for (value, &column) in (self.observations.iter_mut()).zip(&self.positions.observations) {
            *value = number(column)?;
        }
        for (value, &column) in self.truths.iter_mut().zip(&self.positions.truths) {
            *value = column.and_then(|column| number(column).ok()?);
        }
        if let Some(&Some(value)) = self.observations.first() {
            self.total.add(value);
        }
        Ok(())
    }

    /// Settles an ambiguous cell by the cells that follow it, or hands the fault back.
    #[cold]
    fn settle(&mut self, fault: Fault, observer: &dyn Observer) -> Result<(), Fault> {
        let is_settled = |conventions: &Conventions| match fault.0 {
            Problem::AmbiguousNumber { .. } => conventions.decimal.is_some(),
            _ => conventions.date_order.is_some(),
        };
        let written = match &fault.0 {
            Problem::AmbiguousNumber { text, .. } if text.contains('.') => {
                Some((DecimalMark::Point, text.clone()))
            }
            Problem::AmbiguousNumber { text, .. } => Some((DecimalMark::Comma, text.clone())),
            Problem::AmbiguousDate { .. } => None,
            _ => return Err(fault),
        };
        let separator = self.header.separator;
        if let (Some((DecimalMark::Point, _)), Some(b',')) = (&written, separator) {
            self.conventions.decimal = Some(DecimalMark::Point);
            return Ok(());
        }
        let mut ahead = self.lines.preview().map_err(|problem| (problem, None))?;
        let mut cells = Cells::default();
        let mut line = self.lines.line();
        loop {
            if cells.split(line, separator).is_ok() {
                for column in self.positions.values().chain(self.positions.time) {
                    self.conventions.learn_from(cells.get(column));
                }
            }
            if is_settled(&self.conventions) {
                return Ok(());
            }
            match ahead.advance(Patience::None) {
                Ok(Arrival::Ready) => line = ahead.line(),
                _ => break,
            }
        }
        match (written, separator) {
            // Semicolons come from places where either mark is in use.
            (Some((mark, text)), Some(b';')) => {
                self.conventions.decimal = Some(mark);
                self.doubt(Doubt::DecimalMark { text, mark }, observer);
            }
            (Some((mark @ DecimalMark::Point, _)), _) => self.conventions.decimal = Some(mark),
            _ => return Err(fault),
        }
        Ok(())
    }

    fn doubt_compact_date(&mut self, observer: &dyn Observer) {
        if let Some(time @ Time::Number(1900_0101.0..=2100_1231.0)) = self.time {
            let text = time.to_string();
            if Date::parse(&text, None).is_ok() {
                self.doubt(Doubt::CompactDate { text }, observer);
            }
        }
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
    fn doubt(&mut self, doubt: Doubt, observer: &dyn Observer) {
        if !self.doubts.contains(&doubt) {
            observer.warning(&format_args!(
                "{}, line {}: {doubt}",
                self.file(),
                self.line
            ));
            self.doubts.push(doubt);
        }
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
        let spoils_all = matches!(
            problem,
            Problem::AmbiguousNumber { .. } | Problem::AmbiguousDate { .. } | Problem::Io(_)
        );
        self.rows += 1;
        TableError {
            row: self.positions.series.is_none().then_some(self.rows - 1),
            column: column.map(|column| self.header.names[column].as_str().into()),
            series: (self.series.filter(|_| !spoils_all))
                .and_then(|series| Some((series, self.names.name(series)?.into()))),
            ..self.error_on_line(problem)
        }
    }
}
