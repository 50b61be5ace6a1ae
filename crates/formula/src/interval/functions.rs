//! Enclosures of the built-in functions.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::Interval;
use crate::Function;

const INFINITY: f64 = f64::INFINITY;

/// Where `lgamma` is least, and its value there, rounded down.
const LGAMMA_MINIMUM: (f64, f64) = (1.461_632_144_968_362_3, -0.121_486_290_535_85);
/// Just short of where `sinc` is least, and its value there, rounded down.
const SINC_MINIMUM: (f64, f64) = (4.49, -0.217_233_628_212);

impl Function {
    /// An interval that holds the function's value wherever it is defined, for arguments in these intervals.
    pub fn enclose(self, arguments: &[Interval]) -> Interval {
        Interval::apply(self, arguments)
    }
}

impl Interval {
    pub(super) fn apply(function: Function, arguments: &[Self]) -> Self {
        use Function::*;
        let rising = |x: Self| image(function, x.low).hull(image(function, x.high));
        // For functions that are computed less exactly than the platform's: `floor` is an absolute error.
        let roughly = |x: Self, floor: f64| {
            let of_end = |end: f64| around(function.apply(&[end]), floor);
            of_end(x.low).hull(of_end(x.high))
        };
        let unit = |x: Self| x.low >= -1.0 && x.high <= 1.0;
        let truth =
            |is_sure: bool, is_possible: bool| Self::new(is_sure.into(), is_possible.into());
        let range = match (function, arguments) {
            (If, &[condition, a, b]) => {
                let chosen = match (condition.contains(0.0), condition.magnitude() == 0.0) {
                    (false, _) => a,
                    (true, true) => b,
                    (true, false) => a.hull(b),
                };
                return chosen.defined_if(condition.is_defined);
            }
            (Less, &[a, b]) => truth(a.high < b.low, a.low < b.high),
            (LessOrEqual, &[a, b]) => truth(a.high <= b.low, a.low <= b.high),
            (Equal, &[a, b]) => truth(
                a.low == b.high && a.high == b.low,
                a.low <= b.high && b.low <= a.high,
            ),
            (NormalCdf, &[x]) => roughly(x, f64::MIN_POSITIVE).within(0.0, 1.0),
            (Erf, &[x]) => rising(x).within(-1.0, 1.0),
            (Lgamma, &[x]) => {
                let ends = roughly(x.within(0.0, INFINITY), f64::EPSILON);
                let low = if x.contains(LGAMMA_MINIMUM.0) {
                    LGAMMA_MINIMUM.1
                } else {
                    ends.low
                };
                Self::new(low, ends.high).defined_if(x.low > 0.0)
            }
            (Polygamma, &[order, x]) if order.low == order.high => {
                // Only the first has a zero, near which it loses its relative accuracy.
                let floor = if order.low == 0.0 {
                    1e-14
                } else {
                    f64::MIN_POSITIVE
                };
                let of_end = |end: f64| around(function.apply(&[order.low, end.max(0.0)]), floor);
                let is_defined = x.low > 0.0 && !function.apply(&[order.low, 1.0]).is_nan();
                of_end(x.low).hull(of_end(x.high)).defined_if(is_defined)
            }
            (Log1p, &[x]) => rising(x.within(-1.0, INFINITY)).defined_if(x.low > -1.0),
            (Expm1, &[x]) => rising(x).within(-1.0, INFINITY),
            (Logit, &[x]) => {
                roughly(x.within(0.0, 1.0), 0.0).defined_if(x.low > 0.0 && x.high < 1.0)
            }
            (Asin, &[x]) => rising(x.within(-1.0, 1.0)).defined_if(unit(x)),
            (Acos, &[x]) => roughly(x.within(-1.0, 1.0), 0.0).defined_if(unit(x)),
            (Hypot, &[x, y]) => {
                let (x, y) = (x.abs(), y.abs());
                widened(x.low.hypot(y.low))
                    .hull(widened(x.high.hypot(y.high)))
                    .within(0.0, INFINITY)
            }
            (Sinc, &[x]) if x.magnitude() <= SINC_MINIMUM.0 => {
                roughly(x.abs(), 0.0).within(-1.0, 1.0)
            }
            (Sinc, &[x]) if x.abs().low < 1.0 => Self::new(SINC_MINIMUM.1, 1.0),
            (Sinc, &[x]) => (Self::apply(Sin, &[x]) / x).within(SINC_MINIMUM.1, 1.0),
            (Floor, &[x]) => Self::new(x.low.floor(), x.high.floor()),
            (Mod, &[x, m]) => {
                let whole = Self::new(m.low.min(0.0), m.high.max(0.0));
                (x - m * Self::apply(Floor, &[x / m])).within(whole.low, whole.high)
            }
            (Interp, [x, points @ ..]) if !points.is_empty() && points.len() % 2 == 0 => {
                interpolation(*x, points.as_chunks().0)
            }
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

/// Encloses a value that is good to twelve digits, or to `floor`.
fn around(value: f64, floor: f64) -> Interval {
    let margin = if value.is_finite() {
        1e-12 * value.abs() + floor
    } else {
        0.0
    };
    Interval::new(value - margin, value + margin)
}

fn interpolation(x: Interval, points: &[[Interval; 2]]) -> Interval {
    let ([first, start], [last, end]) = (points[0], points[points.len() - 1]);
    let segments = points.windows(2).filter_map(|pair| {
        let ([x0, y0], [x1, y1]) = (pair[0], pair[1]);
        (x.high >= x0.low && x.low <= x1.high).then(|| {
            let (share, ends) = (((x - x0) / (x1 - x0)).within(0.0, 1.0), y0.hull(y1));
            (share * (y1 - y0) + y0).within(ends.low, ends.high)
        })
    });
    let outside = [
        (x.low <= first.high).then_some(start),
        (x.high >= last.low).then_some(end),
    ];
    let pieces = outside.into_iter().flatten().chain(segments);
    let ascends = points.is_sorted_by(|a, b| a[0].high < b[0].low);
    pieces
        .reduce(Interval::hull)
        .unwrap_or(Interval::ALL)
        .defined_if(ascends)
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
