//! Enclosures of the built-in functions.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::Interval;
use crate::Function;

const INFINITY: f64 = f64::INFINITY;

impl Interval {
    pub(super) fn apply(function: Function, arguments: &[Self]) -> Self {
        use Function::*;
        let rising = |x: Self| image(function, x.low).hull(image(function, x.high));
        let range = match (function, arguments) {
            (Exp, &[x]) => rising(x).within(0.0, INFINITY),
            (Log, &[x]) => rising(x.within(0.0, INFINITY)).defined_if(x.low > 0.0),
            (Sqrt, &[x]) => rising(x.within(0.0, INFINITY)).defined_if(x.low >= 0.0),
            (Abs, &[x]) => x.abs(),
            (Sin, &[x]) => wave(rising(x), x, FRAC_PI_2),
            (Cos, &[x]) => wave(rising(x), x, 0.0),
            (Tan, &[x]) if may_hold(x, FRAC_PI_2, PI) => Self::ALL.defined_if(false),
            (Tan | Sinh | Atan, &[x]) => rising(x),
            (Cosh, &[x]) => rising(x.abs()).within(1.0, INFINITY),
            (Tanh, &[x]) => rising(x).within(-1.0, 1.0),
            (Logistic, &[x]) => Self::point(1.0) / (Self::point(1.0) + Self::apply(Exp, &[-x])),
            (Atan2, &[y, x]) => angle(y, x),
            (Min, &[a, b]) => Self::new(a.low.min(b.low), a.high.min(b.high)),
            (Max, &[a, b]) => Self::new(a.low.max(b.low), a.high.max(b.high)),
            (Clamp, &[x, low, high]) => Self::apply(Min, &[Self::apply(Max, &[x, low]), high]),
            _ => Self::ALL.defined_if(false),
        };
        range.defined_if(arguments.iter().all(|argument| argument.is_defined))
    }
}

/// Encloses the value of a function of one argument at a point.
fn image(function: Function, x: f64) -> Interval {
    let value = function.apply(&[x]);
    // These functions are exactly 0 or 1 at 0, and the logarithm is exactly 0 at 1.
    if x == 0.0 || (x == 1.0 && function == Function::Log) {
        return Interval::point(value);
    }
    widened(value)
}

fn widened(value: f64) -> Interval {
    let step = |(low, high): (f64, f64), _| (low.next_down(), high.next_up());
    let (low, high) = (0..4).fold((value, value), step);
    Interval::new(low, high)
}

/// Whether `x` may hold `phase` plus a multiple of `period`.
fn may_hold(x: Interval, phase: f64, period: f64) -> bool {
    let (first, last) = ((x.low - phase) / period, (x.high - phase) / period);
    let slack = 8.0 * f64::EPSILON * (1.0 + first.abs().max(last.abs()));
    (first - slack).ceil() <= last + slack
}

/// The range over `x` of a sinusoid that peaks at `peak`, given its values at the ends.
fn wave(ends: Interval, x: Interval, peak: f64) -> Interval {
    let low = if may_hold(x, peak + PI, TAU) {
        -1.0
    } else {
        ends.low
    };
    let high = if may_hold(x, peak, TAU) {
        1.0
    } else {
        ends.high
    };
    Interval::new(low, high).within(-1.0, 1.0)
}

fn angle(y: Interval, x: Interval) -> Interval {
    if x.low <= 0.0 && y.contains(0.0) {
        return Interval::new(-PI.next_up(), PI.next_up());
    }
    // Away from the cut, the extremes are at corners of the box.
    let side = |y: f64| widened(y.atan2(x.low)).hull(widened(y.atan2(x.high)));
    side(y.low).hull(side(y.high))
}
