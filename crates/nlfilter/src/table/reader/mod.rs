//! Reading a table of any kind one record at a time, in the order of time.

mod lookahead;
mod time_checks;

use model_file::ModelFile;

use super::frame_reader::FrameReader;
use super::text::TextReader;
use super::{Arrival, Content, Record, Schema, Table, TableError, workbook};
use crate::{Error, Observer};
use lookahead::Lookahead;
use time_checks::TimeChecks;

/// The records of a table, in the order in which it holds them.
pub(super) trait RecordSource: Send {
    /// Moves to the next record. Before it blocks on a stream it returns `Waiting` once, which is the
    /// moment to flush.
    fn advance(&mut self, observer: &dyn Observer) -> Result<Arrival, TableError>;

    /// The record that [`advance`](Self::advance) reached.
    fn record(&self) -> Record<'_>;

    fn series_name(&self, series: usize) -> Option<&str>;

    /// The share that has been read, if the size is known.
    fn progress(&self) -> Option<f64>;

    /// The header of a column that is not read, and holds a time of day in the current record.
    fn unread_clock(&self) -> Option<String>;

    /// Whether a later record may have a cell such as `<0.5`. A stream cannot tell, and says no.
    fn may_be_censored(&mut self) -> bool;

    /// Lines for the summary, on what was left out.
    fn notes(&self) -> Vec<String>;
}

pub(crate) struct Reader {
    source: Box<dyn RecordSource>,
    file: String,
    is_live: bool,
    schema: Schema,
    /// What opening had to say, until there is an observer to hear it.
    warning: Option<String>,
    checks: TimeChecks,
    /// Whether the direction of time is yet to be found.
    may_descend: bool,
    /// Records that have been read and not yet handed on.
    ahead: Option<Lookahead>,
    is_reversed: bool,
}

impl Reader {
    /// Reads as far as the header.
    pub(crate) fn open(table: Table, mut schema: Schema) -> Result<Self, Error> {
        let (mut file, is_live) = (table.name().to_owned(), table.is_live());
        let Table { content, options } = table;
        schema.series.clone_from(&options.by);
        schema.clock.clone_from(&options.clock);
        if schema.clock.is_some() && schema.time.is_none() {
            let rule =
                "--clock needs a column of dates: add `time = \"date\"` at the top of the model";
            return Err(Error::Usage { rule });
        }
        let is_unknown = |name: &&String| schema.names().all(|known| known != *name);
        if let Some(name) = (options.columns.iter().map(|(name, _)| name)).find(is_unknown) {
            return Err(Error::UnknownName {
                kind: "column",
                name: name.clone(),
                known: schema.needed().map(String::from).collect(),
            });
        }
        let mut warning = None;
        let source: Box<dyn RecordSource> = match content {
            Content::Bytes(source) => {
                let mut source = source.unpacked()?;
                Box::new(match source.take_if_starts_with(workbook::SIGNATURE)? {
                    Some(bytes) => {
                        let sheet = workbook::open(&file, &bytes, &schema, &options)?;
                        (file, warning) = (sheet.name, sheet.warning);
                        sheet.reader
                    }
                    None if options.sheet.is_some() => {
                        let rule = "--sheet is for a workbook, and the data are not one";
                        return Err(Error::Usage { rule });
                    }
                    None => TextReader::open(source, schema.clone(), options)?,
                })
            }
            Content::Frame { name, frame } => {
                Box::new(FrameReader::open(name, frame, &schema, &options)?)
            }
        };
        Ok(Self {
            source,
            file,
            is_live,
            warning,
            checks: TimeChecks::default(),
            may_descend: !is_live && schema.time.is_some(),
            schema,
            ahead: None,
            is_reversed: false,
        })
    }

    /// `model`, able to take the censored cells that the table has. This must come before any record is
    /// read, and before a method is chosen.
    pub(crate) fn adapt(
        &mut self,
        model: &ModelFile,
        observer: &dyn Observer,
    ) -> Result<ModelFile, Error> {
        if !self.source.may_be_censored() {
            return Ok(model.clone());
        }
        self.may_descend = false;
        self.read_ahead(true, observer);
        match self.ahead.as_ref().map(Lookahead::censored).as_deref() {
            None | Some([]) => Ok(model.clone()),
            Some(columns) => Ok(model.with_censored_readings(columns)?),
        }
    }

    /// Keeps a table whose times descend from being read from its end.
    pub(crate) fn in_given_order(mut self) -> Self {
        self.may_descend = false;
        self
    }

    pub(crate) fn file(&self) -> &str {
        &self.file
    }

    pub(crate) fn is_live(&self) -> bool {
        self.is_live
    }

    pub(crate) fn schema(&self) -> &Schema {
        &self.schema
    }

    pub(crate) fn series_name(&self, series: usize) -> Option<&str> {
        self.source.series_name(series)
    }

    /// The share of a file that has been read.
    pub(crate) fn progress(&self) -> Option<f64> {
        (self.ahead.as_ref().and_then(Lookahead::progress)).or_else(|| self.source.progress())
    }

    /// Lines for the summary, on how the table was read.
    pub(crate) fn notes(&self) -> Vec<String> {
        let reversal = "the times descend, so the table was read from its end";
        let mut notes = self.source.notes();
        notes.extend(self.is_reversed.then(|| reversal.into()));
        notes
    }

    /// The record that [`advance`](Self::advance) reached.
    #[inline]
    pub(crate) fn record(&self) -> Record<'_> {
        (self.ahead.as_ref()).map_or_else(|| self.source.record(), Lookahead::record)
    }

    /// Moves to the next record. Before it blocks on a stream it returns `Waiting` once, which is the
    /// moment to flush.
    #[inline]
    pub(crate) fn advance(&mut self, observer: &dyn Observer) -> Result<Arrival, TableError> {
        if std::mem::take(&mut self.may_descend) {
            self.read_ahead(false, observer);
        }
        match self.ahead.as_mut().map(Lookahead::advance) {
            Some(Some(outcome)) => return outcome,
            Some(None) => self.ahead = None,
            None => {}
        }
        self.read(observer)
    }

    /// Whether the table has another record. It waits for a stream.
    pub(crate) fn next(&mut self, observer: &dyn Observer) -> Result<bool, TableError> {
        loop {
            match self.advance(observer)? {
                Arrival::Waiting => {}
                arrival => return Ok(arrival == Arrival::Ready),
            }
        }
    }

    #[inline]
    fn read(&mut self, observer: &dyn Observer) -> Result<Arrival, TableError> {
        let arrival = self.source.advance(observer)?;
        if self.checks.is_active() {
            self.warning
                .take()
                .inspect(|warning| observer.warning(warning));
            self.checks
                .look(arrival, &*self.source, &self.file, observer);
        }
        Ok(arrival)
    }

    /// Reads to the end, or else until some series' time rises, which is nearly always at once.
    #[cold]
    fn read_ahead(&mut self, to_end: bool, observer: &dyn Observer) {
        let mut ahead = Lookahead::new(&self.schema);
        while !((ahead.has_risen() && !to_end) || ahead.is_complete() || observer.is_cancelled()) {
            let outcome = self.read(observer);
            ahead.push(outcome, &*self.source);
        }
        self.is_reversed = ahead.reverse_if_descending();
        self.ahead = Some(ahead);
    }
}
