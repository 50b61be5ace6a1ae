//! The rows after a series' last observation.

use state_space::{Model, Stage};

use super::{Fault, Pass};
use crate::run::ensemble::{Ensemble, feeds_back};
use crate::run::row_sink::RowSink;
use crate::table::{Origin, Record, Time};
use crate::{Observer, Result};

/// A row of the table with nothing observed. It is part of the forecast unless an observation follows.
pub(super) struct Unobserved {
    origin: Option<Origin>,
    time: Option<Time>,
    inputs: Vec<f64>,
    observations: Vec<Option<f64>>,
}

impl Unobserved {
    pub(super) fn new(record: &Record<'_>) -> Self {
        Self {
            origin: record.origin,
            time: record.time,
            inputs: record.inputs.into(),
            observations: record.observations.into(),
        }
    }

    pub(super) fn record(&self) -> Record<'_> {
        Record {
            origin: self.origin,
            ..Record::added(self.time, &self.inputs, &self.observations)
        }
    }
}

impl Pass {
    /// Answers the rows that were held back, and then those that the forecast adds.
    pub(super) fn forecast(
        &mut self,
        out: &mut impl RowSink,
        observer: &dyn Observer,
    ) -> Result<()> {
        let plan = std::sync::Arc::clone(&self.plan);
        let (layout, options) = (plan.model.layout(), &plan.options);
        let (rows, given) = (
            options.forecast.unwrap_or(0),
            std::mem::take(&mut self.unobserved),
        );
        // One row ahead needs no simulation.
        if plan.simulates_forecast() && self.index > 0 && rows + given.len() > 1 {
            let start = Ensemble::start(
                &plan,
                &mut self.engine,
                &self.clock,
                self.index,
                rows.max(given.len()),
            );
            let ensemble =
                start.map_err(|error| self.failure(error.into(), self.index, (None, None)))?;
            self.ensemble = Some((ensemble, self.index));
        }
        for row in &given {
            observer.check()?;
            self.forecast_row(&row.record(), out)?;
        }
        let inputs = vec![f64::NAN; layout.recorded_inputs().len()];
        let observations = vec![None; layout.observations().len()];
        let schedule = (self.horizon).schedule(rows, options.forecast_step, layout, &self.clock);
        for ahead in 1..=schedule.rows {
            observer.check()?;
            let time = schedule.time(&self.clock, ahead);
            let time = time.map_err(|kind| self.failure(kind.into(), self.index, (None, None)))?;
            self.forecast_row(&Record::added(time, &inputs, &observations), out)?;
        }
        Ok(())
    }

    fn forecast_row(&mut self, record: &Record<'_>, out: &mut impl RowSink) -> Result<()> {
        let row = self.index;
        let outcome = self.try_forecast_row(record, out);
        Ok(outcome.map_err(|fault| self.failure(fault, row, (record.origin, record.time)))?)
    }

    /// The filter answers while it can: always one row ahead, and further unless a reading moves the state.
    fn try_forecast_row(
        &mut self,
        record: &Record<'_>,
        out: &mut impl RowSink,
    ) -> Result<(), Fault> {
        let (plan, layout) = (&*self.plan, self.plan.model.layout());
        let Some((ensemble, start)) = &mut self.ensemble else {
            return self.try_step(record, out);
        };
        ensemble.advance(plan, record)?;
        if self.index > *start {
            self.tally.simulated_paths = Some(ensemble.count());
        }
        let moves_state =
            (layout.entries(Stage::Transition).iter()).any(|it| feeds_back(layout, it));
        if self.index == *start || !moves_state {
            return self.try_step(record, out);
        }
        let (cells, columns) = (&mut self.cells[..], &plan.columns);
        let place = self.names.place(
            self.index - self.names.first_row,
            (record.origin, record.time),
        );
        self.horizon.note(record, self.clock.advance(record)?.dt());
        cells.fill(f64::NAN);
        cells[columns.log_likelihood] = 0.0;
        for block in [columns.filtered, columns.smoothed]
            .into_iter()
            .take(1 + usize::from(plan.options.smooth))
        {
            let estimate = ensemble.fill_states(plan, block, cells);
            columns.fill_moments(block, &estimate, cells)?;
            ensemble.fill_expectations(plan, block, cells);
        }
        ensemble.fill_forecasts(plan, |_| true, cells);
        self.tally.add_simulated_row();
        if let Some(sketch) = &mut self.sketch {
            let position = place.row - self.names.first_row;
            sketch.add_row(plan, (position, place.row), record, cells);
            if plan.options.smooth {
                sketch.add_smoothed(plan, position, cells);
            }
        }
        match plan.options.smooth {
            true => self.held.push((record.origin, record.time), cells),
            false => out.add_row(&place, cells),
        }
        self.index += 1;
        Ok(())
    }
}
