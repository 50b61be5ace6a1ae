//! Draws of a model's parameters, as `sample` writes them.

use model_file::ModelFile;

use crate::table::{Problem, Reader, Schema, Table, TableError};
use crate::{Error, Observer, Result};

/// Equally weighted values of a model's free parameters.
#[derive(Clone, Debug)]
pub struct Draws {
    names: Vec<String>,
    /// Draw by draw.
    values: Vec<f64>,
}

impl Draws {
    /// Reads a table with a row for each draw and a column for each of the model's free parameters.
    pub fn read(model: &ModelFile, table: Table, observer: &dyn Observer) -> Result<Self> {
        let free = model.parameters().iter().filter(|it| it.is_free());
        let names: Vec<String> = free.map(|it| it.name().into()).collect();
        if names.is_empty() {
            let rule = "--draws gives values to the free parameters, and the model has none";
            return Err(Error::Usage { rule });
        }
        let schema = Schema {
            observations: names.clone(),
            ..Schema::default()
        };
        let (mut reader, mut values) = (Reader::open(table, schema)?, Vec::new());
        while reader.next(observer)? {
            observer.check()?;
            let record = reader.record();
            for (name, value) in names.iter().zip(record.observations) {
                let missing =
                    || TableError::at(reader.file(), record.origin, name, Problem::MissingValue);
                values.push(value.ok_or_else(missing)?);
            }
        }
        Ok(Self { names, values })
    }

    /// The number of draws, which is at least 1.
    pub fn count(&self) -> usize {
        self.values.len() / self.names.len()
    }

    /// `model` with the values of one draw, counted from 0.
    ///
    /// # Panics
    ///
    /// If there is no such draw.
    pub fn model(&self, model: &ModelFile, draw: usize) -> Result<ModelFile> {
        let values = &self.values[draw * self.names.len()..][..self.names.len()];
        Ok(model.with_values(self.names.iter().zip(values.iter().copied()))?)
    }
}
