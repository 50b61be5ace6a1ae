//! Naming a row in a message.

use std::fmt;

use model_file::ModelFile;
use state_space::{ErrorKind, Model};

use super::{Origin, Time, quote};
use crate::Failure;

/// Where a row stands in its file and in its series.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place<'a> {
    /// Empty in a simulation that reads no table.
    pub file: &'a str,
    pub series: Option<&'a str>,
    /// `None` for a row that a forecast adds.
    pub origin: Option<Origin>,
    pub row: usize,
    pub time: Option<Time>,
}

impl Place<'_> {
    /// A failed step at this row.
    #[cold]
    pub(crate) fn failure(&self, model: &ModelFile, error: state_space::Error) -> Failure {
        let column = match error.kind() {
            ErrorKind::MissingInput { name } | ErrorKind::BadObservation { name, .. } => {
                Some(name.clone())
            }
            ErrorKind::TimeRunsBackwards { .. } => model.time_column().map(String::from),
            ErrorKind::ImpossibleObservation => {
                error.entry().map(|entry| model.layout().entry_name(entry))
            }
            _ => None,
        };
        let column = column.map_or(String::new(), |name| format!(", column {}", quote(&name)));
        match (error.kind(), self.time) {
            (ErrorKind::TimeRunsBackwards { .. }, Some(Time::Date(_))) => {
                let message = format!("{self}{column}: time runs backwards from the row before");
                Failure::explained(model, &message, error.into())
            }
            _ => Failure::new(model, &format_args!("{self}{column}"), error.into()),
        }
    }
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin {
            Some(Origin::Row(row)) if row == self.row => write!(formatter, "{} (", self.file)?,
            Some(origin) => write!(formatter, "{}, {origin} (", self.file)?,
            None if self.file.is_empty() => write!(formatter, "simulation (")?,
            None => write!(formatter, "{}, forecast (", self.file)?,
        }
        if let Some(series) = self.series {
            write!(formatter, "series {}, ", quote(series))?;
        }
        write!(formatter, "row {}", self.row)?;
        if let Some(time) = self.time {
            write!(formatter, ", time {time}")?;
        }
        formatter.write_str(")")
    }
}
