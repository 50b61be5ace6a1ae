//! Separate modes that have faded below the depth, and are kept because later rows can bring them back.
//!
//! A connected tail that was cut shows in the gap between the two filters as soon as it matters. A mode
//! beyond a valley does not: it can gain a nat on each of many rows, and none of them is surprising. So such
//! a mode is never cut. Its points are given a smaller drop, as if it were a minor mode above the depth,
//! which costs only its own nodes.

use crate::grid::geometry::sheared_grid::ShearedGrid;
use crate::grid::precision::Precision;

/// Margin: a mode is separate if it stands this many nats above every way to higher ground.
const PROMINENCE: f64 = 5.0;
/// Margin: a kept mode is found again within this many nats of its drop, since noise widens modes unequally.
const DROP_SLACK: f64 = 5.0;
/// Margin: a mode is taken up if its prior lies at least this many nats above the depth.
const VISIBLE_DEPTH: f64 = 5.0;
/// Margin: the rest of the belief is ground that is at least this many nats higher.
const JOINED_RISE: f64 = 3.0;
/// Speed: a kept mode counts as if its weight were the tolerance to this power. If it comes to matter, the
/// error of its cut shows in the gap, and a replay deepens it.
const APPARENT_POWER: f64 = 0.75;
/// Mathematics: the products of a deeper mode's densities would leave the range of `f64`.
const DEEPEST_MODE: f64 = 550.0;

/// The kept modes on a grid.
#[derive(Debug, Default)]
pub(crate) struct KeptModes {
    /// How many nats each point's drop is lessened. Empty if no mode is kept.
    pub credits: Vec<f64>,
    /// The drop of the deepest, or 0.
    pub deepest: f64,
}

impl KeptModes {
    /// `drops` are those of the posterior, and `prior_drop` gives the prior's where that can be trusted.
    /// `deepest_before` is the drop of the deepest mode that the prior has kept.
    pub(crate) fn find(
        grid: &ShearedGrid,
        drops: &[f64],
        prior_drop: impl Fn(usize) -> f64,
        deepest_before: f64,
        precision: &Precision,
    ) -> Self {
        let visible = (precision.depth - precision.extra_depth - VISIBLE_DEPTH)
            .max(deepest_before + DROP_SLACK);
        let apparent = -APPARENT_POWER * precision.tolerance.ln();
        let (mut kept, mut marks, line) = (Self::default(), Vec::new(), grid.counts[0]);
        for (at, &drop) in drops.iter().enumerate() {
            let is_candidate = drop > apparent && drop < DEEPEST_MODE && prior_drop(at) <= visible;
            // The neighbours along the first axis are the cheapest to find.
            let is_beside_higher = || {
                (at % line > 0 && drops[at - 1] < drop)
                    || (at % line + 1 < line && drops[at + 1] < drop)
            };
            if !is_candidate
                || is_beside_higher()
                || grid.neighbours(at).any(|other| drops[other] < drop)
            {
                continue;
            }
            marks.resize(drops.len(), usize::MAX);
            let near = flood(
                grid,
                at,
                (&mut marks, 3 * at),
                |_, to| drops[to] < drop + PROMINENCE,
                |to| drops[to] < drop,
            );
            if near.is_none() {
                continue;
            }
            // Below the tolerance, a mode that the prediction joins to the rest is made anew from that on each row.
            let (own, had_weight) = (prior_drop(at), |at: usize| {
                prior_drop(at) <= -precision.tolerance.ln()
            });
            if !had_weight(at)
                && flood(
                    grid,
                    at,
                    (&mut marks, 3 * at + 2),
                    |_, to| prior_drop(to) < own + PROMINENCE,
                    |to| prior_drop(to) < own - JOINED_RISE && had_weight(to),
                )
                .is_none()
            {
                continue;
            }
            let credit = drop - apparent;
            let descends = |from: usize, to: usize| {
                drops[to]
                    >= drops[from].min(drop + PROMINENCE)
                        - f64::from(drops[from] < drop + PROMINENCE) * PROMINENCE
                    && drops[to] - credit <= precision.depth
            };
            kept.credits.resize(drops.len(), 0.0);
            for point in flood(grid, at, (&mut marks, 3 * at + 1), descends, |_| false)
                .into_iter()
                .flatten()
            {
                kept.credits[point] = kept.credits[point].max(credit.min(drops[point] - apparent));
            }
            kept.deepest = kept.deepest.max(drop);
        }
        kept
    }
}

/// The points that can be reached from `start` by moves that `is_open` allows, unless one `is_end`. They are
/// marked with `mark`, which no earlier flood has used.
fn flood(
    grid: &ShearedGrid,
    start: usize,
    (marks, mark): (&mut [usize], usize),
    is_open: impl Fn(usize, usize) -> bool,
    is_end: impl Fn(usize) -> bool,
) -> Option<Vec<usize>> {
    let (mut reached, mut next) = (vec![start], 0);
    marks[start] = mark;
    while let Some(&from) = reached.get(next) {
        for to in grid.neighbours(from).filter(|&to| is_open(from, to)) {
            if is_end(to) {
                return None;
            }
            if std::mem::replace(&mut marks[to], mark) != mark {
                reached.push(to);
            }
        }
        next += 1;
    }
    Some(reached)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Refinement;

    fn kept(drops: &[f64], prior_drop: f64, deepest_before: f64) -> KeptModes {
        let grid = ShearedGrid {
            counts: [drops.len(), 1, 1],
            ..ShearedGrid::unit(1)
        };
        let [_, precision] = Precision::pair(1e-8, Refinement::default());
        KeptModes::find(&grid, drops, |_| prior_drop, deepest_before, &precision)
    }

    #[test]
    fn a_separate_mode_is_kept_if_it_had_weight_or_was_kept() {
        let drops = [9.0, 0.0, 50.0, 200.0, 104.0, 100.0, 110.0, 150.0];
        let modes = kept(&drops, 0.0, 0.0);
        assert_eq!(modes.deepest, 100.0);
        assert_eq!(
            modes
                .credits
                .iter()
                .map(|&credit| u8::from(credit > 80.0))
                .collect::<Vec<_>>(),
            [0, 0, 0, 0, 1, 1, 1, 0]
        );
        assert_eq!(
            [0.0, 70.0].map(|before| kept(&drops, 72.0, before).deepest),
            [0.0, 100.0]
        );
    }

    #[test]
    fn a_ripple_on_a_slope_is_no_mode() {
        assert_eq!(kept(&[0.0, 20.0, 43.0, 40.0, 60.0], 0.0, 0.0).deepest, 0.0);
    }
}
