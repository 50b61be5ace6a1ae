//! Break points that leave no peak of an integrand between nodes.

/// How far below the highest peak a logarithm is negligible, even with a polynomial weight.
const DEPTH: f64 = 60.0;
/// The ratio of successive distances from a peak.
const GRADING: f64 = 3.0;

pub(super) struct Mesh {
    /// The peak with the most mass.
    pub origin: f64,
    /// That peak's width.
    pub width: f64,
    /// The greatest height.
    pub top: f64,
    /// Ascending offsets from the origin.
    pub offsets: Vec<f64>,
}

impl Mesh {
    /// `height(origin, offset)` is the integrand's logarithm, which must be monotone between
    /// `landmarks`. `scale` is a first guess at a peak's width.
    pub(crate) fn new(
        height: &dyn Fn(f64, f64) -> f64,
        landmarks: &[f64],
        scale: f64,
    ) -> Option<Self> {
        let heights: Vec<f64> = landmarks.iter().map(|&place| height(place, 0.0)).collect();
        let top = heights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let is_peak = |&at: &usize| {
            let is_below = |other: Option<&f64>| other.is_some_and(|&other| other > heights[at]);
            heights[at] > top - DEPTH
                && !is_below(heights.get(at + 1))
                && !is_below(heights.get(at.wrapping_sub(1)))
        };
        let peaks: Vec<(f64, f64, f64)> = (0..landmarks.len())
            .filter(is_peak)
            .map(|at| {
                (
                    landmarks[at],
                    heights[at],
                    width(&|offset| heights[at] - height(landmarks[at], offset), scale),
                )
            })
            .collect();
        let mass = |&(_, height, width): &(f64, f64, f64)| height + width.ln();
        let &(origin, _, width) = peaks.iter().max_by(|a, b| mass(a).total_cmp(&mass(b)))?;
        let mut offsets = Vec::new();
        for (at, &(place, _, own_width)) in peaks.iter().enumerate() {
            offsets.push(place - origin);
            for (side, neighbour) in [
                (-1.0, peaks.get(at.wrapping_sub(1))),
                (1.0, peaks.get(at + 1)),
            ] {
                let limit = neighbour.map_or(f64::MAX, |other| (other.0 - place).abs());
                let mut distance = own_width;
                while distance < limit {
                    offsets.push((place - origin) + side * distance);
                    let counts = height(place, side * distance) > top - DEPTH;
                    distance = if counts {
                        GRADING * distance
                    } else {
                        f64::INFINITY
                    };
                }
            }
        }
        offsets.sort_by(f64::total_cmp);
        top.is_finite().then_some(Self {
            origin,
            width,
            top,
            offsets,
        })
    }
}

/// A distance over which the height falls by at most a few units on both sides, and not far less.
fn width(fall: &dyn Fn(f64) -> f64, mut width: f64) -> f64 {
    let worst = |width: f64| fall(width).abs().max(fall(-width).abs());
    for _ in 0..200 {
        if worst(width) > 1.0 || width > 1e100 {
            break;
        }
        width *= 2.0;
    }
    while worst(width) > 6.0 && width > f64::MIN_POSITIVE {
        width *= 0.5;
    }
    width
}

/// The place of the greatest height between two others, by golden section.
pub(super) fn summit(height: &dyn Fn(f64) -> f64, mut low: f64, mut high: f64) -> f64 {
    const GOLDEN: f64 = 0.381_966_011_250_105_1;
    let mut best = low + GOLDEN * (high - low);
    let mut best_height = height(best);
    for _ in 0..30 {
        let trial = if best - low > high - best {
            best - GOLDEN * (best - low)
        } else {
            best + GOLDEN * (high - best)
        };
        let trial_height = height(trial);
        let worse = if trial_height > best_height {
            best_height = trial_height;
            std::mem::replace(&mut best, trial)
        } else {
            trial
        };
        if worse < best {
            low = worse
        } else {
            high = worse
        }
    }
    best
}
