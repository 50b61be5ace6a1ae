//! The records of a frame.

use std::borrow::Cow;

use state_space::Censoring;

use super::conventions::Conventions;
use super::header::{Header, Positions, Search};
use super::reader::RecordSource;
use super::record::Values;
use super::series_names::SeriesNames;
use super::{
    Arrival, Column, Date, DecimalMark, Frame, Origin, Problem, Record, Schema, TableError,
    TableOptions, Time,
};
use crate::Observer;

/// A fault in the current row, and its column.
type Fault = (Problem, usize);

pub(super) struct FrameReader {
    name: String,
    frame: Frame,
    positions: Positions,
    conventions: Conventions,
    names: SeriesNames,
    next_row: usize,
    values: Values,
}

impl FrameReader {
    pub(super) fn open(
        name: String,
        frame: Frame,
        schema: &Schema,
        options: &TableOptions,
    ) -> Result<Self, TableError> {
        let fail = |problem| TableError::new(&name, problem);
        let names = frame.names.iter().chain(&frame.ignored);
        let header = Header::of_names(names.map(String::as_str));
        let search = Search::new(schema, options);
        if let Some(problem) = search.missing_column(&header) {
            return Err(fail(problem));
        }
        let mut positions = search.positions(&header).map_err(fail)?;
        let is_held = |column: &usize| *column < frame.columns.len();
        positions
            .truths
            .iter_mut()
            .for_each(|it| *it = it.filter(is_held));
        if let Some(column) = positions.all().find(|column| !is_held(column)) {
            return Err(fail(Problem::ColumnLength {
                name: header.names[column].clone(),
                expected: frame.rows(),
                found: 0,
            }));
        }
        if frame.rows() == 0 {
            return Err(fail(Problem::NoRows));
        }
        let mut conventions = Conventions::new(options);
        for column in positions.values().chain(positions.time) {
            if let Column::Text(labels) = &frame.columns[column] {
                conventions.learn_from_all(labels.texts());
            }
        }
        Ok(Self {
            name,
            frame,
            positions,
            conventions,
            names: SeriesNames::default(),
            next_row: 0,
            values: Values::new(schema),
        })
    }

    fn read_series(&mut self, row: usize) -> Result<Option<usize>, Fault> {
        let Some(column) = self.positions.series else {
            return Ok(None);
        };
        let cell = text_at(&self.frame.columns[column], row);
        if cell.is_empty() {
            return Err((Problem::MissingSeries, column));
        }
        let cell = cell.as_bytes();
        let known = self.names.find(cell);
        Ok(known.or_else(|| Some(self.names.insert(cell, self.conventions.text(cell)))))
    }

    #[inline]
    fn read_values(&mut self, row: usize) -> Result<(), Fault> {
        let (columns, conventions) = (&self.frame.columns, &mut self.conventions);
        if let Some(column) = self.positions.time {
            let mut time =
                time_at(&columns[column], row, conventions).map_err(|it| (it, column))?;
            if let Some(column) = self.positions.clock {
                let clock = text_at(&columns[column], row);
                time =
                    (conventions.with_clock(time, clock.as_bytes())).map_err(|it| (it, column))?;
            }
            self.values.time = Some(time);
        }
        self.values.read(&self.positions, |column, may_be_limit| {
            number_at(&columns[column], row, may_be_limit, conventions)
                .map_err(|problem| (problem, column))
        })
    }

    #[cold]
    fn locate(&self, (problem, column): Fault, row: usize, series: Option<usize>) -> TableError {
        let series = series.filter(|_| !problem.spoils_every_series());
        TableError {
            row: Some(row),
            column: Some(self.frame.names[column].as_str().into()),
            series: series.and_then(|series| Some((series, self.names.name(series)?.into()))),
            ..TableError::new(&self.name, problem)
        }
    }
}

impl RecordSource for FrameReader {
    fn advance(&mut self, _: &dyn Observer) -> Result<Arrival, TableError> {
        let row = self.next_row;
        if row == self.frame.rows() {
            return Ok(Arrival::End);
        }
        self.next_row += 1;
        let series = (self.read_series(row)).map_err(|fault| self.locate(fault, row, None))?;
        self.values.series = series;
        (self.read_values(row)).map_err(|fault| self.locate(fault, row, series))?;
        Ok(Arrival::Ready)
    }

    fn record(&self) -> Record<'_> {
        self.values.record(Origin::Row(self.next_row - 1))
    }

    fn series_name(&self, series: usize) -> Option<&str> {
        self.names.name(series)
    }

    fn progress(&self) -> Option<f64> {
        Some(self.next_row as f64 / self.frame.rows() as f64)
    }

    fn unread_clock(&self) -> Option<String> {
        let mut columns = self.frame.columns().enumerate();
        columns.find_map(|(position, (name, column))| {
            let is_unread = self.positions.all().all(|read| read != position);
            (is_unread && Date::is_clock(text_at(column, self.next_row - 1).as_bytes()))
                .then(|| name.into())
        })
    }

    fn may_be_censored(&mut self) -> bool {
        self.positions
            .observations
            .iter()
            .any(|&column| match &self.frame.columns[column] {
                Column::Text(labels) => labels.texts().iter().any(|text| text.contains(['<', '>'])),
                _ => false,
            })
    }

    fn notes(&self) -> Vec<String> {
        Vec::new()
    }
}

/// A cell as a file would hold it.
#[inline]
fn text_at(column: &Column, row: usize) -> Cow<'_, str> {
    match column {
        Column::Text(labels) => labels.texts()[labels.codes()[row]].trim_ascii().into(),
        Column::Numbers(numbers) if numbers[row].is_infinite() => numbers[row].to_string().into(),
        Column::Numbers(numbers) => Time::Number(numbers[row]).to_string().into(),
        Column::Dates(dates) => dates[row]
            .map(|it| it.to_string())
            .unwrap_or_default()
            .into(),
    }
}

#[inline]
fn number_at(
    column: &Column,
    row: usize,
    may_be_limit: bool,
    conventions: &mut Conventions,
) -> Result<(Option<f64>, Censoring), Problem> {
    if let Column::Numbers(numbers) = column
        && !numbers[row].is_infinite()
    {
        let value = Some(numbers[row]).filter(|&value| !conventions.marks_missing(value));
        return Ok((value, Censoring::None));
    }
    let read = |conventions: &mut Conventions, cell: &[u8]| conventions.reading(cell, may_be_limit);
    with_point_by_default(&text_at(column, row), conventions, read)
}

#[inline]
fn time_at(column: &Column, row: usize, conventions: &mut Conventions) -> Result<Time, Problem> {
    match column {
        Column::Dates(dates) => {
            conventions.check_kind(Time::Date(dates[row].ok_or(Problem::MissingTime)?))
        }
        Column::Numbers(numbers)
            if numbers[row].is_finite() && !conventions.reads_digits_as_dates() =>
        {
            Ok(Time::Number(numbers[row]))
        }
        _ => with_point_by_default(&text_at(column, row), conventions, Conventions::time),
    }
}

/// Reads a cell. Where no cell showed the decimal mark, `1.120` has a point, as it has between commas.
fn with_point_by_default<T>(
    cell: &str,
    conventions: &mut Conventions,
    read: impl Fn(&mut Conventions, &[u8]) -> Result<T, Problem>,
) -> Result<T, Problem> {
    match read(conventions, cell.as_bytes()) {
        Err(Problem::AmbiguousNumber { .. }) if cell.contains('.') => {
            conventions.decimal = Some(DecimalMark::Point);
            read(conventions, cell.as_bytes())
        }
        outcome => outcome,
    }
}
