//! A table as typed columns in memory.

use std::collections::HashMap;

use super::{Date, Problem, TableError};

/// What stands for a frame in messages, unless it is given a name.
pub(super) const DEFAULT_NAME: &str = "data frame";

/// Named columns of one length: the data of a command, or its answer.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub(super) names: Vec<String>,
    pub(super) columns: Vec<Column>,
    pub(super) ignored: Vec<String>,
    pub(super) source_rows: Vec<Option<usize>>,
}

/// The cells of one column.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Column {
    /// Numbers, with NaN for a missing one.
    Numbers(Vec<f64>),
    /// Dates or timestamps.
    Dates(Vec<Option<Date>>),
    /// Text, such as the names of series. Where a number or a time is wanted, it is read as a file's
    /// cell would be.
    Text(Labels),
}

/// A column of text, which holds each distinct text once. The empty text is a missing cell.
#[derive(Clone, Debug, Default)]
pub struct Labels {
    texts: Vec<String>,
    codes: Vec<usize>,
    code_of: HashMap<String, usize>,
}

impl Frame {
    /// A frame without columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column, which must be as long as the others.
    pub fn with(mut self, name: &str, column: impl Into<Column>) -> Result<Self, TableError> {
        let column = column.into();
        if !self.columns.is_empty() && column.len() != self.rows() {
            let problem = Problem::ColumnLength {
                name: name.into(),
                expected: self.rows(),
                found: column.len(),
            };
            return Err(TableError::new(DEFAULT_NAME, problem));
        }
        self.names.push(name.into());
        self.columns.push(column);
        Ok(self)
    }

    /// Notes a column that the data have and that is not needed, for a message to list if another is
    /// missing.
    #[must_use]
    pub fn with_ignored(mut self, name: &str) -> Self {
        self.ignored.push(name.into());
        self
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, Column::len)
    }

    /// The first column with this name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        let position = self.names.iter().position(|found| found == name)?;
        Some(&self.columns[position])
    }

    /// The column with this name, if it holds numbers.
    pub fn numbers(&self, name: &str) -> Option<&[f64]> {
        match self.column(name)? {
            Column::Numbers(numbers) => Some(numbers),
            _ => None,
        }
    }

    /// Each column with its name.
    pub fn columns(&self) -> impl Iterator<Item = (&str, &Column)> {
        self.names.iter().map(String::as_str).zip(&self.columns)
    }

    /// Hands over each column with its name.
    pub fn into_columns(self) -> impl Iterator<Item = (String, Column)> {
        self.names.into_iter().zip(self.columns)
    }

    /// In the answer to a frame, the row of that frame which each row answers. It is `None` for a row
    /// that a forecast adds. In any other frame the slice is empty.
    pub fn source_rows(&self) -> &[Option<usize>] {
        &self.source_rows
    }
}

impl Column {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.len(),
            Self::Dates(dates) => dates.len(),
            Self::Text(labels) => labels.codes.len(),
        }
    }

    /// Moves the cells of `other` to the end. An empty column takes its kind from `other`.
    pub(super) fn append(&mut self, other: &mut Self) {
        match (self, other) {
            (Self::Numbers(all), Self::Numbers(more)) => all.append(more),
            (Self::Dates(all), Self::Dates(more)) => all.append(more),
            (Self::Text(all), Self::Text(more)) => {
                let more = std::mem::take(more);
                let codes: Vec<usize> = more.texts.iter().map(|text| all.code(text)).collect();
                all.codes.extend(more.codes.iter().map(|&code| codes[code]));
            }
            (_, more) if more.len() == 0 => {}
            (all, more) => {
                assert_eq!(all.len(), 0, "a column keeps to one kind");
                std::mem::swap(all, more);
            }
        }
    }
}

impl From<Vec<f64>> for Column {
    fn from(numbers: Vec<f64>) -> Self {
        Self::Numbers(numbers)
    }
}

impl From<Vec<Option<Date>>> for Column {
    fn from(dates: Vec<Option<Date>>) -> Self {
        Self::Dates(dates)
    }
}

impl From<Labels> for Column {
    fn from(labels: Labels) -> Self {
        Self::Text(labels)
    }
}

impl Labels {
    /// The column whose cells are `texts` at each of `codes`. A code that is no position in `texts` is
    /// a missing cell.
    pub fn from_codes(texts: &[impl AsRef<str>], codes: impl IntoIterator<Item = usize>) -> Self {
        let mut labels = Self::default();
        let known: Vec<usize> = (texts.iter().map(|text| labels.code(text.as_ref()))).collect();
        for code in codes {
            let code = known.get(code).copied().unwrap_or_else(|| labels.code(""));
            labels.codes.push(code);
        }
        labels
    }

    /// The distinct texts.
    pub fn texts(&self) -> &[String] {
        &self.texts
    }

    /// Each cell's position in [`texts`](Self::texts).
    pub fn codes(&self) -> &[usize] {
        &self.codes
    }

    /// Each cell's text.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.codes.iter().map(|&code| self.texts[code].as_str())
    }

    #[inline]
    pub(super) fn push(&mut self, text: &str) {
        let code = match self.codes.last() {
            Some(&last) if self.texts[last] == text => last,
            _ => self.code(text),
        };
        self.codes.push(code);
    }

    fn code(&mut self, text: &str) -> usize {
        self.code_of.get(text).copied().unwrap_or_else(|| {
            self.code_of.insert(text.into(), self.texts.len());
            self.texts.push(text.into());
            self.texts.len() - 1
        })
    }
}

impl<S: AsRef<str>> FromIterator<S> for Labels {
    fn from_iter<I: IntoIterator<Item = S>>(texts: I) -> Self {
        let mut labels = Self::default();
        (texts.into_iter()).for_each(|text| labels.push(text.as_ref()));
        labels
    }
}
