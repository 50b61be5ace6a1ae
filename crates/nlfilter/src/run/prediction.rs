//! The cells that predict a row's observations: forecasts and residuals.

use rand::{RngExt, SeedableRng};
use state_space::{Belief, EntryId, Evaluator, Generator, Model, Row, Stage};

use super::Plan;
use super::pass::Fault;
use super::predictive::Predictive;
use super::residuals::Scores;
use crate::table::Record;

/// What is known of a path's value at the row before, to which its increment is added.
#[derive(Clone, Copy)]
enum Level {
    Recorded(f64),
    /// Its mean alone: the spread would take the joint law of the increments since it was recorded.
    Expected(f64),
    Unknown,
}

pub(super) struct Predictor<'p> {
    plan: &'p Plan<'p>,
    evaluator: Evaluator,
    /// Each observed column's entry, and its place there.
    targets: Vec<(EntryId, usize)>,
    levels: Vec<Level>,
    /// Spreads the scores of counts, so that the tests of fit see a continuous law.
    generator: Generator,
}

impl<'p> Predictor<'p> {
    pub fn new(plan: &'p Plan<'p>) -> Self {
        let mut targets = Vec::new();
        for (id, entry) in plan.model.layout().entries_with_ids(Stage::Observation) {
            let places = entry.targets().iter().enumerate();
            targets.extend(places.map(|(place, &column)| (column, (id, place))));
        }
        targets.sort_by_key(|(column, _)| *column);
        Self {
            plan,
            evaluator: Evaluator::default(),
            levels: vec![Level::Unknown; targets.len()],
            targets: targets.into_iter().map(|(_, target)| target).collect(),
            generator: Generator::seed_from_u64(0),
        }
    }

    /// Fills the cells of `row` from `belief`, which has not seen that row's observations.
    pub fn fill(
        &mut self,
        belief: &dyn Belief,
        record: &Record<'_>,
        row: &Row<'_>,
        cells: &mut [f64],
        scores: &mut Vec<Scores>,
        absent: &mut Vec<usize>,
    ) -> Result<(), Fault> {
        let Plan {
            model,
            options,
            columns,
            ..
        } = self.plan;
        let is_gaussian = self.plan.chosen.method.about().is_gaussian;
        let (forecast_width, width) = (columns.forecast_width, columns.prediction_width);
        cells[columns.predictions..].fill(f64::NAN);
        scores.resize_with(self.targets.len(), Scores::default);
        self.evaluator.prepare(*model, Stage::Observation, row);
        for (column, &target) in self.targets.iter().enumerate() {
            let first = columns.predictions_of(column);
            let entry = model.layout().entry(target.0);
            let level = match entry.is_increment() {
                true => self.levels[column],
                false => Level::Recorded(0.0),
            };
            if entry
                .inputs()
                .iter()
                .all(|&input| row.inputs()[input].is_finite())
            {
                let mut law =
                    Predictive::new(model, &mut self.evaluator, row, belief, target, is_gaussian);
                let mut accept = |cell, answer| columns.accept(first + cell, answer, absent);
                let cells = &mut cells[first..first + width];
                match level {
                    Level::Recorded(level) if forecast_width > 0 => {
                        let mean = accept(0, law.mean())?;
                        (cells[0], cells[1]) = (level + mean, accept(1, law.sd(mean))?);
                        for (cell, &probability) in (2..).zip(&options.quantiles) {
                            cells[cell] = level + accept(cell, law.quantile(probability))?;
                        }
                    }
                    Level::Expected(level) if forecast_width > 0 => {
                        cells[0] = level + accept(0, law.mean())?;
                    }
                    _ => {}
                }
                if let Some(value) = row.observations()[column].filter(|_| options.residuals) {
                    let both = law.scores(value, self.generator.random());
                    cells[forecast_width] = accept(forecast_width, both.clone().map(|it| it[0]))?;
                    both.into_iter()
                        .for_each(|[_, spread]| scores[column].add(spread));
                }
            }
            self.levels[column] = match record.observations[column] {
                Some(value) => Level::Recorded(value),
                None if row.is_observed() || !cells[first].is_finite() => Level::Unknown,
                None => Level::Expected(cells[first]),
            };
        }
        Ok(())
    }
}
