//! The options that several commands share.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;

use super::console::Console;
use super::error::Outcome;
use super::output::{Files, Output, print};
use crate::table::{DateOrder, DecimalMark, Source, Table, TableOptions};
use crate::{ModelFile, PlotFormat};

#[derive(Args)]
pub(super) struct ModelArguments {
    /// The model file
    #[arg(value_name = "MODEL")]
    pub(super) model: PathBuf,
    #[command(flatten)]
    pub(super) values: Values,
}

impl ModelArguments {
    pub(super) fn load(&self) -> Outcome<ModelFile> {
        self.values.apply(ModelFile::open(&self.model)?)
    }
}

#[derive(Args)]
pub(super) struct Values {
    /// Give a parameter another value (may be repeated)
    #[arg(long, value_name = "NAME=VALUE", value_parser = named_number)]
    set: Vec<(String, f64)>,
}

impl Values {
    pub(super) fn apply(&self, model: ModelFile) -> Outcome<ModelFile> {
        if self.set.is_empty() {
            return Ok(model);
        }
        Ok(model.with_values(self.set.iter().map(|(name, value)| (name.as_str(), *value)))?)
    }
}

#[derive(Args)]
pub(super) struct DataArguments {
    /// The table of data (text, .gz, .xlsx or .ods), or - for standard input
    #[arg(value_name = "DATA")]
    pub(super) data: PathBuf,
    /// Take each series that this column names on its own
    #[arg(long, value_name = "COLUMN")]
    pub(super) by: Option<String>,
}

impl DataArguments {
    pub(super) fn open(&self, table: &TableArguments) -> Outcome<Table> {
        table.open(&self.data, self.by.as_deref())
    }
}

#[derive(Args)]
pub(super) struct Format {
    /// Write JSON in place of a table
    #[arg(long)]
    json: bool,
}

impl Format {
    pub(super) fn print(&self, answer: &(impl Display + Serialize), console: &Console) -> Outcome {
        console.end_progress();
        match self.json {
            true => {
                print(&(serde_json::to_string_pretty(answer).map_err(std::io::Error::from)? + "\n"))
            }
            false => print(&answer.to_string()),
        }
    }
}

#[derive(Args)]
pub(super) struct Plot {
    /// Draw a picture, as SVG or PNG by the file's extension
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

impl Plot {
    pub(super) fn create(&self, files: &mut Files) -> Outcome<Option<(Output, PlotFormat)>> {
        Self::create_at(self.plot.as_deref(), files)
    }

    pub(super) fn create_at(
        path: Option<&Path>,
        files: &mut Files,
    ) -> Outcome<Option<(Output, PlotFormat)>> {
        let Some(path) = path else {
            return Ok(None);
        };
        let format = PlotFormat::of(path)?;
        Ok(Some((files.create(Some(path))?, format)))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Reading the table")]
pub(super) struct TableArguments {
    /// Read one of the model's names from a column with another header (may be repeated)
    #[arg(long, value_name = "NAME=HEADER", value_parser = named_header)]
    column: Vec<(String, String)>,
    /// The sheet of a workbook [default: the first that has the columns]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// Join this column of times of day to the dates
    #[arg(long, value_name = "COLUMN")]
    clock: Option<String>,
    /// Take this cell for a missing value, such as -999 (may be repeated)
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// Leave out lines, such as a row of units or of totals
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    skip_line: Vec<u64>,
    /// The decimal mark, where the numbers do not show it
    #[arg(long, value_name = "MARK", value_parser = one_of(&[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)]))]
    decimal: Option<DecimalMark>,
    /// The order of day, month and year, where the dates do not show it
    #[arg(long, value_name = "ORDER", value_parser = one_of(&[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst), ("ymd", DateOrder::YearFirst)]))]
    date_order: Option<DateOrder>,
    /// The character between cells, or `tab`, where the header does not show it
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The text's encoding, such as windows-1252, where it is not UTF-8 or UTF-16
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
}

impl TableArguments {
    pub(super) fn open(&self, path: &Path, by: Option<&str>) -> Outcome<Table> {
        let mut options = TableOptions::default();
        options.columns.clone_from(&self.column);
        options.missing.clone_from(&self.missing);
        options.skip_lines.clone_from(&self.skip_line);
        options.encoding.clone_from(&self.encoding);
        options.clock.clone_from(&self.clock);
        options.sheet.clone_from(&self.sheet);
        options.by = by.map(String::from);
        options.decimal = self.decimal;
        options.date_order = self.date_order;
        options.delimiter = self.delimiter;
        Ok(Table::new(Source::open(path)?, options))
    }
}

pub(super) fn one_of<T: Copy + Send + Sync>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| *name)).try_map(|given| {
        let choice = choices.iter().find(|(name, _)| *name == given);
        choice
            .map(|(_, value)| *value)
            .ok_or("not one of the choices")
    })
}

pub(super) fn named_text(text: &str) -> Result<(String, String), &'static str> {
    match text
        .split_once('=')
        .map(|(name, value)| (name.trim(), value.trim()))
    {
        None | Some(("", _) | (_, "")) => Err("expected a name, then `=`, then its value"),
        Some((name, value)) => Ok((name.into(), value.into())),
    }
}

/// A header may be empty, as that of a saved index often is.
fn named_header(text: &str) -> Result<(String, String), &'static str> {
    match text.trim().strip_suffix('=').map(str::trim) {
        Some(name) if !name.is_empty() && !name.contains('=') => Ok((name.into(), String::new())),
        _ => named_text(text),
    }
}

fn named_number(text: &str) -> Result<(String, f64), &'static str> {
    let (name, value) = named_text(text)?;
    let value = value.parse().ok().filter(|value: &f64| value.is_finite());
    Ok((name, value.ok_or("expected a finite number after `=`")?))
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected one ASCII character, or `tab`"),
    }
}
