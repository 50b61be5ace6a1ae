//! What to try when the twins are too far apart, and how much effort the next row gets.

use state_space::Result;

use super::precision::Effort;
use super::twins::Twins;

const MAX_ATTEMPTS: usize = 10;
/// The bytes of nodes and cells that the replays for one row may make. They stand in for time, which
/// would make results depend on the machine.
const REPLAY_BUDGET: usize = 1 << 30;

/// The rows that a replay may cover.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub least: usize,
    pub most: usize,
}

/// The state of a search for an effort and a number of rows that settle the belief.
struct Search {
    effort: Effort,
    rows: usize,
    /// The rows after which an error is likely to be forgotten.
    memory: usize,
    /// Replays in a row that have gained little.
    stalls: u32,
}

impl Search {
    /// Decides what to try after an outcome, and returns false if nothing would help.
    fn escalate(&mut self, last: &Twins, span: Span) -> bool {
        let (mut wanted, before) = (self.effort, (self.effort, self.rows));
        let deeper = 1.2 * wanted.surprise + 3.0 + last.excess().ln().clamp(0.0, 8.0);
        if last.is_too_shallow() {
            // A peak pressed against the edge of the prior shows only part of its surprise.
            let is_pressed =
                last.surprise > wanted.surprise + last.posteriors[0].precision.accuracy;
            wanted.surprise = if is_pressed {
                1.7 * last.surprise
            } else {
                1.2 * last.surprise + 2.0
            };
            self.rows = (2 * self.rows).max(self.memory);
        } else if last.is_clipped() || self.stalls >= 4 {
            return false;
        } else if last.is_inherited {
            // Errors that rows hand on come mostly from cut tails, and fresh ones from the spacing.
            wanted.surprise = if self.stalls == 0 {
                deeper
            } else {
                wanted.surprise + 2.0
            };
            wanted.level += self.stalls.min(2);
            self.rows = (4 * self.rows).max(self.memory);
        } else {
            wanted.surprise = if self.stalls >= 2 {
                deeper
            } else {
                wanted.surprise
            };
            wanted.level += if last.excess() > 1e3 { 4 } else { 2 };
            self.rows *= 2;
        }
        self.effort = self.effort.max(wanted);
        self.rows = self.rows.max(span.least).min(span.most);
        (self.effort, self.rows) != before
    }
}

/// Replays ever more rows with ever more effort, and returns the best outcome if it beats `first`.
///
/// `replay(effort, rows)` gives the twins and whatever else its caller needs to adopt them.
pub(super) fn rescue<T>(
    first: &Twins,
    span: Span,
    mut replay: impl FnMut(Effort, usize) -> Result<(Twins, T)>,
) -> Option<(Twins, T)> {
    let memory = if first.forgets_quickly() { 6 } else { 16 };
    let mut search = Search {
        effort: first.effort,
        rows: 1,
        memory,
        stalls: 0,
    };
    let (mut best, mut least_excess, mut bytes) = (None, first.excess(), first.bytes());
    let (mut has_next, mut spent) = (search.escalate(first, span), 0);
    for _ in 0..MAX_ATTEMPTS {
        search.rows = search
            .rows
            .min((REPLAY_BUDGET.saturating_sub(spent) / (2 * bytes + 1)).max(4));
        if !has_next {
            break;
        }
        spent += 2 * bytes * (search.rows + 1);
        let Ok((twins, rest)) = replay(search.effort, search.rows) else {
            break;
        };
        let excess = twins.excess();
        let is_stalled = excess > least_excess / 2.5 && !twins.is_too_shallow();
        search.stalls = if is_stalled { search.stalls + 1 } else { 0 };
        has_next = excess > 0.7 && spent <= REPLAY_BUDGET && search.escalate(&twins, span);
        bytes = twins.bytes();
        if excess < least_excess {
            (least_excess, best) = (excess, Some((twins, rest)));
        }
    }
    best
}

/// Chooses each row's effort from how the rows before it went.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pace {
    pub effort: Effort,
    /// Rows since the error was last within sight of the tolerance.
    calm: u32,
    /// How often the level has had to rise. Each time, it is slower to fall again.
    rises: u32,
    /// Rescues that have failed since the tolerance was last met, and rows to wait before another.
    failures: u32,
    wait: u32,
}

impl Pace {
    pub(crate) fn should_rescue(&self, twins: &Twins) -> bool {
        twins.excess() > 1.0 && self.wait == 0
    }

    /// Takes note of a row. `first_excess` is from before any rescue, and `doubt` is the surprise that
    /// may yet come to light.
    pub(crate) fn record(&mut self, twins: &Twins, first_excess: f64, doubt: f64) {
        let (excess, mut effort) = (twins.excess(), twins.effort);
        if excess <= 1.0 {
            (self.failures, self.wait) = (0, 0);
        } else if self.wait > 0 {
            self.wait -= 1;
        } else {
            self.failures += 1;
            self.wait = (1 << self.failures.min(6)) - 1;
            if excess > 0.1 * first_excess {
                effort.level = self.effort.level;
            }
        }
        self.calm = if excess < 0.03 { self.calm + 1 } else { 0 };
        self.rises += u32::from(effort.level > self.effort.level);
        if self.calm >= 1 << self.rises.min(4) {
            (effort.level, self.calm) = (effort.level.saturating_sub(1), 0);
        } else if (0.3..=1.0).contains(&excess)
            && first_excess <= 1.0
            && twins.surprise < 2.0
            && !twins.is_clipped()
            && !twins.is_inherited
        {
            effort.level += u32::from(effort.level < 6);
        }
        let wanted = if doubt > 0.0 {
            1.5 * doubt + 10.0
        } else {
            twins.surprise - 2.0
        };
        // Great depth is dear, and soon given up. A little is cheap, and spares the next replay.
        let kept = (0.8 * effort.surprise).max(effort.surprise.min(4.0) - 0.05);
        effort.surprise = effort.surprise.min(wanted).max(kept).max(0.0);
        self.effort = effort;
    }
}
