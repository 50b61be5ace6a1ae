//! Tables of data: files as people save them, and typed columns.
//!
//! A command reads a [`Table`], which is a [`Source`] of bytes or a [`Frame`], and writes to a [`Sink`].

mod archive;
mod cells;
mod conventions;
mod dataset;
mod date;
mod error;
mod frame;
mod frame_reader;
mod header;
mod lines;
mod number;
mod place;
mod reader;
mod record;
mod records;
mod rows;
mod series_names;
mod sink;
mod source;
mod text;
mod time;
mod totals;
mod workbook;
mod write;

use model_file::ModelFile;
use state_space::Model;

pub use archive::MAX_UNPACKED_BYTES;
pub(crate) use dataset::Dataset;
pub(crate) use date::{Calendar, CalendarEvidence};
pub use date::{Date, DateOrder};
pub(crate) use error::quote;
pub use error::{Problem, TableError};
pub use frame::{Column, Frame, Labels};
pub use lines::MAX_LINE_BYTES;
pub use number::DecimalMark;
pub(crate) use place::Place;
pub(crate) use reader::Reader;
pub(crate) use record::{Clock, Origin, Record};
pub(crate) use rows::Rows;
pub use sink::Sink;
pub(crate) use sink::{Batch, Key};
pub(crate) use source::Arrival;
pub use source::Source;
pub(crate) use time::Time;

/// What a table cannot say about itself. The default suits nearly every file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TableOptions {
    /// Names in the model, each with the header of the column that holds it.
    pub columns: Vec<(String, String)>,
    /// The column that names each row's series, in a table of many.
    pub by: Option<String>,
    /// The byte between cells.
    pub delimiter: Option<u8>,
    /// The decimal mark.
    pub decimal: Option<DecimalMark>,
    /// The order of day, month and year.
    pub date_order: Option<DateOrder>,
    /// The encoding's name, such as `windows-1252`.
    pub encoding: Option<String>,
    /// More cells that mean a missing value, such as `-999`.
    pub missing: Vec<String>,
    /// Lines of a file to leave out, counted from 1.
    pub skip_lines: Vec<u64>,
    /// A column of times of day, which is joined to the dates.
    pub clock: Option<String>,
    /// The sheet of a workbook, in place of the first that has the columns.
    pub sheet: Option<String>,
}

impl TableOptions {
    /// Whether a command on `model` may read a column with this header. A [`Frame`] needs no other.
    pub fn may_read(&self, model: &ModelFile, header: &str) -> bool {
        let schema = Schema {
            series: self.by.clone(),
            clock: self.clock.clone(),
            ..Schema::of(model).with_truths(model)
        };
        let mut names = schema.names();
        names.any(|name| header::may_match(header, self.header_of(name)))
    }

    fn header_of<'a>(&'a self, name: &'a str) -> &'a str {
        let mapping = self.columns.iter().rfind(|(mapped, _)| mapped == name);
        mapping.map_or(name, |(_, header)| header)
    }
}

/// A table that is yet to be read.
pub struct Table {
    content: Content,
    options: TableOptions,
}

enum Content {
    Bytes(Source),
    Frame { name: String, frame: Frame },
}

impl Table {
    /// Joins a source to the way of reading it.
    pub fn new(source: Source, options: TableOptions) -> Self {
        let content = Content::Bytes(source);
        Self { content, options }
    }

    /// Joins typed columns to the way of reading them. `name` stands for them in messages.
    pub fn from_frame(name: &str, frame: Frame, options: TableOptions) -> Self {
        let name = name.into();
        let content = Content::Frame { name, frame };
        Self { content, options }
    }

    /// Whether it is a stream, whose end may be far in the future.
    pub fn is_live(&self) -> bool {
        matches!(&self.content, Content::Bytes(source) if source.is_live())
    }

    /// Fails unless the table has the columns that `model` needs, and a row. It reads no further.
    pub fn check_columns(self, model: &ModelFile) -> crate::Result<()> {
        Reader::open(self, Schema::of(model)).map(drop)
    }

    fn name(&self) -> &str {
        match &self.content {
            Content::Bytes(source) => source.name(),
            Content::Frame { name, .. } => name,
        }
    }

    pub(crate) fn by(&self) -> Option<&str> {
        self.options.by.as_deref()
    }
}

impl From<Source> for Table {
    fn from(source: Source) -> Self {
        Self::new(source, TableOptions::default())
    }
}

impl From<Frame> for Table {
    fn from(frame: Frame) -> Self {
        Self::from_frame(frame::DEFAULT_NAME, frame, TableOptions::default())
    }
}

/// The columns that a command wants.
#[derive(Clone, Debug, Default)]
pub(crate) struct Schema {
    pub series: Option<String>,
    pub time: Option<String>,
    pub clock: Option<String>,
    pub is_time_optional: bool,
    pub inputs: Vec<String>,
    pub observations: Vec<String>,
    /// The true states, which are read where the table has them.
    pub truths: Vec<String>,
}

impl Schema {
    /// The columns that filtering with `model` needs.
    pub(crate) fn of(model: &ModelFile) -> Self {
        Self {
            time: model.time_column().map(String::from),
            inputs: model.layout().recorded_inputs().to_vec(),
            observations: model.layout().observations().to_vec(),
            ..Self::default()
        }
    }

    /// Also reads the true states, where the table has them.
    pub(crate) fn with_truths(self, model: &ModelFile) -> Self {
        let truths = Self::truth_columns(model);
        Self { truths, ..self }
    }

    /// The column of each state's true value: its name, with `_true` added if that is taken.
    pub(crate) fn truth_columns(model: &ModelFile) -> Vec<String> {
        let schema = Self::of(model);
        let column = |state: &String| {
            let mut name = state.clone();
            while schema.needed().any(|taken| taken == name) {
                name += "_true";
            }
            name
        };
        model.layout().visible_states().iter().map(column).collect()
    }

    fn needed(&self) -> impl Iterator<Item = &str> {
        let time = self.time.iter().filter(|_| !self.is_time_optional);
        let values = self.observations.iter().chain(&self.inputs);
        values
            .chain(time)
            .chain(&self.series)
            .chain(&self.clock)
            .map(String::as_str)
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        let optional = self.time.iter().chain(&self.truths);
        self.needed().chain(optional.map(String::as_str))
    }
}
