//! Reading a table as far as its header.

use encoding_rs::Encoding;

use super::TextReader;
use crate::table::cells::Cells;
use crate::table::conventions::Conventions;
use crate::table::header::{Header, Positions, Search};
use crate::table::lines::Lines;
use crate::table::record::Values;
use crate::table::series_names::SeriesNames;
use crate::table::source::{Arrival, Patience};
use crate::table::totals::RunningTotal;
use crate::table::{Problem, Schema, Source, TableError, TableOptions};

/// How many lines may stand above the header.
const MAX_PREAMBLE_LINES: u64 = 1000;

impl TextReader {
    /// Reads as far as the header.
    pub(in crate::table) fn open(
        source: Source,
        schema: Schema,
        options: TableOptions,
    ) -> Result<Self, TableError> {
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
            has_aligned_columns: false,
            rows: 0,
            line: 0,
            comments: 0,
            values: Values::new(&schema),
            schema,
            options,
        };
        reader.find_header()?;
        Ok(reader)
    }

    pub(super) fn find_header(&mut self) -> Result<(), TableError> {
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
        (self.held_blanks, self.comments) = (0..0, 0);
        drop(needed);
        self.header = header;
        Ok(())
    }

    /// Whether what was taken for the header was a title that happened to hold the columns' names.
    #[cold]
    pub(super) fn has_later_header(&mut self) -> bool {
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
}
