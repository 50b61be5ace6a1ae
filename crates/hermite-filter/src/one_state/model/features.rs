//! The search for features of a function that could hide between nodes: narrow bumps, and fast waves.
//!
//! An interval is halved until the enclosure of the function's second derivative on each cell agrees with the
//! second differences of samples there. That proves that nothing sharper than the samples show lies between
//! them. The samples then tell how close nodes must be to show it too.

use state_space::{Bounds, Enclosure};

use crate::one_state::axis::Axis;

/// The gaps between a cell's samples.
const GAPS: usize = 16;
/// Margin: an enclosure may be this many times what the samples show. A bump that passes has a height of at
/// most its squared width times this multiple of the curvature round it.
const AGREEMENT: f64 = 3.0;
/// Margin: a deviation of this many units is no feature.
const NEGLIGIBLE: f64 = 1e-6;
/// Margin: nodes resolve a feature while their second difference is within this share of the true one. That
/// gives a wave four nodes a period, from where the aliasing error can be measured.
const VISIBLE: f64 = 0.2;
/// Margin: a function with fewer inflections than this is no wave that nodes could keep time with. Its bumps
/// need only be seen for the aliasing error to show, and nodes this many times further apart see half their height.
const WAVE_INFLECTIONS: usize = 12;
const BUMP_WIDENING: f64 = 2.5;
/// The most cells of one search, nearest the bulk first. Beyond them only the samples of a step are trusted.
const MAX_CELLS: usize = 1500;
/// Cells are halved to this share of the bulk round a kink, and to the second round a pole.
const KINK_CELL: f64 = 1.0 / 8.0;
const POLE_CELL: f64 = 1e-7;
/// A cell is cut off its middle, which keeps its ends away from round numbers.
const CUT: f64 = 0.4871;

/// A stretch on which nodes must be at most `length` apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct NarrowFeature {
    pub low: f64,
    pub high: f64,
    pub length: f64,
}

/// A function of the state.
pub(crate) trait Enclosed {
    /// Writes its values.
    fn sample(&mut self, states: &[f64], out: &mut [f64]);

    /// `None` if it has no formula.
    fn enclose(&mut self, bounds: Bounds) -> Option<Enclosure>;

    /// The change in its `value` at a state that matters as much as the noise does.
    fn unit(&mut self, state: f64, value: f64) -> f64;
}

/// Where to search, in coordinates.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SearchRange {
    pub axis: Axis,
    pub low: f64,
    pub high: f64,
    /// The middle and the radius of the belief's bulk. Cells are no wider than they are far from it, so
    /// that a large curvature in a tail does not excuse one in the bulk.
    pub centre: f64,
    pub radius: f64,
}

impl SearchRange {
    /// A range whose middle quarter is the bulk.
    #[inline]
    pub(crate) fn new(axis: Axis, low: f64, high: f64) -> Self {
        Self {
            axis,
            low,
            high,
            centre: low.midpoint(high),
            radius: (high - low) / 8.0,
        }
    }

    /// Whether a search of this range will do for another.
    #[inline]
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let coarsest = self.radius.max((self.centre - other.centre).abs());
        self.axis == other.axis
            && self.low <= other.low
            && other.high <= self.high
            && coarsest <= 16.0 * other.radius
    }

    /// This range and an earlier one together, if the belief has stayed near that one's bulk. A belief whose
    /// width keeps changing is then searched a few times only.
    pub(crate) fn joined(self, earlier: Self) -> Self {
        let is_near =
            earlier.radius > 0.0 && (self.centre - earlier.centre).abs() <= 8.0 * self.radius;
        if self.axis != earlier.axis || !is_near {
            return self;
        }
        Self {
            low: self.low.min(earlier.low),
            high: self.high.max(earlier.high),
            radius: self.radius.min(earlier.radius),
            ..earlier
        }
    }

    /// This range with room for the belief to move.
    pub(crate) fn widened(self) -> Self {
        let room = (self.high - self.low).min(8.0 * self.radius) + 0.1 * (self.high - self.low);
        Self {
            low: self.axis.limit(self.low - room),
            high: self.axis.limit(self.high + room),
            ..self
        }
    }
}

struct Cell {
    states: [f64; GAPS + 1],
    values: [f64; GAPS + 1],
    /// The second differences, which are 0 at the ends and where they are undefined.
    seconds: [f64; GAPS + 1],
    /// Where they are largest.
    sharpest: usize,
    /// The deviation that does not count.
    slack: f64,
}

impl Cell {
    fn new(function: &mut dyn Enclosed, low: f64, high: f64) -> Self {
        let states: [f64; GAPS + 1] =
            std::array::from_fn(|k| low + (high - low) * (k as f64 / GAPS as f64));
        let (mut values, mut seconds, mut sharpest) = ([0.0; GAPS + 1], [0.0; GAPS + 1], GAPS / 2);
        function.sample(&states, &mut values);
        for k in 1..GAPS {
            let second = values[k - 1] - 2.0 * values[k] + values[k + 1];
            seconds[k] = if second.is_finite() { second } else { 0.0 };
        }
        for k in 1..GAPS {
            sharpest = if seconds[k].abs() > seconds[sharpest].abs() {
                k
            } else {
                sharpest
            };
        }
        let mut cell = Self {
            states,
            values,
            seconds,
            sharpest,
            slack: 0.0,
        };
        let (state, value) = (states[sharpest], values[sharpest]);
        let rounding =
            64.0 * f64::EPSILON * (value.abs() + state.abs() * cell.largest_step() / cell.gap());
        cell.slack = (NEGLIGIBLE * function.unit(state, value))
            .max(rounding)
            .max(1e-300);
        cell
    }

    fn gap(&self) -> f64 {
        (self.states[GAPS] - self.states[0]) / GAPS as f64
    }

    fn largest_step(&self) -> f64 {
        let steps = self.values.windows(2).map(|pair| (pair[1] - pair[0]).abs());
        steps.filter(|step| step.is_finite()).fold(0.0, f64::max)
    }

    /// Whether the samples show as much as the enclosure allows, in the highest derivative that it bounds.
    fn agrees(&self, enclosure: &Enclosure) -> bool {
        let (gap, width) = (self.gap(), |bounds: Bounds| bounds.high - bounds.low);
        let second = self.seconds[self.sharpest].abs();
        let (allowed, seen) = if width(enclosure.curvature).is_finite() {
            (enclosure.curvature.magnitude() * gap * gap, second)
        } else if width(enclosure.slope).is_finite() {
            (
                width(enclosure.slope) * gap,
                self.seconds.iter().map(|second| second.abs()).sum(),
            )
        } else {
            (
                width(enclosure.value),
                self.largest_step() + (self.values[GAPS] - self.values[0]).abs(),
            )
        };
        allowed <= AGREEMENT * seen + self.slack || width(enclosure.value) <= self.slack
    }

    fn curvature(&self) -> f64 {
        self.seconds[self.sharpest].abs() / self.gap().powi(2)
    }

    /// The feature round the sharpest sample, if it is nearer than the nearest of `kinks`. Second differences
    /// are taken there at growing steps, until they no longer show the curvature of the `cells` in their reach.
    fn feature(
        &self,
        function: &mut dyn Enclosed,
        cells: &[Cell],
        kinks: &[f64],
    ) -> Option<NarrowFeature> {
        const STEPS: usize = 22;
        const GROWTH: f64 = 1.6;
        let (centre, gap) = (self.states[self.sharpest], self.gap());
        // The samples may have only two to a wave's turn, so the first step is shorter than theirs.
        let step = |index: usize| 0.25 * gap * GROWTH.powi(index as i32);
        let states: [f64; 2 * STEPS] =
            std::array::from_fn(|k| centre + [-1.0, 1.0][k % 2] * step(k / 2));
        let mut values = [0.0; 2 * STEPS];
        function.sample(&states, &mut values);
        let seen = |index: usize| {
            (values[2 * index] + values[2 * index + 1] - 2.0 * self.values[self.sharpest])
                / step(index).powi(2)
        };
        let is_lost = |&index: &usize| {
            let miss = (seen(index) - seen(0)).abs() - self.slack / gap.min(step(index)).powi(2);
            // Beside an inflection, the curvature at one point is no measure.
            let is_near =
                |cell: &&Cell| (cell.states[cell.sharpest] - centre).abs() < 2.0 * step(index);
            miss > VISIBLE * seen(0).abs()
                && cells
                    .iter()
                    .filter(is_near)
                    .all(|cell| miss > VISIBLE * cell.curvature())
        };
        let lost = step((1..STEPS).find(is_lost)?);
        let is_sharp =
            |&k: &usize| self.seconds[k].abs() > 0.02 * self.seconds[self.sharpest].abs();
        let (first, last) = ((1..GAPS).find(is_sharp)?, (1..GAPS).rfind(is_sharp)?);
        let feature = NarrowFeature {
            low: self.states[first - 1],
            high: self.states[last + 1],
            length: lost / GROWTH,
        };
        kinks
            .iter()
            .all(|kink| (kink - centre).abs() > lost + gap)
            .then_some(feature)
    }
}

/// Appends a function's features, in states. If the function is an angle of some `period`, its turns count
/// too. Returns whether it has enclosures.
pub(crate) fn find_narrow_features(
    function: &mut dyn Enclosed,
    range: SearchRange,
    period: Option<f64>,
    out: &mut Vec<NarrowFeature>,
) -> bool {
    let (mut pending, mut smooth, mut kinks) =
        (vec![(range.low, range.high)], Vec::new(), Vec::new());
    let distance = |(low, high): (f64, f64)| (low - range.centre).max(range.centre - high);
    let mut is_enclosed = true;
    for _ in 0..MAX_CELLS {
        let Some((start, end)) = pending.pop() else {
            break;
        };
        let ([low, high], width) = ([start, end].map(|end| range.axis.state(end)), end - start);
        let is_least =
            width < POLE_CELL * range.radius || high - low < 1e4 * f64::EPSILON * high.abs();
        if is_least {
            continue;
        }
        if width <= 2.5 * range.radius.max(distance((start, end))) {
            let (cell, enclosure) = (
                Cell::new(function, low, high),
                function.enclose(Bounds::new(low, high)),
            );
            let is_smooth = enclosure.is_none_or(|it| it.curvature.magnitude().is_finite());
            let is_void = cell.values.iter().all(|value| !value.is_finite());
            let may_stop =
                is_smooth || width < KINK_CELL * range.radius.max(distance((start, end)));
            if is_void || may_stop && enclosure.is_none_or(|enclosure| cell.agrees(&enclosure)) {
                let turn = period.map(|period| period / 6.0 * cell.gap() / cell.largest_step());
                out.extend(turn.map(|length| NarrowFeature { low, high, length }));
                is_enclosed &= enclosure.is_some();
                match (
                    cell.seconds[cell.sharpest].abs() > cell.slack && is_enclosed,
                    is_smooth,
                ) {
                    (true, true) => smooth.push(cell),
                    (true, false) => note_kinks(&cell, &mut kinks),
                    (false, _) => {}
                }
                continue;
            }
        }
        let mut halves = [(start, start + CUT * width), (start + CUT * width, end)];
        halves.sort_by(|&a, &b| distance(b).total_cmp(&distance(a)));
        pending.extend(halves);
    }
    kinks.sort_by(f64::total_cmp);
    // A scan for sign changes finds two kinks only if a node lies between them.
    out.extend(kinks.windows(2).map(|pair| NarrowFeature {
        low: pair[0],
        high: pair[1],
        length: 0.4 * (pair[1] - pair[0]),
    }));
    let inflections = |cell: &Cell| {
        cell.seconds
            .windows(2)
            .filter(|pair| pair[0] * pair[1] < 0.0 && (pair[0] - pair[1]).abs() > cell.slack)
            .count()
    };
    let is_wave = smooth.iter().map(inflections).sum::<usize>() >= WAVE_INFLECTIONS;
    let widening = if is_wave { 1.0 } else { BUMP_WIDENING };
    let features = smooth
        .iter()
        .filter_map(|cell| cell.feature(function, &smooth, &kinks));
    out.extend(features.map(|feature| NarrowFeature {
        length: widening * feature.length,
        ..feature
    }));
    is_enclosed
}

/// Adds the places where a cell's second differences stand out. One kink or jump touches two or three.
fn note_kinks(cell: &Cell, kinks: &mut Vec<f64>) {
    let stands_out = |k: usize| cell.seconds[k].abs() > 0.1 * cell.seconds[cell.sharpest].abs();
    let mut next = 1;
    while let Some(first) = (next..GAPS).find(|&k| stands_out(k)) {
        kinks.push(cell.states[first]);
        next = first + 2;
    }
}
