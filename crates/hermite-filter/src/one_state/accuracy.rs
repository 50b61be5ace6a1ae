//! From a tolerance to the depth and the accuracy that one step aims at.
//!
//! These are speed settings: every step estimates its own error, and is replayed if that is too large.

use crate::control::{Diagnosis, Plan, Refinement};

/// Tails are kept this many nats deeper than the tolerance needs, so that an ordinary surprise
/// needs no replay.
const SPARE_DEPTH: f64 = 12.0;
/// The deepest tail that a point-mass grid holds, well clear of underflow in its products.
pub(crate) const MAX_GRID_DEPTH: f64 = 250.0;
/// Beyond this depth, rounding leaves a log-density without a digit.
const MAX_DEPTH: f64 = 1e13;
/// Rounding leaves nothing to gain below this tolerance.
const MIN_TOLERANCE: f64 = 1e-14;
/// Each level of refinement divides the tolerance by this.
const LEVEL_FACTOR: f64 = 30.0;

/// The accuracy that a step aims at.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AccuracyTarget {
    /// The error allowed in the mean, in sds.
    pub tolerance: f64,
    /// How many nats below its peak the density must still be right.
    pub depth: f64,
}

impl AccuracyTarget {
    /// The loosest target that meets `tolerance` on rows without surprises.
    pub(crate) fn new(tolerance: f64) -> Self {
        Self {
            tolerance,
            depth: SPARE_DEPTH - tolerance.ln(),
        }
    }

    #[inline]
    pub(crate) fn refined(self, Refinement { level, extra_depth }: Refinement) -> Self {
        let depth = self.depth + extra_depth;
        if level == 0 {
            return Self { depth, ..self };
        }
        let finer =
            Self::new((self.tolerance / LEVEL_FACTOR.powi(level as i32)).max(MIN_TOLERANCE));
        Self {
            depth: depth.max(finer.depth),
            ..finer
        }
    }

    /// The replay to try after `plan` gave `last`. Deeper tails come first, since they cost only their
    /// square root in nodes, and nothing in logarithms. Closer nodes follow if that has stagnated.
    pub(crate) fn escalate(self, plan: Plan, last: Diagnosis, stagnations: u32) -> Plan {
        let depth = self.refined(plan.refinement).depth;
        let factor = if depth > MAX_GRID_DEPTH { 8.0 } else { 2.0 };
        let deeper = (factor * depth).max(depth + 2.0 * last.missing_depth);
        Plan {
            refinement: Refinement {
                level: plan.refinement.level + stagnations.min(1),
                extra_depth: deeper.min(MAX_DEPTH) - self.depth,
            },
            // A cut mode seldom gains less than a nat a row.
            rows: (4 * plan.rows).max(last.missing_depth.min(32.0) as usize),
        }
    }

    /// The depth beyond the least.
    pub(crate) fn extra_depth(self) -> f64 {
        self.depth - Self::new(self.tolerance).depth
    }

    /// Margin: an error that is left out of the estimate. A few on each row stay far below the tolerance.
    #[inline]
    pub(crate) fn negligible(self) -> f64 {
        0.01 * self.tolerance
    }

    /// Where a piecewise density is cut. In logarithms a far tail costs little, so it is kept, less accurately.
    pub(crate) fn piecewise_depth(self) -> f64 {
        (24.0 * Self::new(self.tolerance).depth).max(4.0 * self.depth)
    }

    /// The relative error that one operation on a piecewise density may add, when each row forgets the
    /// share `mixing` of earlier errors. A row has about six, and their errors add up over 1/`mixing` rows.
    pub(crate) fn piecewise_tolerance(self, mixing: f64) -> f64 {
        (self.tolerance * mixing.max(1e-3) / 30.0).clamp(MIN_TOLERANCE, 1e-7)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replays_deepen_always_and_tighten_after_stagnation() {
        let target = AccuracyTarget::new(1e-8);
        let mut plan = Plan {
            refinement: Refinement::default(),
            rows: 2,
        };
        for (stagnations, tolerance) in [(0, 1e-8), (1, 1e-8 / 30.0), (0, 1e-8 / 30.0)] {
            let next = target.escalate(plan, Diagnosis::NO_BELIEF, stagnations);
            let [before, after] = [plan, next].map(|plan| target.refined(plan.refinement));
            assert!(after.depth > 1.99 * before.depth && next.rows == 4 * plan.rows);
            assert_eq!(after.tolerance, tolerance);
            plan = next;
        }
        let shallow = Diagnosis {
            missing_depth: 1e4,
            ..Diagnosis::NO_BELIEF
        };
        assert!(target.escalate(plan, shallow, 0).refinement.extra_depth > 1e4);
    }
}
