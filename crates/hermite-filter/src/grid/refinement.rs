//! The grid's rules for the shared [`RefinementController`]: what a replay tries next, and how much
//! refinement the next row starts with.
//!
//! Every number here is a speed setting: a search that stops early ends in a warning.

use state_space::Result;

use crate::control::{
    Diagnosis, Limits, Plan, Refinement, RefinementController, Replay, relaxed_depth,
};
use crate::grid::pair::{CoarseFinePair, ErrorSymptoms};
use crate::grid::precision::{MAX_EXTRA_DEPTH, MAX_LEVEL};

/// The work of replays is counted in the bytes of the nodes and cells that they make.
const REPLAY_LIMITS: Limits = Limits {
    attempts: 10,
    stagnations: 4,
    credit: 1 << 30,
    income: 1 << 30,
    longest_pause: 63,
};
/// A replay may always reach back so many rows, and further if that costs at most this share of the credit.
const LEAST_REACH: usize = 4;
const CREDIT_SHARE: usize = 2;
/// Depth grows by this factor and so many nats beyond what was missed, and by the larger factor when a
/// peak is pressed against the cut, which shows only part of its lift.
const DEPTH_GROWTH: (f64, f64) = (1.2, 2.0);
const PRESSED_GROWTH: f64 = 1.7;
/// An excess above this takes four levels at once, and a smaller one two.
const LARGE_EXCESS: f64 = 1e3;
/// Below this excess a row counts as calm. Above the second, the level rises before a replay is needed, up
/// to a limit.
const CALM_EXCESS: f64 = 0.03;
const CLOSE_EXCESS: f64 = 0.3;
const HIGHEST_PREVENTIVE_LEVEL: u32 = 6;
/// A row that lifts a tail by fewer nats than this needs no extra depth.
const USUAL_LIFT: f64 = 2.0;
/// Extra depth multiplies the node count, so each row gives up this share of it. The last few nats are
/// cheap and spare the next replay, so they go at a slow rate.
const DEPTH_DECAY: f64 = 0.2;
const CHEAP_DEPTH: f64 = 4.0;
const CHEAP_DEPTH_DECAY: f64 = 0.05;
/// Depth that holds the bound on cut tails less than this many nats below the tolerance is kept.
const TAIL_HEADROOM: f64 = 8.0;

/// At least each of two refinements, within the limits.
pub(crate) fn at_least(first: Refinement, second: Refinement) -> Refinement {
    Refinement {
        level: first.level.max(second.level).min(MAX_LEVEL),
        extra_depth: first
            .extra_depth
            .max(second.extra_depth)
            .min(MAX_EXTRA_DEPTH),
    }
}

/// The plan to try after `plan` left these symptoms, or `None` if nothing would help.
fn escalate(plan: Plan, last: &ErrorSymptoms, stagnations: u32, most_rows: usize) -> Option<Plan> {
    let (mut wanted, (growth, spare)) = (plan.refinement, DEPTH_GROWTH);
    let depth = wanted.extra_depth;
    let deeper = growth * depth + spare + 1.0 + last.excess.ln().clamp(0.0, 8.0);
    let rows = if last.is_too_shallow {
        let for_lift = if last.is_pressed {
            PRESSED_GROWTH * last.tail_lift
        } else {
            growth * last.tail_lift + spare
        };
        let for_bound = growth * depth + 2.0 * last.tail_shortfall + TAIL_HEADROOM;
        wanted.extra_depth = if last.tail_shortfall > 0.0 {
            for_lift.max(for_bound)
        } else {
            for_lift
        };
        let factor = if last.tail_shortfall > 0.0 { 4 } else { 2 };
        (factor * plan.rows).max(last.memory)
    } else if last.is_over_budget {
        return None;
    } else if last.is_inherited {
        // Errors that rows hand on come mostly from cut tails, and fresh ones from the spacing.
        wanted.extra_depth = if stagnations == 0 {
            deeper
        } else {
            depth + spare
        };
        wanted.level += stagnations.min(2);
        (4 * plan.rows).max(last.memory)
    } else {
        wanted.extra_depth = if stagnations >= 2 { deeper } else { depth };
        wanted.level += if last.excess > LARGE_EXCESS { 4 } else { 2 };
        2 * plan.rows
    };
    let affordable = REPLAY_LIMITS.credit / CREDIT_SHARE / (2 * last.bytes + 1);
    let next = Plan {
        refinement: at_least(plan.refinement, wanted),
        rows: rows.min(affordable.max(LEAST_REACH)).min(most_rows),
    };
    (next != plan).then_some(next)
}

/// The extra depth of the row after one with these symptoms.
fn next_depth(extra_depth: f64, last: &ErrorSymptoms) -> f64 {
    let needed = (last.tail_lift - USUAL_LIFT)
        .max(extra_depth + last.tail_shortfall + TAIL_HEADROOM)
        .max(extra_depth.min(CHEAP_DEPTH) - CHEAP_DEPTH_DECAY);
    relaxed_depth(extra_depth, DEPTH_DECAY, needed)
}

/// The replays of one row. `best` holds the most accurate pair so far, with what is needed to adopt it.
struct RowReplays<T, F> {
    replay: F,
    best: (CoarseFinePair, T),
    last: ErrorSymptoms,
    most_rows: usize,
}

impl<T, F: FnMut(Plan) -> Result<(CoarseFinePair, T)>> Replay for RowReplays<T, F> {
    fn escalate(&self, plan: Plan, _: Diagnosis, stagnations: u32) -> Option<Plan> {
        escalate(plan, &self.last, stagnations, self.most_rows)
    }

    fn cost(&self, plan: Plan) -> usize {
        (2 * self.last.bytes * (plan.rows + 1)).min(REPLAY_LIMITS.credit / CREDIT_SHARE)
    }

    fn replay(&mut self, plan: Plan) -> Option<Diagnosis> {
        let outcome = (self.replay)(plan).ok()?;
        self.last = outcome.0.symptoms();
        if self.last.excess <= self.best.0.symptoms().excess {
            self.best = outcome;
        }
        Some(self.last.diagnosis())
    }
}

/// The refinement of one pass over a series, forward or backward.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RefinementSchedule {
    /// What the next row starts with.
    pub refinement: Refinement,
    controller: RefinementController,
    /// Rows since the error was last within sight of the tolerance.
    calm: u32,
    /// How often the level has had to rise. Each time, it is slower to fall again.
    rises: u32,
}

impl Default for RefinementSchedule {
    fn default() -> Self {
        Self {
            refinement: Refinement::default(),
            controller: RefinementController::new(REPLAY_LIMITS),
            calm: 0,
            rises: 0,
        }
    }
}

impl RefinementSchedule {
    /// Replays up to `most_rows` rows until the error of a row is small enough, and gives the best outcome.
    pub(crate) fn refine<T>(
        &mut self,
        first: (CoarseFinePair, T),
        most_rows: usize,
        replay: impl FnMut(Plan) -> Result<(CoarseFinePair, T)>,
    ) -> (CoarseFinePair, T) {
        let (last, refinement) = (first.0.symptoms(), first.0.refinement);
        let mut replays = RowReplays {
            replay,
            best: first,
            last,
            most_rows,
        };
        self.controller.refine(
            &mut replays,
            Plan {
                refinement,
                rows: 1,
            },
            last.diagnosis(),
        );
        let pair = &replays.best.0;
        self.record(pair.refinement, &pair.symptoms(), last.excess);
        replays.best
    }

    /// Takes note of a row. `first_excess` is from before any replay.
    fn record(&mut self, mut refinement: Refinement, last: &ErrorSymptoms, first_excess: f64) {
        // Levels that did not even gain a digit are not worth keeping.
        if last.excess > 1.0 && last.excess > 0.1 * first_excess {
            refinement.level = self.refinement.level;
        }
        self.calm = if last.excess < CALM_EXCESS {
            self.calm + 1
        } else {
            0
        };
        self.rises += u32::from(refinement.level > self.refinement.level);
        let is_spacing_close = (CLOSE_EXCESS..=1.0).contains(&last.excess)
            && first_excess <= 1.0
            && last.tail_lift < USUAL_LIFT
            && !(last.is_over_budget || last.is_inherited);
        if self.calm >= 1 << self.rises.min(4) {
            (refinement.level, self.calm) = (refinement.level.saturating_sub(1), 0);
        } else if is_spacing_close && refinement.level < HIGHEST_PREVENTIVE_LEVEL {
            refinement.level += 1;
        }
        refinement.extra_depth = next_depth(refinement.extra_depth, last);
        self.refinement = refinement;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALM: ErrorSymptoms = ErrorSymptoms {
        excess: 0.01,
        tail_lift: 0.0,
        tail_shortfall: -200.0,
        is_too_shallow: false,
        is_pressed: false,
        is_inherited: false,
        is_over_budget: false,
        memory: 6,
        bytes: 1000,
    };
    const FIRST: Plan = Plan {
        refinement: Refinement {
            level: 0,
            extra_depth: 0.0,
        },
        rows: 1,
    };

    #[test]
    fn each_cause_gets_its_own_remedy() {
        let coarse = ErrorSymptoms {
            excess: 5.0,
            ..CALM
        };
        let after = |last| {
            escalate(FIRST, &last, 0, 100).map(|plan| {
                (
                    plan.refinement.level,
                    plan.refinement.extra_depth > 20.0,
                    plan.rows,
                )
            })
        };
        assert_eq!(after(coarse), Some((2, false, 2)));
        assert_eq!(
            after(ErrorSymptoms {
                is_too_shallow: true,
                tail_lift: 20.0,
                ..coarse
            }),
            Some((0, true, 6))
        );
        assert_eq!(
            after(ErrorSymptoms {
                is_too_shallow: true,
                tail_shortfall: 20.0,
                ..coarse
            }),
            Some((0, true, 6))
        );
        assert_eq!(
            after(ErrorSymptoms {
                is_over_budget: true,
                ..coarse
            }),
            None
        );
    }

    #[test]
    fn escalation_ends_at_the_limits() {
        let last = ErrorSymptoms {
            excess: 1e9,
            ..CALM
        };
        let plans = std::iter::successors(Some(FIRST), |&plan| escalate(plan, &last, 2, 50));
        let plan = plans.take(100).last().unwrap();
        assert_eq!((plan.refinement.level, plan.rows), (MAX_LEVEL, 50));
        assert_eq!(escalate(plan, &last, 2, 50), None);
    }

    #[test]
    fn calm_rows_give_up_all_refinement_but_not_depth_that_holds_a_tail() {
        let mut schedule = RefinementSchedule {
            refinement: Refinement {
                level: 5,
                extra_depth: 90.0,
            },
            ..Default::default()
        };
        assert_eq!(
            next_depth(
                90.0,
                &ErrorSymptoms {
                    tail_shortfall: -3.0,
                    ..CALM
                }
            ),
            90.0
        );
        (0..200).for_each(|_| schedule.record(schedule.refinement, &CALM, CALM.excess));
        assert_eq!(schedule.refinement, Refinement::default());
    }
}
