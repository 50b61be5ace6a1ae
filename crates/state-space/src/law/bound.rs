//! Upper bounds on a log-density over a box of arguments.
//!
//! Each bound is the density at the best point of the box where that is known, and otherwise follows
//! from monotonicity or concavity. All tend to the density itself as the box shrinks, unless a note
//! says otherwise.

use std::f64::consts::{PI, TAU};

use numerics::Scalar;

use super::compound_density::{Tie, ln_difference, ln_sum, split_limits};
use super::special::{ln_student_peak, ln_von_mises_mass, wrap};
use super::{Compound, Law, Shape, meets};
use crate::Bounds;

const INFINITY: f64 = f64::INFINITY;
/// Covers the rounding of the densities, whose relative error is below 10⁻¹².
const ROUNDING_MARGIN: f64 = 1e-10;

impl Bounds {
    fn nearest(self, value: f64) -> f64 {
        value.max(self.low).min(self.high)
    }

    fn distance(self, value: f64) -> f64 {
        (value - self.nearest(value)).abs()
    }

    fn circular_distance(self, angle: f64) -> f64 {
        let width = self.high - self.low;
        if width >= TAU || width.is_nan() {
            return 0.0;
        }
        (wrap(angle - self.low.midpoint(self.high)).abs() - 0.5 * width).clamp(0.0, PI)
    }
}

impl Law {
    /// A number that the log-density at `value` does not pass while each argument lies within its
    /// bounds and its range. It is +∞ where none is known, or where a point mass may be met.
    pub fn log_density_bound(self, value: f64, arguments: &[Bounds]) -> f64 {
        let Some(arguments) = arguments.get(..self.argument_count()) else {
            return INFINITY;
        };
        let mut allowed = [Bounds::ALL; Law::MAX_ARGUMENTS];
        for ((slot, given), range) in allowed.iter_mut().zip(arguments).zip(self.ranges()) {
            let (low, high) = range.ends();
            (slot.low, slot.high) = (given.low.max(low), given.high.min(high));
            if slot.low > slot.high {
                return -INFINITY;
            }
        }
        match self.bound(value, &allowed) {
            bound if bound.is_finite() => bound + ROUNDING_MARGIN * (1.0 + bound.abs()),
            bound if bound.is_nan() && self.is_discrete() => 0.0,
            bound if bound.is_nan() => INFINITY,
            bound => bound,
        }
    }

    /// NaN means that no bound is known.
    fn bound(self, y: f64, arguments: &[Bounds]) -> f64 {
        let [a, b, c] = [0, 1, 2].map(|k| arguments.get(k).copied().unwrap_or(Bounds::ALL));
        let at = |arguments: &[f64]| self.log_density(y, arguments);
        // ln of (x + step)(x + step + 1)… over x(x + 1)…, with `count` factors each.
        let rise = |x: Bounds, count: f64| match x.low == x.high {
            true => 0.0,
            false => {
                (x.high + count).lgamma() - x.high.lgamma() - (x.low + count).lgamma()
                    + x.low.lgamma()
            }
        };
        match self {
            Law::Normal | Law::Cauchy | Law::Laplace => {
                // For each, the best scale equals the gap.
                at(&[a.nearest(y), b.nearest(a.distance(y))])
            }
            Law::StudentT if a.low == a.high => {
                at(&[a.low, b.nearest(y), c.nearest(b.distance(y))])
            }
            Law::StudentT => {
                // The peak rises with the degrees of freedom.
                let (gap, most) = (b.distance(y), a.high.min(1e300));
                let scale = c.nearest(gap * (a.low / most).sqrt());
                ln_student_peak(most, scale)
                    - 0.5 * (a.low + 1.0) * ((gap / scale).powi(2) / most).ln_1p()
            }
            Law::LogNormal if y > 0.0 => Law::Normal.bound(y.ln(), arguments) - y.ln(),
            Law::VonMises => {
                let fall = 2.0 * (0.5 * a.circular_distance(y)).sin().powi(2);
                -b.low * fall - ln_von_mises_mass(b.high)
            }
            Law::WrappedNormal if b.low == b.high => {
                self.log_density(a.circular_distance(y), &[0.0, b.low])
            }
            Law::WrappedNormal if b.high.is_infinite() => f64::NAN,
            Law::WrappedNormal => {
                self.log_density(a.circular_distance(y), &[0.0, b.high]) + (b.high / b.low).ln()
            }
            Law::Uniform if a.low <= y && y <= b.high => -(b.low.max(y) - a.high.min(y)).ln(),
            Law::Exponential if y == 0.0 => a.high.ln(),
            Law::Exponential if y > 0.0 => at(&[a.nearest(y.recip())]),
            Law::Gamma if y > 0.0 => {
                // The density is log-concave in both arguments, and so is its maximum over the rate.
                concave_bound(a, Bounds::point(0.0), |shape, _| {
                    at(&[shape, b.nearest(shape / y)])
                })
            }
            Law::Beta if y > 0.0 && y < 1.0 => concave_bound(a, b, |a, b| at(&[a, b])),
            Law::Weibull if y > 0.0 => {
                // With u = shape · ln(y / scale), the log-density is ln(shape / y) + u − eᵘ.
                let u = a.low * (y / b.nearest(y)).ln();
                (a.high / y).ln() + u - u.exp()
            }
            Law::Gamma | Law::Weibull if y == 0.0 && a.contains(1.0) => f64::NAN,
            Law::Beta if (y == 0.0 && a.contains(1.0)) || (y == 1.0 && b.contains(1.0)) => f64::NAN,
            Law::LogNormal
            | Law::Uniform
            | Law::Exponential
            | Law::Gamma
            | Law::Beta
            | Law::Weibull => -INFINITY,
            Law::Poisson | Law::Bernoulli => at(&[a.nearest(y)]),
            Law::Binomial | Law::BetaBinomial if y > a.high => -INFINITY,
            // Trials that vary are a count's, which no filter splits into boxes.
            Law::Binomial | Law::BetaBinomial if a.low < a.high => 0.0,
            Law::Binomial => at(&[a.low, b.nearest(y / a.low.max(1.0))]),
            Law::BetaBinomial if (b.high + c.high).is_infinite() => 0.0,
            Law::BetaBinomial => {
                let total = Bounds::new(b.low + c.low, b.high + c.high);
                (at(&[a.low, b.high, c.high]) + rise(total, a.low)).min(0.0)
            }
            // Only the binomial coefficient rises with the size.
            Law::NegativeBinomial => (at(&[a.nearest(y), b.low]) + rise(b, y)).min(0.0),
            Law::LogDensity => a.high,
            Law::Compound(compound) => compound.bound(y, arguments),
        }
    }

    /// The least and the greatest logarithms of the lower and the upper tail at `value`.
    fn tail_bounds(self, value: f64, arguments: &[Bounds], tie: Tie) -> [Bounds; 2] {
        let unknown = [Bounds::new(-INFINITY, 0.0); 2];
        let arguments = &arguments[..self.argument_count()];
        let is_fixed = |bounds: &Bounds| bounds.low == bounds.high;
        // A tail that is monotone in each argument has its extremes at corners of the box.
        let is_monotone = match self {
            Law::NegativeBinomial => is_fixed(&arguments[1]),
            Law::Compound(_) => arguments.iter().all(is_fixed),
            _ => true,
        };
        if !is_monotone && value.is_finite() {
            return unknown;
        }
        let mut found = [Bounds {
            low: 0.0,
            high: -INFINITY,
        }; 2];
        for corner in 0..1_usize << arguments.len().min(3) {
            let mut point = [0.0; Law::MAX_ARGUMENTS];
            for (k, bounds) in arguments.iter().enumerate() {
                point[k] = if corner >> k & 1 == 1 {
                    bounds.high
                } else {
                    bounds.low
                };
            }
            let point = &point[..arguments.len()];
            let tails = self.ln_tails(value, point, tie);
            if value.is_finite() && (!self.allows(point) || tails.iter().any(|tail| tail.is_nan()))
            {
                return unknown;
            }
            for (bounds, tail) in found.iter_mut().zip(tails) {
                (bounds.low, bounds.high) = (bounds.low.min(tail), bounds.high.max(tail));
            }
        }
        found
    }
}

impl Compound {
    fn bound(self, y: f64, arguments: &[Bounds]) -> f64 {
        let inner = |law: Law, first: usize| law.log_density_bound(y, &arguments[first..]);
        match self.shape() {
            Shape::Categorical(count) if y.fract() == 0.0 && (0.0..*count as f64).contains(&y) => {
                arguments[y as usize].high.ln()
            }
            Shape::Categorical(_) => -INFINITY,
            Shape::Mixture(_) => (self.children().zip(arguments))
                .filter(|(_, weight)| weight.high > 0.0)
                .map(|((law, first), weight)| weight.high.ln() + inner(law, first))
                .fold(-INFINITY, ln_sum),
            Shape::ZeroInflated(law) => {
                let (p, rest) = (arguments[0], inner(*law, 1));
                match y == 0.0 {
                    false => (-p.low).ln_1p() + rest,
                    true if law.has_atoms() => {
                        ln_sum(p.high.ln(), (-p.high).ln_1p() + rest.min(0.0))
                    }
                    true => p.high.ln(),
                }
            }
            Shape::Truncated(law) => {
                let (_, low, high) = split_limits(*law, arguments);
                if y < low.low || y > high.high {
                    return -INFINITY;
                }
                let [below_low, above_low] =
                    law.tail_bounds(low.high.min(y), arguments, Tie::Upper);
                let [below_high, above_high] =
                    law.tail_bounds(high.low.max(y), arguments, Tie::Lower);
                let mass = ln_difference(above_low.low, above_high.high)
                    .max(ln_difference(below_high.low, below_low.high));
                inner(*law, 0) - mass
            }
            Shape::Censored(law) => {
                let (_, low, high) = split_limits(*law, arguments);
                let mut bound = -INFINITY;
                if meets(y, low.nearest(y)) {
                    bound = law.tail_bounds(y, arguments, Tie::Lower)[0].high;
                }
                if meets(y, high.nearest(y)) {
                    bound = bound.max(law.tail_bounds(y, arguments, Tie::Upper)[1].high);
                }
                if low.low < y && y < high.high {
                    bound.max(inner(*law, 0))
                } else {
                    bound
                }
            }
        }
    }
}

/// A concave function is least at a corner, and its value in the middle is at least the mean of its
/// values at any point and at the opposite one.
fn concave_bound(a: Bounds, b: Bounds, function: impl Fn(f64, f64) -> f64) -> f64 {
    let corners = [
        (a.low, b.low),
        (a.low, b.high),
        (a.high, b.low),
        (a.high, b.high),
    ];
    let values = corners.map(|(a, b)| function(a, b));
    if !values.iter().all(|value| value.is_finite()) {
        return f64::NAN;
    }
    let least = values.into_iter().fold(INFINITY, f64::min);
    2.0 * function(a.low.midpoint(a.high), b.low.midpoint(b.high)) - least
}
