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

/// Replays ever more rows with ever more effort, and returns the best outcome if it beats `first`.
///
/// `replay(effort, rows)` gives the twins and whatever else its caller needs to adopt them.
pub(super) fn rescue<T>(
    first: &Twins,
    span: Span,
    mut replay: impl FnMut(Effort, usize) -> Result<(Twins, T)>,
) -> Option<(Twins, T)> {
    let (mut effort, mut rows, mut best) = (first.effort, 1, None);
    let (mut surprise, mut is_clipped, mut bytes) =
        (first.surprise, first.is_clipped(), first.bytes());
    let (mut least_excess, mut stalls, mut spent) = (first.excess(), 0, 0);
    // Errors that rows hand on come mostly from cut tails, and fresh ones from the spacing.
    let (mut blames_depth, memory) = (
        first.is_inherited,
        if first.forgets_quickly() { 6 } else { 16 },
    );
    for _ in 0..MAX_ATTEMPTS {
        let (mut wanted, before) = (effort, (effort, rows));
        if surprise > effort.surprise + 8.0 {
            // A peak pressed against the edge of the prior shows only part of its surprise.
            let is_pressed = surprise > effort.surprise + first.posteriors[0].precision.accuracy;
            wanted.surprise = if is_pressed {
                1.7 * surprise
            } else {
                1.2 * surprise + 2.0
            };
            rows = (2 * rows).max(memory);
        } else if is_clipped || stalls >= 4 {
            break;
        } else if blames_depth {
            wanted.surprise = 1.2 * effort.surprise + 3.0 + least_excess.ln().clamp(0.0, 8.0);
            rows = (4 * rows).max(memory);
        } else {
            wanted.level += 2;
            rows *= 2;
        }
        effort = effort.max(wanted);
        rows = rows.max(span.least).min(span.most);
        spent += 2 * bytes * (rows + 1);
        if (effort, rows) == before || (spent > REPLAY_BUDGET && rows > 4) {
            break;
        }
        let Ok((twins, rest)) = replay(effort, rows) else {
            break;
        };
        (surprise, is_clipped, bytes) = (twins.surprise, twins.is_clipped(), twins.bytes());
        let excess = twins.excess();
        let is_deep_enough = surprise <= effort.surprise + 8.0;
        stalls = if excess > least_excess / 2.5 && is_deep_enough {
            stalls + 1
        } else {
            0
        };
        // A replay that changes nothing has not gone back far enough, or mends the wrong thing.
        blames_depth ^= stalls > 0 && !(blames_depth && stalls == 1 && rows < span.most);
        if excess < least_excess {
            (least_excess, best) = (excess, Some((twins, rest)));
        }
        if least_excess <= 0.7 || spent > REPLAY_BUDGET {
            break;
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
    /// Rescues that have failed since the tolerance was last met, and rows to wait before another.
    failures: u32,
    wait: u32,
}

impl Pace {
    pub fn should_rescue(&self, twins: &Twins) -> bool {
        twins.excess() > 1.0 && self.wait == 0
    }

    /// Takes note of a row. `first_excess` is from before any rescue, and `doubt` is the surprise that
    /// may yet come to light.
    pub fn record(&mut self, twins: &Twins, first_excess: f64, doubt: f64) {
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
        if self.calm >= 6 {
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
