//! Interpolation and quadrature on the Chebyshev points of an interval.

use std::f64::consts::PI;
use std::sync::LazyLock;

/// The number of points: three vectors of the widest kind.
pub(crate) const NODES: usize = 24;
/// One value at each point.
pub(crate) type Block = [f64; NODES];

const DEGREE: usize = NODES - 1;
const TAIL_TERMS: usize = 4;
/// [−1, 1] is cut into 256 bins, of which none holds two points.
const BINS_A_UNIT: f64 = 128.0;

struct Rule {
    points: Block,
    /// Clenshaw–Curtis weights, which sum to 1.
    weights: Block,
    /// For each point, what its value adds to each coefficient.
    analysis: [Block; NODES],
    /// For each of the last coefficients, what each value adds to it.
    tail: [Block; TAIL_TERMS],
    /// The gap between points in which each bin starts, and the reciprocal of each gap.
    gap_at: [u8; 256],
    inverse_gaps: [f64; DEGREE],
}

static RULE: LazyLock<Rule> = LazyLock::new(|| {
    let angle = |point: usize| PI * (DEGREE - point) as f64 / DEGREE as f64;
    let half_at_ends = |index: usize| {
        if index.is_multiple_of(DEGREE) {
            0.5
        } else {
            1.0
        }
    };
    let analysis: [Block; NODES] = std::array::from_fn(|point| {
        std::array::from_fn(|term| {
            let turns = (term * (DEGREE - point)) % (2 * DEGREE);
            let cosine = (PI * turns as f64 / DEGREE as f64).cos();
            2.0 * half_at_ends(point) * half_at_ends(term) * cosine / DEGREE as f64
        })
    });
    let mean = |terms: Block| {
        (0..NODES)
            .step_by(2)
            .map(|k| terms[k] / (1.0 - (k * k) as f64))
            .sum()
    };
    let points: Block = std::array::from_fn(|point| angle(point).cos());
    let gap_at =
        |bin| points[1..].partition_point(|&point| point < bin as f64 / BINS_A_UNIT - 1.0) as u8;
    Rule {
        points,
        gap_at: std::array::from_fn(gap_at),
        inverse_gaps: std::array::from_fn(|gap| (points[gap + 1] - points[gap]).recip()),
        weights: analysis.map(mean),
        tail: std::array::from_fn(|back| analysis.map(|terms| terms[DEGREE - back])),
        analysis,
    }
});

/// The points on [−1, 1], ascending, with both ends.
#[inline]
pub(crate) fn points() -> &'static Block {
    &RULE.points
}

/// The weights that average a function over the points' interval.
#[inline]
pub(crate) fn weights() -> &'static Block {
    &RULE.weights
}

#[inline(always)]
pub(crate) fn dot(left: &Block, right: &Block) -> f64 {
    let sums: [f64; 8] = std::array::from_fn(|lane| {
        left[lane] * right[lane]
            + left[lane + 8] * right[lane + 8]
            + left[lane + 16] * right[lane + 16]
    });
    ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
}

/// The size of the interpolant's last terms, which estimates its mean error.
#[inline(always)]
pub(crate) fn tail(values: &Block) -> f64 {
    let mut sum = 0.0;
    for row in &RULE.tail {
        sum += dot(row, values).abs();
    }
    0.5 * sum
}

/// The value that `beats` all the others, or `none` if all are NaN.
#[inline(always)]
fn best(values: &Block, none: f64, beats: impl Fn(f64, f64) -> bool) -> f64 {
    let pick = |best: f64, value: f64| if beats(value, best) { value } else { best };
    let lanes: [f64; 8] = std::array::from_fn(|lane| {
        pick(
            pick(pick(none, values[lane]), values[lane + 8]),
            values[lane + 16],
        )
    });
    let half: [f64; 4] = std::array::from_fn(|lane| pick(lanes[lane], lanes[lane + 4]));
    pick(pick(half[0], half[2]), pick(half[1], half[3]))
}

/// The largest of the values that are not NaN.
#[inline(always)]
pub(crate) fn largest(values: &Block) -> f64 {
    best(values, f64::NEG_INFINITY, |value, most| value > most)
}

/// The smallest of the values that are not NaN.
#[inline(always)]
pub(crate) fn smallest(values: &Block) -> f64 {
    best(values, f64::INFINITY, |value, least| value < least)
}

/// A generous guess at the highest that a function gets between its points: each local maximum is
/// raised by twice what a parabola through it would add.
#[inline(always)]
pub(crate) fn upper_estimate(values: &Block) -> f64 {
    let points = points();
    let mut highest = f64::NEG_INFINITY;
    let bit = |index: usize| u32::from(values[index + 1] > values[index]) << index;
    let rises = (0..DEGREE).fold(0, |bits, index| bits | bit(index));
    let mut peaks = (rises << 1 | 1) & !rises;
    while peaks != 0 {
        let index = peaks.trailing_zeros() as usize;
        peaks &= peaks - 1;
        let (before, value, after) = (
            index.saturating_sub(1),
            values[index],
            (index + 1).min(DEGREE),
        );
        if value == f64::NEG_INFINITY {
            continue;
        }
        let middle = index.clamp(1, DEGREE - 1);
        let slope =
            |from: usize| (values[from + 1] - values[from]) / (points[from + 1] - points[from]);
        let (rising, falling) = (slope(middle - 1), slope(middle));
        let bend = (rising - falling) / (points[middle + 1] - points[middle - 1]);
        let vertex = 0.5 * (points[middle - 1] + points[middle] + rising / bend);
        let is_inside = bend > 0.0 && (points[before]..points[after]).contains(&vertex);
        let rise = if is_inside {
            2.0 * bend * (vertex - points[index]).powi(2)
        } else {
            0.0
        };
        highest = highest.max(value + rise);
    }
    highest
}

/// A polynomial on [−1, 1].
#[derive(Clone, Debug)]
pub(crate) struct Interpolant(Block);

impl Interpolant {
    /// The polynomial through finite values at the points.
    pub(crate) fn through(values: &Block) -> Self {
        // Taking out a large common part first keeps it from rounding into every term.
        let (mut terms, common) = ([0.0; NODES], values[NODES / 2]);
        for (row, value) in RULE.analysis.iter().zip(values) {
            terms
                .iter_mut()
                .zip(row)
                .for_each(|(term, share)| *term += share * (value - common));
        }
        terms[0] += common;
        Self(terms)
    }

    pub(crate) fn add(&mut self, constant: f64) {
        self.0[0] += constant;
    }

    /// The derivative at a place.
    pub(crate) fn slope(&self, place: f64) -> f64 {
        let mut derivative = [0.0; NODES];
        for term in (1..NODES).rev() {
            derivative[term - 1] =
                derivative.get(term + 1).unwrap_or(&0.0) + 2.0 * term as f64 * self.0[term];
        }
        derivative[0] *= 0.5;
        Self(derivative).at(&[place])[0]
    }

    /// The values at `places`, by Clenshaw's recurrence.
    #[inline(always)]
    pub(crate) fn at<const N: usize>(&self, places: &[f64; N]) -> [f64; N] {
        let (mut next, mut after) = ([0.0; N], [0.0; N]);
        for term in self.0[1..].iter().rev() {
            for lane in 0..N {
                let value = (term - after[lane]) + 2.0 * places[lane] * next[lane];
                (after[lane], next[lane]) = (next[lane], value);
            }
        }
        std::array::from_fn(|lane| self.0[0] + (places[lane] * next[lane] - after[lane]))
    }
}

/// Values at the points, joined by straight lines and read at `places`.
#[inline(always)]
pub(crate) fn join<const N: usize>(values: &Block, places: &[f64; N]) -> [f64; N] {
    let (rule, mut joined) = (&*RULE, [0.0; N]);
    for (slot, place) in joined.iter_mut().zip(places) {
        let place = place.clamp(-1.0, 1.0);
        let gap = usize::from(rule.gap_at[usize::from((BINS_A_UNIT * (place + 1.0)) as u8)]);
        let gap = (gap + usize::from(place > rule.points[gap + 1])).min(DEGREE - 1);
        let share = (place - rule.points[gap]) * rule.inverse_gaps[gap];
        *slot = values[gap] + share * (values[gap + 1] - values[gap]);
    }
    joined
}

/// An interval of labels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span {
    pub low: f64,
    pub high: f64,
}

impl Span {
    #[inline]
    pub(crate) fn width(self) -> f64 {
        self.high - self.low
    }

    #[inline]
    pub(crate) fn middle(self) -> f64 {
        self.low + 0.5 * self.width()
    }

    /// The spacing of floating-point numbers here.
    #[inline]
    pub(crate) fn ulp(self) -> f64 {
        (f64::EPSILON * self.low.abs().max(self.high.abs())).max(1e-300)
    }

    /// Whether halving would leave too few numbers for the points.
    pub(crate) fn is_tiny(self) -> bool {
        self.width() < 128.0 * self.ulp()
    }

    /// Half the distance between the end points, which stop just short of a jump at either end.
    #[inline]
    pub(crate) fn radius(self) -> f64 {
        let half = 0.5 * self.width();
        half - (2.0 * self.ulp()).max(1e-13 * half).min(0.5 * half)
    }

    #[inline]
    pub(crate) fn nodes(self) -> Block {
        let (middle, radius) = (self.middle(), self.radius());
        points().map(|point| middle + radius * point)
    }

    pub(crate) fn halves(self) -> [Span; 2] {
        self.split_at(self.middle())
    }

    pub(crate) fn split_at(self, cut: f64) -> [Span; 2] {
        [Span { high: cut, ..self }, Span { low: cut, ..self }]
    }

    /// The pieces between ascending `cuts`, less slivers.
    pub(crate) fn pieces(self, cuts: &[f64], mut visit: impl FnMut(Span)) {
        let sliver = (16.0 * self.ulp()).max(1e-14 * self.width());
        let mut low = self.low;
        for &cut in &cuts[cuts.partition_point(|&cut| cut <= self.low)..] {
            if cut >= self.high - sliver {
                break;
            }
            if cut > low + sliver {
                visit(Span { low, high: cut });
                low = cut;
            }
        }
        visit(Span {
            low,
            high: self.high,
        });
    }
}

/// Ascending spans, cut at each of `cuts`.
pub(crate) fn cut(
    spans: impl IntoIterator<Item = Span>,
    cuts: impl IntoIterator<Item = f64>,
) -> Vec<Span> {
    let mut cuts: Vec<f64> = cuts.into_iter().filter(|cut| cut.is_finite()).collect();
    cuts.sort_by(f64::total_cmp);
    let mut pieces = Vec::new();
    spans
        .into_iter()
        .for_each(|span| span.pieces(&cuts, |piece| pieces.push(piece)));
    pieces
}

/// Densities in units of the one whose logarithm is `peak`.
#[inline]
pub(crate) fn relative(log_values: &Block, peak: f64) -> Block {
    let mut values = log_values.map(|value| value - peak);
    numerics::simd::exp(&mut values);
    values
}
