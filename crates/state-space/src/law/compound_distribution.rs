//! The moments, support and draws of a compound law.
//!
//! However it is nested, such a law is a weighted list of plain laws, each cut to an interval.

use std::f64::consts::PI;

use numerics::Integrator;
use rand::Rng;

use super::compound_density::{Tie, ln_sum, split_limits};
use super::distribution::uniform;
use super::special::wrap;
use super::{Compound, Distribution, Law, Shape};

/// A plain law, given that it lies from `low` to `high`.
#[derive(Clone, Copy)]
struct Piece {
    ln_weight: f64,
    law: Distribution,
    low: f64,
    high: f64,
}

impl Piece {
    fn whole(ln_weight: f64, law: Distribution) -> Self {
        let (low, high) = law.support();
        Self {
            ln_weight,
            law,
            low,
            high,
        }
    }

    fn point(ln_weight: f64, value: f64) -> Self {
        Self::whole(ln_weight, Law::Normal.unchecked(&[value, 0.0]))
    }

    fn ln_mass(&self) -> f64 {
        (self.law.law).ln_mass(self.low, self.high, self.law.arguments())
    }

    /// The part from `low` to `high`, with the weight that it had in the whole.
    fn cut(self, low: f64, high: f64) -> Option<Self> {
        let (mut low, mut high) = (low.max(self.low), high.min(self.high));
        if self.law.law.is_discrete() {
            (low, high) = (low.ceil(), high.floor());
        }
        if (low, high) == (self.low, self.high) {
            return Some(self);
        }
        let part = (low <= high).then_some(Self { low, high, ..self })?;
        let ln_weight = self.ln_weight + part.ln_mass() - self.ln_mass();
        Some(Self { ln_weight, ..part })
    }

    fn tail_index(&self) -> f64 {
        match self.low.is_finite() && self.high.is_finite() {
            true => f64::INFINITY,
            false => self.law.tail_index(),
        }
    }

    /// The mean, which is NaN where there is none, and the variance.
    fn moments(&self) -> (f64, f64) {
        let law = &self.law;
        if self.low == self.high {
            (self.low, 0.0)
        } else if (self.low, self.high) == law.support() {
            (law.mean().unwrap_or(f64::NAN), law.variance())
        } else if self.tail_index() <= 1.0 {
            (f64::NAN, f64::INFINITY)
        } else if let Some(moments) = self.one_sided_moments() {
            moments
        } else {
            let anchor = law.centre().clamp(self.low, self.high);
            let [mass, first, second] = match law.law.is_discrete() {
                true => self.sums(anchor.round()),
                false => self.integrals(anchor),
            };
            let anchor = if law.law.is_discrete() {
                anchor.round()
            } else {
                anchor
            };
            let shift = first / mass;
            (anchor + shift, (second / mass - shift * shift).max(0.0))
        }
    }

    /// The closed form for a Student t law cut on one side, and for its limit, the normal law.
    fn one_sided_moments(&self) -> Option<(f64, f64)> {
        /// Past so many sds, the normal law's formula loses its digits to cancellation.
        const FAR: f64 = 10.0;
        let (inverse_df, location, scale) = match (self.law.law, self.law.leading) {
            (Law::Normal, [mean, sd, _]) => (0.0, mean, sd),
            (Law::StudentT, [df, location, scale]) => (df.recip(), location, scale),
            _ => return None,
        };
        let (limit, side) = match (self.low.is_finite(), self.high.is_finite()) {
            (true, false) => (self.low, 1.0),
            (false, true) => (self.high, -1.0),
            _ => return None,
        };
        let z = side * (limit - location) / scale;
        let hazard = scale * (self.law.log_density(limit) - self.ln_mass()).exp();
        let boundary = hazard * (1.0 + inverse_df * z * z);
        let mean = boundary / (1.0 - inverse_df);
        let variance = match inverse_df < 0.5 {
            true => (1.0 + z * boundary) / (1.0 - 2.0 * inverse_df) - mean * mean,
            false => f64::INFINITY,
        };
        (z < FAR || inverse_df > 0.01)
            .then_some((location + side * scale * mean, scale * scale * variance))
    }

    /// The sums of the probabilities times the powers 0, 1 and 2 of the distance from `anchor`.
    fn sums(&self, anchor: f64) -> [f64; 3] {
        /// The most terms each way. A wider law is summed in blocks, each by its middle count.
        const TERMS: f64 = 1e5;
        const NEGLIGIBLE: f64 = 1e-20;
        let ln_mass = self.ln_mass();
        let ln_tails = |count| (self.law.law).ln_tails(count, self.law.arguments(), Tie::Lower);
        let mut sums = [0.0; 3];
        for (side, start, end) in [(1.0, anchor, self.high), (-1.0, anchor - 1.0, self.low)] {
            let mut reach = 8.0;
            while reach < side * (end - start)
                && ln_tails(start + side * reach)[usize::from(side > 0.0)]
                    > ln_mass + NEGLIGIBLE.ln()
            {
                reach *= 2.0;
            }
            let counts = reach.min(side * (end - start)) + 1.0;
            let block = (counts / TERMS).ceil().max(1.0);
            for index in 0..(counts / block) as usize {
                let count = start + side * (index as f64 * block + (0.5 * block).floor());
                let weight = block * (self.law.log_density(count) - ln_mass).exp();
                let gap = count - anchor;
                sums = [
                    sums[0] + weight,
                    sums[1] + weight * gap,
                    sums[2] + weight * gap * gap,
                ];
            }
        }
        sums
    }

    /// The same for a density.
    fn integrals(&self, anchor: f64) -> [f64; 3] {
        let (scale, ln_mass) = (self.law.scale().min(self.high - self.low), self.ln_mass());
        // Far out in a tail the density falls over a small part of the law's own width.
        let reaches = (-5..4).map(|power| scale * 8_f64.powi(power));
        let mut points: Vec<f64> = (reaches.flat_map(|reach| [anchor - reach, anchor + reach]))
            .chain([anchor, self.low, self.high])
            .filter(|point| (self.low..=self.high).contains(point))
            .collect();
        points.sort_by(f64::total_cmp);
        points.dedup();
        let mut integrator = Integrator::new();
        let integral = integrator.integrate(&points, 3, |xs: &[f64], values: &mut [f64]| {
            for (i, &x) in xs.iter().enumerate() {
                let mut value = (self.law.log_density(x) - ln_mass).exp();
                for power in 0..3 {
                    values[power * xs.len() + i] = value;
                    value *= x - anchor;
                }
            }
        });
        // A pole at an end can stall the integrals, but the whole is known to be 1.
        let is_exact = integral.is_ok();
        match (&integrator.last().values[..], is_exact) {
            (&[mass, first, second], true) => [mass, first, second],
            (&[mass, first, second], false) => {
                let pole = [self.low, self.high].map(|end| end - anchor);
                let near = |end: f64| self.law.log_density(end + 1e-9 * (anchor - end));
                let gap =
                    pole[usize::from(self.high.is_finite() && near(self.high) > near(self.low))];
                [
                    1.0,
                    first + (1.0 - mass) * gap,
                    second + (1.0 - mass) * gap * gap,
                ]
            }
            _ => [f64::NAN; 3],
        }
    }
}

/// The mean and variance of a weighted list.
fn moments(pieces: &[Piece]) -> (f64, f64) {
    let each: Vec<_> = (pieces.iter())
        .map(|piece| (piece.ln_weight.exp(), piece.moments()))
        .collect();
    let mean: f64 = each.iter().map(|(weight, (mean, _))| weight * mean).sum();
    if mean.is_nan() || pieces.iter().any(|piece| piece.tail_index() <= 2.0) {
        return (mean, f64::INFINITY);
    }
    let spread =
        |&(weight, (own, variance)): &(f64, (f64, f64))| weight * (variance + (own - mean).powi(2));
    (mean, each.iter().map(spread).sum())
}

impl Distribution {
    /// The weights and laws of a mixture, with those of mixtures inside it. Any other law is its own
    /// only component.
    pub fn components(&self) -> Vec<(f64, Distribution)> {
        let (Law::Compound(compound), Some(Shape::Mixture(_))) = (self.law, self.law.shape())
        else {
            return vec![(1.0, *self)];
        };
        let arguments = self.arguments();
        let scaled = |((law, first), &weight): ((Law, usize), &f64)| {
            let inner = law.unchecked(&arguments[first..]).components().into_iter();
            inner.map(move |(share, law)| (weight.max(0.0) * share, law))
        };
        compound
            .children()
            .zip(arguments)
            .flat_map(scaled)
            .collect()
    }

    /// The probability of exactly `value`.
    pub fn atom(&self, value: f64) -> f64 {
        let term = self.law.term(value, self.arguments());
        match term.is_atom {
            true => term.ln.exp(),
            false => f64::from(term.ln == f64::INFINITY),
        }
    }

    fn pieces(&self) -> Vec<Piece> {
        let (Law::Compound(compound), arguments) = (self.law, self.arguments()) else {
            return vec![Piece::whole(0.0, *self)];
        };
        let weighted = |weight: f64, law: Law, arguments: &[f64]| {
            let mut pieces = law.unchecked(arguments).pieces();
            pieces
                .iter_mut()
                .for_each(|piece| piece.ln_weight += weight.ln());
            pieces
        };
        let mut pieces: Vec<Piece> = match compound.shape() {
            Shape::Categorical(_) => (arguments.iter().zip(0..))
                .map(|(p, k)| Piece::point(p.ln(), f64::from(k)))
                .collect(),
            Shape::Mixture(_) => (compound.children().zip(arguments))
                .flat_map(|((law, first), &weight)| weighted(weight, law, &arguments[first..]))
                .map(|piece| on_turn(piece, compound, arguments))
                .collect(),
            Shape::ZeroInflated(law) => {
                let mut pieces = weighted(1.0 - arguments[0], *law, &arguments[1..]);
                pieces.push(Piece::point(arguments[0].ln(), 0.0));
                pieces
            }
            Shape::Truncated(law) | Shape::Censored(law) => {
                let (inner, low, high) = split_limits(*law, arguments);
                let whole = weighted(1.0, *law, inner).into_iter();
                let mut pieces: Vec<_> = whole.filter_map(|piece| piece.cut(low, high)).collect();
                if matches!(compound.shape(), Shape::Censored(_)) {
                    pieces.push(Piece::point(law.ln_tails(low, inner, Tie::Upper)[0], low));
                    pieces.push(Piece::point(law.ln_tails(high, inner, Tie::Lower)[1], high));
                }
                pieces
            }
        };
        pieces.retain(|piece| piece.ln_weight > f64::NEG_INFINITY);
        let total = (pieces.iter().map(|piece| piece.ln_weight)).fold(f64::NEG_INFINITY, ln_sum);
        pieces.iter_mut().for_each(|piece| piece.ln_weight -= total);
        pieces
    }

    /// The mean, which is NaN where there is none, and the variance.
    pub(super) fn compound_moments(&self) -> (f64, f64) {
        moments(&self.pieces())
    }

    pub(super) fn compound_tail_index(&self) -> f64 {
        (self.pieces().iter().map(Piece::tail_index)).fold(f64::INFINITY, f64::min)
    }

    pub(super) fn compound_support(&self, compound: Compound) -> (f64, f64) {
        if self.law.is_angular() {
            let middle = compound.middle_angle(self.arguments());
            return (middle - PI, middle + PI);
        }
        let ends = |piece: Piece| match piece.law.law.is_angular() {
            true => (-PI, PI),
            false => (piece.low, piece.high),
        };
        let hull = |a: (f64, f64), b: (f64, f64)| (a.0.min(b.0), a.1.max(b.1));
        (self.pieces().into_iter().map(ends)).fold((f64::INFINITY, f64::NEG_INFINITY), hull)
    }

    pub(super) fn sample_compound<R: Rng + ?Sized>(&self, compound: Compound, rng: &mut R) -> f64 {
        /// Draws from the whole law that are tried before the distribution function is inverted.
        const TRIES: usize = 40;
        let arguments = self.arguments();
        match compound.shape() {
            Shape::Categorical(_) => choose(arguments, rng) as f64,
            Shape::Mixture(laws) => {
                let chosen = compound
                    .children()
                    .nth(choose(&arguments[..laws.len()], rng));
                chosen.map_or(f64::NAN, |(law, first)| {
                    law.unchecked(&arguments[first..]).sample(rng)
                })
            }
            Shape::ZeroInflated(_) if uniform(rng) < arguments[0] => 0.0,
            Shape::ZeroInflated(law) => law.unchecked(&arguments[1..]).sample(rng),
            Shape::Censored(law) => {
                let (inner, low, high) = split_limits(*law, arguments);
                law.unchecked(inner).sample(rng).clamp(low, high)
            }
            Shape::Truncated(law) => {
                let (inner, low, high) = split_limits(*law, arguments);
                let whole = law.unchecked(inner);
                let found = (0..TRIES)
                    .map(|_| whole.sample(rng))
                    .find(|x| (low..=high).contains(x));
                found.unwrap_or_else(|| self.quantile(uniform(rng)))
            }
        }
    }
}

/// Moves an angular law by whole turns, so that its mean lies on the mixture's turn.
fn on_turn(piece: Piece, mixture: Compound, arguments: &[f64]) -> Piece {
    let Distribution {
        law,
        leading: [mean, spread, _],
        ..
    } = piece.law;
    if !law.is_angular() {
        return piece;
    }
    let middle = mixture.middle_angle(arguments);
    Piece::whole(
        piece.ln_weight,
        law.unchecked(&[middle + wrap(mean - middle), spread]),
    )
}

/// A position, drawn with the probabilities `weights`. Rounding never gives one of no weight.
fn choose<R: Rng + ?Sized>(weights: &[f64], rng: &mut R) -> usize {
    let (mut left, mut chosen) = (uniform(rng), 0);
    for (position, weight) in weights
        .iter()
        .enumerate()
        .filter(|(_, weight)| **weight > 0.0)
    {
        (left, chosen) = (left - weight, position);
        if left < 0.0 {
            break;
        }
    }
    chosen
}
