//! Records held in memory, in the order in which they were read.

use super::{Origin, Record, Schema, Time};

#[derive(Default)]
pub(super) struct Records {
    pub series: Vec<usize>,
    origins: Vec<Option<Origin>>,
    /// Empty without a time column.
    times: Vec<Time>,
    inputs: Vec<f64>,
    /// Each record's observations, then its true states.
    values: Vec<Option<f64>>,
    input_count: usize,
    observation_count: usize,
    value_count: usize,
}

impl Records {
    pub(super) fn new(schema: &Schema) -> Self {
        Self {
            input_count: schema.inputs.len(),
            observation_count: schema.observations.len(),
            value_count: schema.observations.len() + schema.truths.len(),
            ..Self::default()
        }
    }

    pub(super) fn len(&self) -> usize {
        self.series.len()
    }

    #[inline]
    pub(super) fn push(&mut self, record: &Record<'_>) {
        self.series.push(record.series);
        self.origins.push(record.origin);
        self.times.extend(record.time);
        record.inputs.iter().for_each(|&it| self.inputs.push(it));
        let values = record.observations.iter().chain(record.truths);
        values.for_each(|&it| self.values.push(it));
    }

    #[inline]
    pub(super) fn get(&self, position: usize) -> Record<'_> {
        let values = &self.values[position * self.value_count..][..self.value_count];
        let (observations, truths) = values.split_at(self.observation_count);
        Record {
            origin: self.origins[position],
            series: self.series[position],
            time: self.times.get(position).copied(),
            inputs: &self.inputs[position * self.input_count..][..self.input_count],
            observations,
            truths,
        }
    }
}
