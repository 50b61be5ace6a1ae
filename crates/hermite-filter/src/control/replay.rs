//! The search for a refinement, and a number of rows to replay with it, that meets the tolerance.
//!
//! Everything here is a speed setting: a search that stops early leaves a row with its larger error, and
//! so with a warning.

/// A replay has stagnated unless it divides the least error so far by this.
const MIN_GAIN: f64 = 2.0;

/// The work that a row gets beyond what its tolerance alone calls for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Refinement {
    /// Each level brings the nodes closer.
    pub level: u32,
    /// How many nats deeper the tails are cut.
    pub extra_depth: f64,
}

/// One replay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Plan {
    pub refinement: Refinement,
    /// How many rows it reaches back, and in a smoother also ahead.
    pub rows: usize,
}

/// How a row's belief stands against the tolerance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Diagnosis {
    /// The estimated error over the allowed error.
    pub excess: f64,
    /// How many nats deeper the tails should have been cut, or 0.
    pub missing_depth: f64,
    /// Whether the cuts are likely to cause the error. It then stays large until they are deep enough, so
    /// a replay that gains nothing has not stagnated.
    pub is_truncated: bool,
}

impl Diagnosis {
    /// No belief was found. The observations may be possible in a tail that was cut.
    pub(crate) const NO_BELIEF: Self = Self {
        excess: f64::INFINITY,
        missing_depth: 0.0,
        is_truncated: true,
    };

    #[inline]
    pub(crate) fn is_acceptable(self) -> bool {
        self.excess <= 1.0 && self.missing_depth <= 0.0
    }
}

/// A pass over rows, forward or backward, that can compute its current row again.
pub(crate) trait Replay {
    /// What to try after `plan` gave `last`, the last `stagnations` replays having gained little. `None`
    /// if nothing would help.
    fn escalate(&self, plan: Plan, last: Diagnosis, stagnations: u32) -> Option<Plan>;

    /// The work of a replay, in the units of [`Limits::credit`]. It must not be a time, which would make
    /// results depend on the machine.
    fn cost(&self, plan: Plan) -> usize;

    /// Replays, and keeps the outcome if it is of use. `None` ends the search.
    fn replay(&mut self, plan: Plan) -> Option<Diagnosis>;
}

/// Limits on the work spent on a series that no replay can make accurate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The most replays for one row, and the most in succession that stagnate.
    pub attempts: u32,
    pub stagnations: u32,
    /// The most work that can be saved up, and how much each row adds.
    pub credit: usize,
    pub income: usize,
    /// After n failed searches in succession, the next 2ⁿ − 1 rows get none, but at most this many.
    pub longest_pause: u32,
}

/// Runs the searches of one pass over a series, within its [`Limits`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct RefinementController {
    limits: Limits,
    credit: usize,
    failures: u32,
    pause: u32,
}

impl RefinementController {
    pub(crate) const fn new(limits: Limits) -> Self {
        Self {
            limits,
            credit: limits.credit,
            failures: 0,
            pause: 0,
        }
    }

    /// Takes note of a row whose first try, by `plan`, gave `first`, and replays until it is acceptable or
    /// a limit is met. Returns the plan of the replay that made it acceptable, if one did.
    #[inline]
    pub(crate) fn refine(
        &mut self,
        pass: &mut impl Replay,
        plan: Plan,
        first: Diagnosis,
    ) -> Option<Plan> {
        self.credit = (self.credit + self.limits.income).min(self.limits.credit);
        if first.is_acceptable() {
            (self.failures, self.pause) = (0, 0);
            return None;
        }
        if self.pause > 0 {
            self.pause -= 1;
            return None;
        }
        let found = self.search(pass, plan, first);
        self.failures = found.map_or(self.failures + 1, |_| 0);
        self.pause = (2_u32.saturating_pow(self.failures) - 1).min(self.limits.longest_pause);
        found
    }

    #[cold]
    fn search(
        &mut self,
        pass: &mut impl Replay,
        mut plan: Plan,
        mut last: Diagnosis,
    ) -> Option<Plan> {
        let (mut least_excess, mut stagnations) = (last.excess, 0);
        for _ in 0..self.limits.attempts {
            plan = pass.escalate(plan, last, stagnations)?;
            self.credit = self.credit.checked_sub(pass.cost(plan))?;
            last = pass.replay(plan)?;
            if last.is_acceptable() {
                return Some(plan);
            }
            let has_stagnated = !last.is_truncated && last.excess * MIN_GAIN > least_excess;
            stagnations = if has_stagnated { stagnations + 1 } else { 0 };
            if stagnations >= self.limits.stagnations {
                break;
            }
            least_excess = least_excess.min(last.excess);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits {
        attempts: 6,
        stagnations: 3,
        credit: 1000,
        income: 1,
        longest_pause: 0,
    };
    const FIRST: Plan = Plan {
        refinement: Refinement {
            level: 0,
            extra_depth: 0.0,
        },
        rows: 1,
    };

    /// Doubles the rows at each replay. Its diagnosis is a function of the rows.
    struct Doubling {
        diagnose: fn(usize) -> Diagnosis,
        tried: Vec<usize>,
    }

    impl Replay for Doubling {
        fn escalate(&self, plan: Plan, _: Diagnosis, _: u32) -> Option<Plan> {
            let rows = 2 * plan.rows;
            Some(Plan { rows, ..plan })
        }

        fn cost(&self, plan: Plan) -> usize {
            plan.rows
        }

        fn replay(&mut self, plan: Plan) -> Option<Diagnosis> {
            self.tried.push(plan.rows);
            Some((self.diagnose)(plan.rows))
        }
    }

    fn excess(excess: f64) -> Diagnosis {
        Diagnosis {
            excess,
            missing_depth: 0.0,
            is_truncated: false,
        }
    }

    /// The rows of the plan that succeeded, and of every plan that was tried.
    fn run(
        controller: &mut RefinementController,
        diagnose: fn(usize) -> Diagnosis,
    ) -> (Option<usize>, Vec<usize>) {
        let tried = Vec::new();
        let mut pass = Doubling { diagnose, tried };
        let found = controller.refine(&mut pass, FIRST, diagnose(1));
        (found.map(|plan| plan.rows), pass.tried)
    }

    #[test]
    fn a_search_stops_at_the_first_acceptable_replay() {
        let controller = &mut RefinementController::new(LIMITS);
        assert_eq!(run(controller, |_| excess(0.9)), (None, vec![]));
        let falling = |rows: usize| excess(50.0 / (rows * rows) as f64);
        assert_eq!(run(controller, falling), (Some(8), vec![2, 4, 8]));
        let shallow = |rows: usize| Diagnosis {
            missing_depth: 4.0 - rows as f64,
            ..excess(0.1)
        };
        assert_eq!(run(controller, shallow), (Some(4), vec![2, 4]));
    }

    #[test]
    fn stagnation_ends_a_search_unless_the_cuts_are_to_blame() {
        let controller = &mut RefinementController::new(LIMITS);
        assert_eq!(run(controller, |_| excess(5.0)), (None, vec![2, 4, 8]));
        assert_eq!(run(controller, |_| Diagnosis::NO_BELIEF).1.len(), 6);
    }

    #[test]
    fn work_never_passes_the_credit_and_the_income() {
        let controller = &mut RefinementController::new(LIMITS);
        let work = (0..500).flat_map(|_| run(controller, |_| Diagnosis::NO_BELIEF).1);
        assert!((1400..=1500).contains(&work.sum::<usize>()));
    }

    #[test]
    fn failures_lengthen_the_pause_and_a_good_row_ends_it() {
        let controller = &mut RefinementController::new(Limits {
            longest_pause: 4,
            ..LIMITS
        });
        let is_searched = |_: &usize| !run(controller, |_| excess(5.0)).1.is_empty();
        assert_eq!(
            (0..17).filter(is_searched).collect::<Vec<_>>(),
            [0, 2, 6, 11, 16]
        );
        run(controller, |_| excess(0.5));
        assert_eq!(run(controller, |_| excess(5.0)).1, [2, 4, 8]);
    }
}
