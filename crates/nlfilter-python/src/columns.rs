//! Tables as they cross the boundary: arrays of numbers, of ticks, or of codes.

use std::path::PathBuf;

use nlfilter::table::{
    Column, Date, DateOrder, DecimalMark, Frame, Labels, Source, Table, TableOptions,
};
use pyo3::IntoPyObjectExt;
use pyo3::buffer::{Element, PyBuffer};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyList};

use crate::work::{Error, guard};

/// numpy's NaT.
const MISSING_TICKS: i64 = i64::MIN;
const NANOSECONDS: i64 = 1_000_000_000;

/// The package's `Data`: a table that can be read again.
pub(crate) struct Data {
    content: Content,
    options: TableOptions,
}

enum Content {
    Path(PathBuf),
    Frame(Frame),
}

impl Data {
    pub(crate) fn from_python(data: &Bound<'_, PyAny>) -> PyResult<Self> {
        let content = data.getattr("content")?;
        let content = if let Ok(columns) = content.cast::<PyList>() {
            Content::Frame(frame_from(columns)?)
        } else {
            Content::Path(content.extract()?)
        };
        let options = table_options(&data.getattr("reading")?)?;
        Ok(Self { content, options })
    }

    pub(crate) fn optional(data: &Bound<'_, PyAny>) -> PyResult<Option<Self>> {
        (!data.is_none())
            .then(|| Self::from_python(data))
            .transpose()
    }

    pub(crate) fn open(self) -> nlfilter::Result<Table> {
        Ok(match self.content {
            Content::Path(path) => Table::new(Source::open(&path)?, self.options),
            Content::Frame(frame) => Table::from_frame("data frame", frame, self.options),
        })
    }
}

/// From a dict of those options of the command line that are about reading a table.
pub(crate) fn table_options(given: &Bound<'_, PyAny>) -> PyResult<TableOptions> {
    let mut options = TableOptions::default();
    for item in given.call_method0("items")?.try_iter()? {
        let (name, value): (String, Bound<'_, PyAny>) = item?.extract()?;
        let text = || value.extract::<String>();
        let bad = |option, expected| {
            let value = value.to_string();
            guard(|| {
                Err(nlfilter::Error::BadOption {
                    option,
                    expected,
                    value,
                })
            })
        };
        match name.as_str() {
            "by" => options.by = Some(text()?),
            "clock" => options.clock = Some(text()?),
            "sheet" => options.sheet = Some(text()?),
            "encoding" => options.encoding = Some(text()?),
            "column" => options.columns = value.extract()?,
            "missing" => options.missing = value.extract()?,
            "skip_line" => options.skip_lines = value.extract()?,
            "decimal" => match text()?.as_str() {
                "point" | "." => options.decimal = Some(DecimalMark::Point),
                "comma" | "," => options.decimal = Some(DecimalMark::Comma),
                _ => bad("decimal", "point or comma")?,
            },
            "date_order" => match text()?.as_str() {
                "dmy" => options.date_order = Some(DateOrder::DayFirst),
                "mdy" => options.date_order = Some(DateOrder::MonthFirst),
                "ymd" => options.date_order = Some(DateOrder::YearFirst),
                _ => bad("date-order", "dmy, mdy or ymd")?,
            },
            "delimiter" => match text()?.as_bytes() {
                b"tab" => options.delimiter = Some(b'\t'),
                &[byte] if !b"\"\r\n".contains(&byte) => options.delimiter = Some(byte),
                _ => bad("delimiter", "one ASCII character")?,
            },
            _ => return Err(Error::new_err(format!("there is no option `{name}`"))),
        }
    }
    Ok(options)
}

fn frame_from(columns: &Bound<'_, PyList>) -> PyResult<Frame> {
    let mut frame = Frame::new();
    for item in columns {
        let (name, cells): (String, Option<Bound<'_, PyAny>>) = item.extract()?;
        frame = match cells {
            Some(cells) => {
                let column = column_from(&name, &cells)?;
                guard(|| Ok(frame.with(&name, column)?))?
            }
            None => frame.with_ignored(&name),
        };
    }
    Ok(frame)
}

/// From an array of floats, the package's `Labels` or its `Dates`.
fn column_from(name: &str, cells: &Bound<'_, PyAny>) -> PyResult<Column> {
    if cells.hasattr("codes")? {
        let texts: Vec<String> = cells.getattr("texts")?.extract()?;
        let codes = to_vec::<i64>(&cells.getattr("codes")?)?.into_iter();
        let codes = codes.map(|code| usize::try_from(code).unwrap_or(usize::MAX));
        return Ok(Labels::from_codes(&texts, codes).into());
    }
    if !cells.hasattr("ticks")? {
        return Ok(to_vec::<f64>(cells)?.into());
    }
    let ticks = to_vec::<i64>(&cells.getattr("ticks")?)?;
    let per_second = cells.getattr("per_second")?.extract::<i64>()?.max(1);
    let offsets = cells.getattr("minutes_east")?;
    let offsets = (!offsets.is_none())
        .then(|| to_vec::<i16>(&offsets))
        .transpose()?;
    let date = |(row, &ticks): (usize, &i64)| {
        let nanoseconds = ticks.rem_euclid(per_second) * (NANOSECONDS / per_second);
        let east = offsets.as_ref().and_then(|all| all.get(row).copied());
        match Date::from_timestamp(ticks.div_euclid(per_second), nanoseconds as u32, east) {
            _ if ticks == MISSING_TICKS => Ok(None),
            None => Err(Error::new_err(format!(
                "data frame (row {row}), column `{name}`: the date is not within the years -9999 to 9999"
            ))),
            date => Ok(date),
        }
    };
    let dates: PyResult<Vec<Option<Date>>> = ticks.iter().enumerate().map(date).collect();
    Ok(dates?.into())
}

fn to_vec<T: Element>(array: &Bound<'_, PyAny>) -> PyResult<Vec<T>> {
    match array.len()? {
        // An empty array's pointer need not be aligned.
        0 => Ok(Vec::new()),
        _ => PyBuffer::<T>::get(array)?.to_vec(array.py()),
    }
}

/// The `RawTable` of `_native.pyi`.
pub(crate) fn frame_to_python(python: Python<'_>, frame: Frame) -> PyResult<Bound<'_, PyAny>> {
    let rows = frame.source_rows();
    let rows = pack(python, rows, |row| {
        row.map_or(-1, |row| row as i64).to_ne_bytes()
    })?;
    let convert = |(name, column)| match column {
        Column::Numbers(numbers) => (
            name,
            "numbers",
            pack(python, &numbers, |it| it.to_ne_bytes())?,
            (),
        )
            .into_bound_py_any(python),
        Column::Text(labels) => {
            let codes = pack(python, labels.codes(), |&code| (code as i64).to_ne_bytes())?;
            (name, "labels", codes, labels.texts()).into_bound_py_any(python)
        }
        Column::Dates(dates) => {
            let stamp = |date: &Option<Date>| date.map_or((MISSING_TICKS, 0), Date::timestamp);
            let stamps: Vec<(i64, u32)> = dates.iter().map(stamp).collect();
            let has_zone = dates
                .iter()
                .flatten()
                .any(|date| date.minutes_east().is_some());
            let seconds = pack(python, &stamps, |it| it.0.to_ne_bytes())?;
            let nanoseconds = pack(python, &stamps, |it| it.1.to_ne_bytes())?;
            (name, "dates", seconds, (nanoseconds, has_zone)).into_bound_py_any(python)
        }
        _ => Err(Error::new_err(format!(
            "column `{name}` is of an unknown kind"
        ))),
    };
    let columns: PyResult<Vec<_>> = frame.into_columns().map(convert).collect();
    (columns?, rows).into_bound_py_any(python)
}

/// Bytes that numpy can take as an array without a copy.
fn pack<'py, T, const SIZE: usize>(
    python: Python<'py>,
    values: &[T],
    to_bytes: impl Fn(&T) -> [u8; SIZE],
) -> PyResult<Bound<'py, PyByteArray>> {
    PyByteArray::new_with(python, SIZE * values.len(), |bytes| {
        for (place, value) in bytes.chunks_exact_mut(SIZE).zip(values) {
            place.copy_from_slice(&to_bytes(value));
        }
        Ok(())
    })
}
