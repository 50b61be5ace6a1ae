//! The log-density and the tails of a compound law, for numbers and Taylor series alike.

use std::f64::consts::{LN_2, PI};

use numerics::Scalar;

use super::special::wrap;
use super::{Compound, Law, Shape, meets};

/// Which side of a value holds the value's own probability.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tie {
    /// The tails are P(X ≤ x) and P(X > x).
    Lower,
    /// The tails are P(X < x) and P(X ≥ x).
    Upper,
}

impl Tie {
    fn is_in_lower(self, point: f64, value: f64) -> bool {
        point < value || (point == value && self == Tie::Lower)
    }
}

/// A log-density, or the log-probability of a value that is an atom of its law.
#[derive(Clone, Copy)]
pub(super) struct Term<S> {
    pub(super) ln: S,
    pub(super) is_atom: bool,
}

fn never<S: Scalar>() -> S {
    S::from(f64::NEG_INFINITY)
}

/// `ln(eᵃ + eᵇ)`.
pub(super) fn ln_sum<S: Scalar>(a: S, b: S) -> S {
    let (large, small) = if a.value() >= b.value() {
        (a, b)
    } else {
        (b, a)
    };
    if small.value() == f64::NEG_INFINITY || large.value() == f64::INFINITY {
        return large;
    }
    large + (small - large).exp().ln_1p()
}

/// `ln(eᵃ − eᵇ)`, and −∞ unless that is positive.
pub(super) fn ln_difference<S: Scalar>(a: S, b: S) -> S {
    if b.value() == f64::NEG_INFINITY {
        a
    } else if b.value() >= a.value() {
        never()
    } else {
        a + (-crate::functions::expm1(b - a)).ln()
    }
}

/// Rounding may leave a weight such as `1 - a - b` just below zero.
fn ln_weight<S: Scalar>(weight: S) -> S {
    if weight.value() <= 0.0 {
        never()
    } else {
        weight.ln()
    }
}

/// The arguments of the law inside a truncated or censored one, and the limits.
pub(super) fn split_limits<T: Copy>(law: Law, arguments: &[T]) -> (&[T], T, T) {
    let count = law.argument_count();
    (&arguments[..count], arguments[count], arguments[count + 1])
}

impl Law {
    pub(super) fn term<S: Scalar>(self, value: S, arguments: &[S]) -> Term<S> {
        match self {
            Law::Compound(compound) => compound.term(value, arguments),
            _ => Term {
                ln: self.log_density(value, arguments),
                is_atom: self.is_discrete(),
            },
        }
    }

    /// The logarithms of the lower and upper tails at `value`, for arguments that are in range.
    pub(super) fn ln_tails<S: Scalar>(self, value: S, arguments: &[S], tie: Tie) -> [S; 2] {
        let at = value.value();
        match self {
            _ if at.is_infinite() => certain(at > 0.0),
            Law::Compound(compound) => compound.ln_tails(value, arguments, tie),
            _ => {
                let arguments = super::first_three(arguments);
                match self.point_mass(arguments.map(S::value)) {
                    Some(point) if !self.is_angular() => certain(tie.is_in_lower(point, at)),
                    _ if self.is_discrete() && tie == Tie::Upper => {
                        self.tail(S::from(at.ceil() - 1.0), arguments).logarithms()
                    }
                    _ => self.tail(value, arguments).logarithms(),
                }
            }
        }
    }

    /// The log-probability of the closed interval from `low` to `high`.
    pub(super) fn ln_mass<S: Scalar>(self, low: S, high: S, arguments: &[S]) -> S {
        between(
            self.ln_tails(low, arguments, Tie::Upper),
            self.ln_tails(high, arguments, Tie::Lower),
        )
    }
}

fn certain<S: Scalar>(is_lower: bool) -> [S; 2] {
    if is_lower {
        [S::from(0.0), never()]
    } else {
        [never(), S::from(0.0)]
    }
}

/// The log-probability between two cuts, from whichever of their tails keep their digits.
fn between<S: Scalar>([below_low, above_low]: [S; 2], [below_high, above_high]: [S; 2]) -> S {
    if below_high.value() < -LN_2 {
        ln_difference(below_high, below_low)
    } else {
        ln_difference(above_low, above_high)
    }
}

impl Compound {
    fn term<S: Scalar>(self, value: S, arguments: &[S]) -> Term<S> {
        let (at, is_discrete) = (value.value(), Law::Compound(self).is_discrete());
        let atom = |ln: S| Term { ln, is_atom: true };
        let outside = Term {
            ln: never(),
            is_atom: is_discrete,
        };
        match self.shape() {
            Shape::Categorical(count)
                if at.fract() == 0.0 && (0.0..*count as f64).contains(&at) =>
            {
                atom(ln_weight(arguments[at as usize]))
            }
            Shape::Categorical(_) => outside,
            Shape::Mixture(_) => (self.children().zip(arguments))
                .map(|((law, first), &weight)| {
                    law.term(value, &arguments[first..])
                        .weighted(ln_weight(weight))
                })
                .fold(outside, Term::plus),
            Shape::ZeroInflated(law) => {
                let p = arguments[0];
                let rest = law.term(value, &arguments[1..]).weighted((-p).ln_1p());
                if at == 0.0 {
                    atom(ln_weight(p)).plus(rest)
                } else {
                    rest
                }
            }
            Shape::Truncated(law) => {
                let (inner, low, high) = split_limits(*law, arguments);
                if at < low.value() || at > high.value() {
                    return outside;
                }
                let (term, mass) = (law.term(value, inner), law.ln_mass(low, high, inner));
                if term.ln.value() == f64::NEG_INFINITY {
                    return term;
                }
                let ln = term.ln - mass;
                Term { ln, ..term }
            }
            Shape::Censored(law) => {
                let (inner, low, high) = split_limits(*law, arguments);
                if meets(at, low.value()) {
                    atom(law.ln_tails(low, inner, Tie::Lower)[0])
                } else if meets(at, high.value()) {
                    atom(law.ln_tails(high, inner, Tie::Upper)[1])
                } else if at < low.value() || at > high.value() {
                    outside
                } else {
                    law.term(value, inner)
                }
            }
        }
    }

    fn ln_tails<S: Scalar>(self, value: S, arguments: &[S], tie: Tie) -> [S; 2] {
        let at = value.value();
        let add = |[lower, upper]: [S; 2], (weight, tails): (S, [S; 2])| {
            let weight = ln_weight(weight);
            [
                ln_sum(lower, weight + tails[0]),
                ln_sum(upper, weight + tails[1]),
            ]
        };
        match self.shape() {
            Shape::Categorical(count) => (arguments[..*count].iter().zip(0..))
                .map(|(&p, k)| (p, certain(tie.is_in_lower(f64::from(k), at))))
                .fold([never(); 2], add),
            Shape::Mixture(_) => (self.children().zip(arguments))
                .map(|((law, first), &weight)| match law.is_angular() {
                    true => (weight, self.angle_tails(law, first, at, arguments)),
                    false => (weight, law.ln_tails(value, &arguments[first..], tie)),
                })
                .fold([never(); 2], add),
            Shape::ZeroInflated(law) => [
                (arguments[0], certain(tie.is_in_lower(0.0, at))),
                (
                    -arguments[0] + 1.0,
                    law.ln_tails(value, &arguments[1..], tie),
                ),
            ]
            .into_iter()
            .fold([never(); 2], add),
            Shape::Truncated(law) | Shape::Censored(law) => {
                let (inner, low, high) = split_limits(*law, arguments);
                let passed = [low, high].map(|limit| tie.is_in_lower(limit.value(), at));
                if passed[0] == passed[1] {
                    return certain(passed[0]);
                }
                let here = law.ln_tails(value, inner, tie);
                if matches!(self.shape(), Shape::Censored(_)) {
                    return here;
                }
                let first = law.ln_tails(low, inner, Tie::Upper);
                let last = law.ln_tails(high, inner, Tie::Lower);
                let (lower, upper) = (between(first, here), between(here, last));
                let mass = ln_sum(lower, upper);
                [lower - mass, upper - mass]
            }
        }
    }

    /// The middle of the turn on which a mixture lays its angles: the mean of the heaviest law, or
    /// zero, about which angles are drawn, if some law is not angular.
    pub(super) fn middle_angle<S: Scalar>(self, arguments: &[S]) -> f64 {
        let heaviest = (self.children().zip(arguments))
            .max_by(|a, b| a.1.value().total_cmp(&b.1.value()))
            .filter(|_| Law::Compound(self).is_angular());
        match heaviest {
            Some(((Law::Compound(inner), first), _)) => inner.middle_angle(&arguments[first..]),
            Some(((_, first), _)) => arguments[first].value(),
            None => 0.0,
        }
    }

    /// The tails, on the mixture's turn, of one angular law in it.
    fn angle_tails<S: Scalar>(self, law: Law, first: usize, at: f64, arguments: &[S]) -> [S; 2] {
        let middle = self.middle_angle(arguments);
        let gap = match Law::Compound(self).is_angular() && (at - middle).abs() > PI + 1e-12 {
            true => wrap(at - middle),
            false => at - middle,
        };
        if gap.abs() >= PI {
            return certain(gap > 0.0);
        }
        let cdf = |angle: f64| {
            let [lower, _] = law.ln_tails(S::from(angle), &arguments[first..], Tie::Lower);
            lower.value().exp()
        };
        // The law's own turn starts opposite its mean, and its distribution function falls by 1 there.
        let own = match law {
            Law::Compound(inner) => inner.middle_angle(&arguments[first..]),
            _ => arguments[first].value(),
        };
        let start = wrap(middle - PI - own);
        let end = start + gap + PI;
        let lower = cdf(own + wrap(end)) + f64::from(wrap(end) < end - PI) - cdf(own + start);
        let lower = lower.clamp(0.0, 1.0);
        [lower.ln(), (-lower).ln_1p()].map(S::from)
    }
}

impl<S: Scalar> Term<S> {
    fn weighted(self, ln_weight: S) -> Self {
        let ln = self.ln + ln_weight;
        Self { ln, ..self }
    }

    /// An atom outweighs any density.
    fn plus(self, other: Self) -> Self {
        match (self.is_atom, other.is_atom) {
            (true, false) => self,
            (false, true) => other,
            (is_atom, _) => Self {
                ln: ln_sum(self.ln, other.ln),
                is_atom,
            },
        }
    }
}
