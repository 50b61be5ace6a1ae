//! One series of a dataset, ready to be filtered many times.

use model_file::ModelFile;
use state_space::{Features, Model, Series, Stage};

use super::{Clock, Dataset, Place, Record};
use crate::Result;

pub(crate) struct Rows<'a> {
    pub series: Series,
    dataset: &'a Dataset,
    group: usize,
}

impl<'a> Rows<'a> {
    /// Fails at the first row that no method could take.
    pub(crate) fn new(model: &ModelFile, dataset: &'a Dataset, group: usize) -> Result<Self> {
        let mut rows = Self {
            series: Series::new(),
            dataset,
            group,
        };
        let (mut clock, mut stage) = (Clock::new(model), Stage::Initial);
        for (position, record) in dataset.records(group).enumerate() {
            let check = |row| {
                model
                    .layout()
                    .check_row_accepting(&row, stage, Features::ALL)
                    .map(|()| row)
            };
            let row = clock.advance(&record).and_then(check);
            let row = row.map_err(|error| rows.place(position).failure(model, error))?;
            rows.series.push(&row);
            stage = Stage::Transition;
        }
        Ok(rows)
    }

    pub(crate) fn name(&self) -> Option<&'a str> {
        self.dataset.groups[self.group].name.as_deref()
    }

    pub(crate) fn record(&self, row: usize) -> Record<'a> {
        self.dataset.record(self.group, row)
    }

    pub(crate) fn place(&self, row: usize) -> Place<'a> {
        self.dataset.place(self.group, row)
    }
}
