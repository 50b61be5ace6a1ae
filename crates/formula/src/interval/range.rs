//! Tight enclosures, by branch and bound.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::Interval;
use super::tail::Tail;
use crate::{Expr, UnboundName};

/// The search for each end stops after so many splits, or this close to a value that is reached.
const MAX_SPLITS: usize = 2000;
const RELATIVE_GAP: f64 = 1e-4;
/// Tails are not split beyond this point: squares would soon overflow.
const FARTHEST: f64 = 1e60;

/// A part of the variable's range, ordered by the highest value that it may hold.
struct Cell {
    x: Interval,
    values: Interval,
}

impl Ord for Cell {
    fn cmp(&self, other: &Self) -> Ordering {
        self.values.high.total_cmp(&other.values.high)
    }
}

impl PartialOrd for Cell {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Cell {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Cell {}

impl Expr {
    /// Like [`enclose`](Self::enclose) and as sound, but tight in one variable: it subdivides that
    /// variable's interval, and compares rates of growth towards infinite ends.
    ///
    /// The ends are usually within 0.01% of the true extremes. An infinite end means that the
    /// formula is unbounded, or that no bound was found. It costs up to 12,000 passes.
    pub fn range(
        &self,
        variable: &str,
        interval_of: &dyn Fn(&str) -> Option<Interval>,
    ) -> Result<Interval, UnboundName> {
        let Some(whole) = interval_of(variable).filter(|_| self.contains(variable)) else {
            return self.enclose(interval_of);
        };
        let over = |x: Interval| {
            let interval_of = |name: &str| {
                if name == variable {
                    Some(x)
                } else {
                    interval_of(name)
                }
            };
            let plain = self.enclose(&interval_of)?;
            if x.abs().low < 1.0 || x.low == x.high {
                return Ok(plain);
            }
            let far = Tail {
                variable,
                x,
                interval_of: &interval_of,
            }
            .enclose(self)?;
            Ok(Interval {
                is_defined: plain.is_defined || far.is_defined,
                ..plain.within(far.low, far.high)
            })
        };
        let (high, is_defined) = upper_bound(whole, &over)?;
        let (negated_low, also_defined) = upper_bound(whole, &|x| over(x).map(|values| -values))?;
        Ok(Interval::new(-negated_low, high).defined_if(is_defined || also_defined))
    }
}

/// A bound from above, and whether the formula proved to be defined on every cell.
fn upper_bound(
    whole: Interval,
    over: &dyn Fn(Interval) -> Result<Interval, UnboundName>,
) -> Result<(f64, bool), UnboundName> {
    let mut highest = Cell {
        x: whole,
        values: over(whole)?,
    };
    let mut others = BinaryHeap::new();
    let mut reached = f64::NEG_INFINITY;
    for _ in 0..MAX_SPLITS {
        let (x, bound) = (highest.x, highest.values.high);
        let Some(middle) = split_point(x) else { break };
        let at_middle = over(Interval::point(middle))?;
        if at_middle.is_defined {
            reached = reached.max(at_middle.high);
        }
        if reached.is_finite() && bound - reached <= RELATIVE_GAP * reached.abs() {
            break;
        }
        for x in [Interval::new(x.low, middle), Interval::new(middle, x.high)] {
            others.push(Cell {
                x,
                values: over(x)?,
            });
        }
        highest = others.pop().unwrap_or(highest);
    }
    let is_defined = others
        .iter()
        .chain([&highest])
        .all(|cell| cell.values.is_defined);
    Ok((highest.values.high, is_defined))
}

fn split_point(x: Interval) -> Option<f64> {
    let near = x.abs().low;
    let middle = if x.low < 0.0 && x.high > 0.0 {
        0.0
    } else if x.magnitude().is_infinite() {
        (near < FARTHEST).then(|| (4.0 * near + 1.0).copysign(x.low + x.high))?
    } else {
        0.5 * x.low + 0.5 * x.high
    };
    (x.low < middle && middle < x.high).then_some(middle)
}
