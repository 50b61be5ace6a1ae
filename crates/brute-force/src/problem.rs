//! A model file with its data.

use model_file::ModelFile;
use state_space::{Model, Series, Timeline};

use crate::Record;

/// What a filter is given. The readings are in the columns `y1`, `y2` and so on.
#[derive(Clone, Debug)]
pub struct Problem {
    /// The text of the model file.
    pub model: String,
    /// The data.
    pub records: Vec<Record>,
}

impl Problem {
    /// Joins the lines of a model file's three stages.
    pub(crate) fn model_text(initial: &str, transition: &str, sensors: &str) -> String {
        format!(
            "time = \"when\"\ninputs = [\"u\"]\n\n\
             [initial]\n{initial}\n[transition]\n{transition}\n[observation]\n{sensors}"
        )
    }

    /// The text of the data file.
    pub fn to_csv(&self) -> String {
        let sensors = self.records.first().map_or(0, |row| row.observations.len());
        let columns: String = (1..=sensors).map(|k| format!(",y{k}")).collect();
        let cell = |value: &Option<f64>| value.map_or(",".into(), |value| format!(",{value:?}"));
        let line = |record: &Record| {
            let cells: String = record.observations.iter().map(cell).collect();
            format!("{},{}{cells}\n", record.time, record.input)
        };
        let lines: String = self.records.iter().map(line).collect();
        format!("when,u{columns}\n{lines}")
    }

    /// The model and the rows, as a filter takes them.
    pub fn load(&self) -> Result<(ModelFile, Series), Box<dyn std::error::Error + Send + Sync>> {
        let model: ModelFile = self.model.parse()?;
        let (mut timeline, mut series) = (Timeline::new(model.layout()), Series::new());
        for record in &self.records {
            let inputs = [record.input];
            series.push(&timeline.advance(Some(record.time), &inputs, &record.observations)?);
        }
        Ok((model, series))
    }
}
