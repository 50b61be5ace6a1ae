//! What can be wrong with a table.

use std::{fmt, io};

use super::{DecimalMark, MAX_LINE_BYTES, MAX_UNPACKED_BYTES, Origin};

/// The cause of a [`TableError`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Problem {
    #[error("cannot be read: {0}")]
    Io(io::Error),
    #[error("this is {kind}, not a table in plain text")]
    NotText { kind: &'static str },
    #[error("this {kind} is damaged: {}", shorten(cause))]
    Damaged { kind: &'static str, cause: String },
    #[error("it unpacks to more than the limit of {} GiB", MAX_UNPACKED_BYTES >> 30)]
    UnpacksTooFar,
    #[error("there is no sheet {}; found {}", quote(name), list(found))]
    MissingSheet { name: String, found: Vec<String> },
    #[error("`{label}` is not an encoding")]
    UnknownEncoding { label: String },
    #[error("the file is empty")]
    Empty,
    #[error("there is a header, but no rows of data")]
    NoRows,
    #[error("the line is longer than the limit of {} MiB", MAX_LINE_BYTES >> 20)]
    LineTooLong,
    #[error("a quote opens a cell and is never closed")]
    UnclosedQuote,
    #[error("text follows the quote that closes a cell")]
    TextAfterQuote,
    #[error("there is no column {}; found {}", quote(header), list(found))]
    MissingColumn {
        name: String,
        header: String,
        found: Vec<String>,
    },
    #[error("columns {} and {} are both called {}", columns[0], columns[1], quote(name))]
    RepeatedColumn { name: String, columns: [usize; 2] },
    #[error("the header names {expected} columns, and this row has {found}")]
    CellCount { expected: usize, found: usize },
    #[error("the separator is ambiguous: it may be {:?} or {:?}", separators[0], separators[1])]
    AmbiguousSeparator { separators: [char; 2] },
    #[error("{} is not a number", quote(text))]
    NotANumber { text: String },
    #[error("{} is not a finite number", quote(text))]
    Infinite { text: String },
    #[error("{} is ambiguous: it may be {point} or {comma}", quote(text))]
    AmbiguousNumber {
        text: String,
        point: f64,
        comma: f64,
    },
    #[error("{} is not a number with a decimal {}, which this file uses", quote(text), mark.name())]
    OtherDecimalMark { text: String, mark: DecimalMark },
    #[error("{} is neither a number nor a date", quote(text))]
    NotATime { text: String },
    #[error(
        "{} is ambiguous: the order of day, month and year is unknown",
        quote(text)
    )]
    AmbiguousDate { text: String },
    #[error("{} is not {expected}, as the times before it are", quote(text))]
    MixedTimes {
        text: String,
        expected: &'static str,
    },
    #[error("{} is not a time of day", quote(text))]
    NotAClock { text: String },
    #[error(
        "the time {} is not a day, so no time of day can be joined to it",
        quote(text)
    )]
    NotADay { text: String },
    #[error("the value is missing")]
    MissingValue,
    #[error("the time is missing")]
    MissingTime,
    #[error("the name of the series is missing")]
    MissingSeries,
    #[error("{} marks a row of totals, not of observations", quote(label))]
    Totals { label: String },
    #[error(
        "column {} has {found} rows, and those before it have {expected}",
        quote(name)
    )]
    ColumnLength {
        name: String,
        expected: usize,
        found: usize,
    },
}

impl Problem {
    /// Whether it is a fault of the whole table, though it was met in one series.
    pub(super) fn spoils_every_series(&self) -> bool {
        matches!(
            self,
            Self::AmbiguousNumber { .. } | Self::AmbiguousDate { .. } | Self::Io(_)
        )
    }
}

/// A fault in a table, with its place.
#[derive(Debug)]
#[non_exhaustive]
pub struct TableError {
    /// The name of the file.
    pub file: Box<str>,
    /// The line, from 1.
    pub line: Option<u64>,
    /// The row of data, from 0.
    pub row: Option<usize>,
    /// The column's header.
    pub column: Option<Box<str>>,
    /// The cause.
    pub problem: Box<Problem>,
    /// The series, if the fault spoils no other.
    pub(crate) series: Option<(usize, Box<str>)>,
}

impl TableError {
    pub(super) fn new(file: &str, problem: Problem) -> Self {
        Self {
            file: file.into(),
            line: None,
            row: None,
            column: None,
            problem: Box::new(problem),
            series: None,
        }
    }

    /// A fault in one cell of a record that was read.
    pub(crate) fn at(file: &str, origin: Option<Origin>, column: &str, problem: Problem) -> Self {
        let (line, row) = match origin {
            Some(Origin::Line(line)) => (Some(line), None),
            Some(Origin::Row(row)) => (None, Some(row)),
            None => (None, None),
        };
        let column = Some(column.into());
        Self {
            line,
            row,
            column,
            ..Self::new(file, problem)
        }
    }

    /// The likely fix.
    pub fn help(&self) -> Option<String> {
        let skip = format!("--skip-line {}", self.line.unwrap_or(1));
        // A frame has no lines to leave out.
        let in_frame = self.line.is_none() && self.row.is_some();
        Some(match &*self.problem {
            Problem::NotANumber { .. } | Problem::Infinite { .. } if in_frame => {
                "correct the cell, or make it a missing value".into()
            }
            Problem::NotATime { .. } | Problem::MixedTimes { .. } | Problem::MissingTime
                if in_frame =>
            {
                "give every row a time, and all of one kind".into()
            }
            Problem::MissingSeries if in_frame => "name the series on every row".into(),
            Problem::Io(_) => "check the path; `-` reads standard input".into(),
            Problem::NotText { .. } => {
                "save it as CSV in UTF-8, or as a file of .xlsx or .ods".into()
            }
            Problem::Damaged { .. } => "fetch it again, or save the data as CSV".into(),
            Problem::UnpacksTooFar => {
                "unpack it, or save it as CSV: plain text has no limit".into()
            }
            Problem::MissingSheet { .. } => "pass --sheet with one of those names".into(),
            Problem::UnknownEncoding { .. } => {
                "use a name such as utf-8, utf-16le, windows-1252 or shift_jis".into()
            }
            Problem::Empty | Problem::NoRows => {
                "a table is a line of column names, then a line for each row".into()
            }
            Problem::LineTooLong => "check that this is a table, with a line for each row".into(),
            Problem::UnclosedQuote | Problem::TextAfterQuote => {
                "put the whole cell in quotes, and double each quote inside it".into()
            }
            Problem::MissingColumn { name, found, .. } => missing_column_help(name, found),
            Problem::RepeatedColumn { .. } => "rename one of them".into(),
            Problem::AmbiguousSeparator {
                separators: [first, second],
            } => {
                format!("pass --delimiter {second:?} or --delimiter {first:?}")
            }
            Problem::CellCount { expected, found } if found > expected => format!(
                "put quotes round a cell that holds the separator, as in \"1,120\", or leave the line out with {skip}"
            ),
            Problem::CellCount { .. } => {
                format!("keep the separators of empty cells, or leave the line out with {skip}")
            }
            Problem::NotANumber { .. } | Problem::MissingTime if self.row == Some(0) => {
                format!("correct the cell; if this is a row of units, leave it out with {skip}")
            }
            Problem::NotANumber { text } | Problem::Infinite { text } => format!(
                "correct the cell, pass --missing '{}' if it marks a missing value, or leave the line out with {skip}",
                shorten(text)
            ),
            Problem::AmbiguousNumber { point, comma, .. } => {
                format!("pass --decimal point for {point}, or --decimal comma for {comma}")
            }
            Problem::OtherDecimalMark { .. } => {
                "correct the cell, or state the mark with --decimal point or --decimal comma".into()
            }
            Problem::AmbiguousDate { .. } => "pass --date-order dmy, mdy or ymd".into(),
            Problem::NotATime { .. } | Problem::MixedTimes { .. } | Problem::MissingTime => {
                format!(
                    "write every time alike, as 12.5, 2024-01-31 or 2024-01-31T09:30:00Z; leave out a row of units, totals or notes with {skip}"
                )
            }
            Problem::MissingValue => "give every draw a value for every parameter".into(),
            Problem::NotAClock { .. } => "write it as 09:30, 09:30:15.25 or 9:30 PM".into(),
            Problem::NotADay { .. } => {
                "leave out --clock, or pass --date-order ymd if the days are written as 20240131"
                    .into()
            }
            Problem::MissingSeries => format!(
                "name the series on every row; leave out a row of units, totals or notes with {skip}"
            ),
            Problem::Totals { .. } => format!("leave it out with {skip}"),
            Problem::ColumnLength { .. } => "fill the shorter column with missing values".into(),
        })
    }
}

impl fmt::Display for TableError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.file)?;
        if let Some(line) = self.line {
            write!(formatter, ", line {line}")?;
        }
        if let Some(row) = self.row {
            write!(formatter, " (row {row})")?;
        }
        if let Some((_, name)) = &self.series {
            write!(formatter, " (series {})", quote(name))?;
        }
        if let Some(column) = &self.column {
            write!(formatter, ", column {}", quote(column))?;
        }
        write!(formatter, ": {}", self.problem)
    }
}

impl std::error::Error for TableError {}

/// Something in a table that was read one way and might have been meant another.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Doubt {
    #[error("{} was read with a decimal {}; --decimal point or --decimal comma settles it", quote(text), mark.name())]
    DecimalMark { text: String, mark: DecimalMark },
    #[error("the text is not UTF-8 and was read as {code_page}; --encoding settles it")]
    CodePage { code_page: &'static str },
    #[error("the time {text} was read as a number; --date-order ymd reads it as a date")]
    CompactDate { text: String },
    #[error("times such as {text} were read as numbers; --date-order ymd reads them as months")]
    CompactMonth { text: String },
    #[error("times such as {text} were read as numbers; if they are weeks, write them as 2024-W05")]
    CompactWeek { text: String },
    #[error(
        "a date is repeated, and the times of day in column {} were not read; --clock '{}' joins them to the dates",
        quote(column),
        shorten(column)
    )]
    UnreadClock { column: String },
    #[error(
        "a line that starts with `# ` was left out as a comment, though it has the cells of a row; put its first cell in quotes to have it read"
    )]
    CommentLikeRow,
    #[error(
        "times this large are rounded to a multiple of {spacing}; subtract the first, or write them as timestamps"
    )]
    RoundedTime { spacing: f64 },
    #[error("the row has fewer cells than the header; check that none was dropped")]
    ShortRow,
    #[error(
        "the empty line was read as a row with nothing observed; --skip-line {line} leaves it out"
    )]
    EmptyFirstRow { line: u64 },
    #[error("the last row is the sum of the others; if it is a total, pass --skip-line {line}")]
    Total { line: u64 },
}

fn missing_column_help(name: &str, found: &[String]) -> String {
    if found.iter().all(|header| header.parse::<f64>().is_ok()) {
        return "the file seems to have no header: add a first line that names the columns".into();
    }
    let lower = name.to_lowercase();
    let mut headers = found.iter().map(String::as_str);
    let likely = formula::nearest_name(name, headers.clone()).or_else(|| {
        headers.find(|header| lower.len() > 2 && header.to_lowercase().contains(&lower))
    });
    if likely.is_none() && found.iter().any(String::is_empty) {
        return format!(
            "rename a column, or pass --column '{name}=' if it is the one without a name"
        );
    }
    let header = likely.map_or("HEADER".into(), shorten);
    format!("rename a column, or say which one is meant with --column '{name}={header}'")
}

/// Users' text, short and without control characters, so that it cannot disturb a terminal.
fn shorten(text: &str) -> String {
    const LONGEST: usize = 60;
    let mut shown = String::new();
    for letter in text.chars().take(LONGEST) {
        match letter.is_control() {
            true => shown.extend(letter.escape_default()),
            false => shown.push(letter),
        }
    }
    shown + text.chars().nth(LONGEST).map_or("", |_| "...")
}

/// Users' text as it is shown in a message.
pub(crate) fn quote(text: &str) -> String {
    format!("`{}`", shorten(text))
}

fn list(names: &[String]) -> String {
    const MOST: usize = 30;
    let shown: Vec<String> = names.iter().take(MOST).map(|name| quote(name)).collect();
    match names.len().saturating_sub(MOST) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
