//! Records held in memory, in the order in which they were read.

use state_space::Censoring;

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
    /// By record and observation, as far as the last record with a censored cell.
    censoring: Vec<Censoring>,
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

    /// The observations that have a censored cell.
    pub(super) fn censored(&self) -> Vec<usize> {
        let cells = |column: usize| {
            self.censoring
                .iter()
                .skip(column)
                .step_by(self.observation_count)
        };
        (0..self.observation_count)
            .filter(|&column| cells(column).any(|&it| it != Censoring::None))
            .collect()
    }

    #[inline]
    pub(super) fn push(&mut self, record: &Record<'_>) {
        if !record.censoring.is_empty() {
            (self.censoring).resize(self.len() * self.observation_count, Censoring::None);
            self.censoring.extend(record.censoring);
        }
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
            censoring: (self.censoring.get(position * self.observation_count..))
                .and_then(|rest| rest.get(..self.observation_count))
                .unwrap_or_default(),
            truths,
        }
    }
}
