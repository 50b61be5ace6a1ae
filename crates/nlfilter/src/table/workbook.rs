//! Workbooks. A sheet becomes text with a line for each row, so titles, units, totals and comments are
//! dealt with as in any file, and a line's number is the row's.

use std::fmt::Write;
use std::io::Cursor;

use calamine::{Data, Ods, Range, Reader, SheetType, SheetVisible, Sheets, Xlsx};
use jiff::SignedDuration;

use super::archive::{self, MAX_UNPACKED_BYTES, damaged};
use super::number::{self, Reading};
use super::text::TextReader;
use super::{DecimalMark, Problem, Schema, Source, TableError, TableOptions, Time, quote};

pub(super) const SIGNATURE: &[u8] = b"PK\x03\x04";

/// The sheet that was chosen.
pub(super) struct Sheet {
    pub reader: TextReader,
    /// The file and the sheet, for messages.
    pub name: String,
    /// Says that another sheet would have done too.
    pub warning: Option<String>,
}

/// Opens the sheet that `options` names, or else the first visible one that has the columns.
pub(super) fn open(
    file: &str,
    bytes: &[u8],
    schema: &Schema,
    options: &TableOptions,
) -> Result<Sheet, TableError> {
    let fail = |problem| TableError::new(file, problem);
    let mut workbook = parse(bytes).map_err(fail)?;
    let (mut chosen, mut nearest) = (None::<Sheet>, None::<TableError>);
    for title in candidates(&workbook, options.sheet.as_deref()).map_err(fail)? {
        let cells = workbook.worksheet_range(&title);
        let cells = cells.map_err(|error| fail(damaged("workbook", error)))?;
        let name = format!("{file}, sheet {}", quote(&title));
        match (read(&name, &cells, schema, options), &mut chosen) {
            (Ok(_), Some(first)) => {
                first.warning = Some(format!(
                    "{} was read, and sheet {} has the columns too; --sheet chooses one",
                    first.name,
                    quote(&title)
                ));
                break;
            }
            (Ok(reader), None) => {
                chosen = Some(Sheet {
                    reader,
                    name,
                    warning: None,
                })
            }
            (Err(error), _)
                if nearest
                    .as_ref()
                    .is_none_or(|it| nearness(&error) > nearness(it)) =>
            {
                nearest = Some(error);
            }
            (Err(_), _) => {}
        }
    }
    chosen.ok_or_else(|| nearest.unwrap_or_else(|| fail(Problem::Empty)))
}

/// How likely a sheet that was refused is to be the one with the data.
fn nearness(error: &TableError) -> usize {
    match &*error.problem {
        Problem::Empty => 0,
        Problem::MissingColumn { found, .. } => found.len(),
        _ => usize::MAX,
    }
}

fn parse(bytes: &[u8]) -> Result<Sheets<Cursor<&[u8]>>, Problem> {
    let members = archive::checked_members(bytes)?;
    let has = |end: &str| {
        members
            .iter()
            .any(|name| name.to_lowercase().ends_with(end))
    };
    if has("workbook.xml") {
        (Xlsx::new(Cursor::new(bytes)).map(Sheets::Xlsx)).map_err(|it| damaged("workbook", it))
    } else if has("content.xml") {
        (Ods::new(Cursor::new(bytes)).map(Sheets::Ods)).map_err(|it| damaged("workbook", it))
    } else {
        let kind = "a zip archive without an .xlsx or .ods workbook";
        Err(Problem::NotText { kind })
    }
}

fn candidates(
    workbook: &Sheets<Cursor<&[u8]>>,
    wanted: Option<&str>,
) -> Result<Vec<String>, Problem> {
    let sheets = (workbook.sheets_metadata().iter()).filter(|it| it.typ == SheetType::WorkSheet);
    let Some(wanted) = wanted else {
        let visible = sheets.filter(|sheet| sheet.visible == SheetVisible::Visible);
        return Ok(visible.map(|sheet| sheet.name.clone()).collect());
    };
    let found: Vec<String> = sheets.map(|sheet| sheet.name.clone()).collect();
    let is_alike = |name: &&String| name.trim().to_lowercase() == wanted.trim().to_lowercase();
    match (found.iter().find(|name| *name == wanted)).or_else(|| found.iter().find(is_alike)) {
        Some(name) => Ok(vec![name.clone()]),
        None => Err(Problem::MissingSheet {
            name: wanted.into(),
            found,
        }),
    }
}

fn read(
    name: &str,
    cells: &Range<Data>,
    schema: &Schema,
    options: &TableOptions,
) -> Result<TextReader, TableError> {
    let mut options = options.clone();
    (options.delimiter, options.encoding) = (Some(b'\t'), None);
    // Where numbers were typed as text, their decimal mark is learnt or stated as in any file, and the
    // true numbers are written without one.
    let has_marked_text = cells.used_cells().any(|(_, _, cell)| match cell {
        Data::String(text) if text.contains(',') => !matches!(
            number::read(text.trim().trim_start_matches(['<', '>', ' '])),
            Reading::NotANumber | Reading::Plain(_)
        ),
        _ => false,
    });
    if !has_marked_text {
        options.decimal.get_or_insert(DecimalMark::Point);
    }
    let text = to_text(cells, options.decimal == Some(DecimalMark::Point));
    let source = Source::from_bytes(
        name,
        text.ok_or_else(|| TableError::new(name, Problem::UnpacksTooFar))?,
    );
    Ok(TextReader::open(source, schema.clone(), options)?.with_aligned_columns())
}

/// The rows with tabs between their cells, unless they pass the limit.
fn to_text(cells: &Range<Data>, has_point: bool) -> Option<String> {
    let mut has_clock = vec![false; cells.width()];
    for (_, column, cell) in cells.used_cells() {
        has_clock[column] |= matches!(cell, Data::DateTime(date) if date.as_f64().fract() != 0.0);
    }
    let mut text = "\n".repeat(cells.start().map_or(0, |(row, _)| row as usize));
    for row in cells.rows() {
        for (column, cell) in row.iter().enumerate() {
            text.extend((column > 0).then_some('\t'));
            write_cell(&mut text, cell, has_point, has_clock[column]).ok()?;
            (text.len() as u64 <= MAX_UNPACKED_BYTES).then_some(())?;
        }
        text.push('\n');
    }
    Some(text)
}

fn write_cell(out: &mut String, cell: &Data, has_point: bool, has_clock: bool) -> std::fmt::Result {
    match cell {
        Data::Empty => Ok(()),
        Data::Int(number) => write!(out, "{number}"),
        Data::Bool(truth) => write!(out, "{}", u8::from(*truth)),
        Data::Error(error) => write!(out, "{error}"),
        Data::Float(number) if !number.is_finite() => write!(out, "{number}"),
        Data::Float(number) if has_point || (number.fract() == 0.0 && number.abs() < 1e15) => {
            write!(out, "{}", Time::Number(*number))
        }
        Data::Float(number) => out.write_str(&without_decimal_mark(*number)),
        Data::DateTime(date) if date.is_duration() || date.as_f64() < 1.0 => {
            write_clock(out, (date.as_f64() * 86_400e3).round() as i64)
        }
        Data::DateTime(date) => {
            let (year, month, day, hour, minute, second, milli) = date.to_ymd_hms_milli();
            write!(out, "{year:04}-{month:02}-{day:02}")?;
            let seconds = 60 * (60 * i64::from(hour) + i64::from(minute)) + i64::from(second);
            match has_clock {
                true => out
                    .write_char('T')
                    .and(write_clock(out, 1000 * seconds + i64::from(milli))),
                false => Ok(()),
            }
        }
        Data::DurationIso(text) => match text.parse::<SignedDuration>() {
            Ok(duration) => write_clock(out, duration.as_millis() as i64),
            Err(_) => write_text(out, text),
        },
        Data::String(text) | Data::DateTimeIso(text) => write_text(out, text),
    }
}

fn write_text(out: &mut String, text: &str) -> std::fmt::Result {
    let text = text.replace(|letter: char| letter.is_control(), " ");
    match text.contains('"') {
        true => write!(out, "\"{}\"", text.replace('"', "\"\"")),
        false => out.write_str(&text),
    }
}

fn write_clock(out: &mut String, milliseconds: i64) -> std::fmt::Result {
    let seconds = milliseconds / 1000;
    write!(
        out,
        "{:02}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )?;
    match milliseconds % 1000 {
        0 => Ok(()),
        rest => write!(out, ".{rest:03}"),
    }
}

/// 1.25 as `125e-2`.
fn without_decimal_mark(number: f64) -> String {
    let text = format!("{number:e}");
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let exponent = exponent.parse().unwrap_or(0) - fraction.len() as i32;
    format!("{whole}{fraction}e{exponent}")
}
