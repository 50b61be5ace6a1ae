//! The forward pass: one step for each row, and replays when its error is too large.

use std::sync::Arc;

use state_space::{Belief, ErrorKind, Estimate, Filter, Model, Result, Row};

use crate::control::{History, Plan, Refinement, Retention, WorkMeter, stage_at};
use crate::grid::model::row::SharedRow;
use crate::grid::model::scope::{GRID_FEATURES, restate};
use crate::grid::pair::CoarseFinePair;
use crate::grid::precision::MAX_EXTRA_DEPTH;
use crate::grid::queries::belief::GridBelief;
use crate::grid::recursion::{GridHistory, Recursion, Refiltered};
use crate::grid::refinement::{RefinementSchedule, at_least};

/// Speed: the rows that a filter can replay.
const RECENT_ROWS: Retention = Retention {
    rows: 256,
    bytes: 1 << 28,
    thin_from_bytes: usize::MAX,
    checkpoint_every: 1,
    recent: 1,
};
/// Speed: past so many bytes of priors only one row in sixteen keeps its own, and the rest are filtered again.
pub(crate) const EVERY_ROW: Retention = Retention {
    rows: usize::MAX,
    bytes: usize::MAX,
    thin_from_bytes: 1 << 29,
    checkpoint_every: 16,
    recent: 8,
};
/// The most bytes of priors.
const MEMORY_BUDGET: usize = 1 << 31;
/// Speed: an observation that seems impossible is tried again with these extra depths, over so many rows.
const DEEPER_TRIES: [f64; 2] = [60.0, MAX_EXTRA_DEPTH];
const DEEPER_ROWS: usize = 3;

/// The exact filter for a model of two or three states.
#[derive(Clone)]
pub(crate) struct GridFilter<'m> {
    pub(super) recursion: Recursion<'m>,
    pub(super) history: GridHistory,
    pub(super) current: Option<(Arc<CoarseFinePair>, Estimate)>,
    schedule: RefinementSchedule,
}

impl<'m> GridFilter<'m> {
    /// A filter whose means are within `tolerance` posterior sds of the exact filter's. One that
    /// `keeps_all` can smooth.
    pub(crate) fn new(model: Arc<dyn Model + 'm>, tolerance: f64, keeps_all: bool) -> Result<Self> {
        Self::keeping(
            model,
            tolerance,
            if keeps_all { EVERY_ROW } else { RECENT_ROWS },
        )
    }

    pub(crate) fn meter(&self) -> &WorkMeter {
        &self.recursion.model.work
    }

    pub(crate) fn meter_mut(&mut self) -> &mut WorkMeter {
        &mut self.recursion.model.work
    }

    pub(super) fn keeping(
        model: Arc<dyn Model + 'm>,
        tolerance: f64,
        retention: Retention,
    ) -> Result<Self> {
        let model = restate(model)?;
        Ok(Self {
            recursion: Recursion { model, tolerance },
            history: History::new(retention),
            current: None,
            schedule: RefinementSchedule::default(),
        })
    }

    /// Filters the history's last row, after `plan.rows` rows before it.
    fn replay(&self, plan: Plan) -> Result<(CoarseFinePair, Refiltered)> {
        let last = self.history.len() - 1;
        if plan.rows > 0 && last > 0 {
            let span = (last.saturating_sub(plan.rows), last);
            return self
                .recursion
                .refilter(&self.history, span, plan.refinement);
        }
        let before = self.current.as_ref().map(|(pair, _)| &**pair);
        let row = SharedRow::new(&self.history.row(last));
        let pair = self.recursion.step(before, &row, plan.refinement)?;
        let refiltered = Refiltered::single(last, &pair);
        Ok((pair, refiltered))
    }

    /// The first try at a row. An observation that seems impossible may only lie beyond the depth.
    fn attempt(&self) -> Result<(CoarseFinePair, Refiltered)> {
        let refinement = self.schedule.refinement;
        let error = match self.replay(Plan {
            refinement,
            rows: 0,
        }) {
            Err(error) if *error.kind() == ErrorKind::ImpossibleObservation => error,
            outcome => return outcome,
        };
        let deeper = |extra_depth| {
            let refinement = at_least(
                refinement,
                Refinement {
                    level: 0,
                    extra_depth,
                },
            );
            self.replay(Plan {
                refinement,
                rows: DEEPER_ROWS,
            })
            .ok()
        };
        DEEPER_TRIES.into_iter().find_map(deeper).ok_or(error)
    }

    /// Filters a row, and gives what adopting it would change.
    fn solve(&mut self, row: &Row<'_>) -> Result<(CoarseFinePair, Refiltered, RefinementSchedule)> {
        let layout = self.recursion.model.inner.layout();
        layout.check_row_accepting(row, stage_at(self.history.len()), GRID_FEATURES)?;
        if self.history.bytes() > MEMORY_BUDGET {
            let (quantity, needed, limit) = (
                "the bytes kept for smoothing",
                self.history.bytes(),
                MEMORY_BUDGET,
            );
            return Err(state_space::Error::from(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            })
            .at_row(row.index()));
        }
        let most_rows = self.history.positions().len().min(RECENT_ROWS.rows);
        let mut schedule = self.schedule;
        self.history.push(row);
        let outcome = self
            .attempt()
            .map(|first| schedule.refine(first, most_rows, |plan| self.replay(plan)));
        self.history.pop();
        let (pair, refiltered) = outcome.map_err(|error| error.at_row(row.index()))?;
        // A replay that the limit on work has cut short must not pass for the best that can be done.
        self.meter()
            .charge(0)
            .map_err(|error| error.at_row(row.index()))?;
        Ok((pair, refiltered, schedule))
    }
}

impl Filter for GridFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let (pair, mut refiltered, schedule) = self.solve(row)?;
        let mut estimate = pair.estimate(&self.recursion.model);
        let before = self
            .current
            .as_ref()
            .map_or(Some(0.0), |(_, estimate)| estimate.log_likelihood_error());
        estimate.set_log_likelihood_error(
            before
                .zip(estimate.log_likelihood_error())
                .map(|(before, own)| before + own),
        );
        let position = self.history.push(row);
        refiltered.rows[position - refiltered.first]
            .1
            .log_likelihood = estimate.log_likelihood();
        let stored = refiltered.first..=position;
        refiltered.store(&mut self.history, position);
        stored.for_each(|position| drop(self.history.thin(position)));
        self.history.trim(drop);
        self.schedule = schedule;
        Ok(&self.current.insert((Arc::new(pair), estimate)).1)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let nothing = vec![None; row.observations().len()];
        let (pair, ..) = self.solve(&row.with_observations(&nothing))?;
        let model = &self.recursion.model;
        let estimate = pair.estimate(model);
        Ok(Box::new(GridBelief::new(model, pair, estimate)))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let ((pair, estimate), model) = (self.current.as_ref()?, &self.recursion.model);
        Some(Box::new(GridBelief::new(model, &**pair, estimate.clone())))
    }

    fn reset(&mut self) {
        self.history.restart_at(0);
        (self.current, self.schedule) = (None, RefinementSchedule::default());
    }
}
