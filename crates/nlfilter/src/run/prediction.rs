//! The cells that predict a row's observations: forecasts and residuals.

use rand::{RngExt, SeedableRng};
use state_space::{Belief, EntryId, Evaluator, Form, Generator, Model, Row, Stage};

use super::Plan;
use super::columns::{Absence, Cause};
use super::pass::Fault;
use super::predictive::Predictive;
use super::residuals::Scores;
use crate::table::Record;

/// What is known of a path's value at the row before, to which its increment is added.
#[derive(Clone, Copy)]
pub(super) enum Level {
    Recorded(f64),
    /// Its mean alone: the spread would take the joint law of the increments since it was recorded.
    Expected(f64),
    Unknown,
}

pub(super) struct Predictor {
    evaluator: Evaluator,
    /// Each observed column's entry, and its place there.
    targets: Vec<(EntryId, usize)>,
    levels: Vec<Level>,
    /// Spreads the scores of counts, so that the tests of fit see a continuous law.
    generator: Generator,
}

impl Predictor {
    pub(crate) fn new(plan: &Plan) -> Self {
        let mut targets = Vec::new();
        for (id, entry) in plan.model.layout().entries_with_ids(Stage::Observation) {
            let places = entry.targets().iter().enumerate();
            targets.extend(places.map(|(place, &column)| (column, (id, place))));
        }
        targets.sort_by_key(|(column, _)| *column);
        Self {
            evaluator: Evaluator::default(),
            levels: vec![Level::Unknown; targets.len()],
            targets: targets.into_iter().map(|(_, target)| target).collect(),
            generator: Generator::seed_from_u64(0),
        }
    }

    pub(super) fn levels(&self) -> Vec<Level> {
        self.levels.clone()
    }

    pub(super) fn set_levels(&mut self, levels: Vec<Level>) {
        self.levels = levels;
    }

    /// Fills the cells of `row` from `belief`, which has not seen that row's observations.
    pub(crate) fn fill(
        &mut self,
        plan: &Plan,
        belief: &dyn Belief,
        (record, row): (&Record<'_>, &Row<'_>),
        cells: &mut [f64],
        scores: &mut Vec<Scores>,
        absent: &mut Vec<Absence>,
    ) -> Result<(), Fault> {
        let (model, columns) = (&plan.model, &plan.columns);
        let is_gaussian = plan.chosen.method.about().is_gaussian;
        cells[columns.predictions..].fill(f64::NAN);
        scores.resize_with(self.targets.len(), Scores::default);
        self.evaluator.prepare(model, Stage::Observation, row);
        for (column, &target) in self.targets.iter().enumerate() {
            let (first, entry) = (
                columns.predictions_of(column),
                model.layout().entry(target.0),
            );
            let level = match entry.is_increment() {
                true => self.levels[column],
                false => Level::Recorded(0.0),
            };
            let missing = || {
                (entry.inputs().iter().copied()).filter(|&input| !row.inputs()[input].is_finite())
            };
            if matches!(entry.form(), Form::Draw(law) if !law.has_distribution()) {
                absent.push((first, Cause::NoDistribution));
            } else if missing().next().is_none() {
                let mut law =
                    Predictive::new(model, &mut self.evaluator, row, belief, target, is_gaussian);
                let is_known = !law.is_diffuse();
                if plan.options.forecast.is_some() && is_known {
                    forecast(plan, &mut law, level, first, cells, absent)?;
                }
                if let Some(value) =
                    row.observations()[column].filter(|_| plan.options.residuals && is_known)
                {
                    let (cell, both) = (
                        first + columns.forecast_width,
                        law.scores(value, row.censoring(column), self.generator.random()),
                    );
                    cells[cell] = columns.accept(
                        cell,
                        both.clone().map(|it| it[0]),
                        Cause::OutOfReach,
                        absent,
                    )?;
                    both.into_iter()
                        .for_each(|[_, spread]| scores[column].add(spread));
                }
            } else if record.origin.is_none() && missing().any(|input| input < record.inputs.len())
            {
                absent.push((first, Cause::NeedsInputs));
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

/// Fills an observation's mean, sd and quantiles, from the cell `first` on.
fn forecast(
    plan: &Plan,
    law: &mut Predictive<'_>,
    level: Level,
    first: usize,
    cells: &mut [f64],
    absent: &mut Vec<Absence>,
) -> Result<(), Fault> {
    let (Level::Recorded(start) | Level::Expected(start)) = level else {
        return Ok(());
    };
    let mut accept = |cell, answer, cause| plan.columns.accept(cell, answer, cause, absent);
    let mean = accept(first, law.mean(), Cause::DoesNotExist)?;
    cells[first] = start + mean;
    if let Level::Recorded(_) = level {
        cells[first + 1] = accept(first + 1, law.sd(mean), Cause::DoesNotExist)?;
        for (cell, &probability) in (first + 2..).zip(&plan.options.quantiles) {
            cells[cell] = start + accept(cell, law.quantile(probability), Cause::OutOfReach)?;
        }
    }
    Ok(())
}
