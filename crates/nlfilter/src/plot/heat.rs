//! Densities as a heat map.

use super::canvas::{Canvas, Colour};
use super::panel::Frame;

const CELLS: usize = 400;
const LEVELS: u32 = 12;
const FAINTEST: Colour = [228, 239, 250];

/// The mass left out at each end of what is kept, and of what the axis must reach.
const TAIL: f64 = 5e-4;
const BULK_TAIL: f64 = 0.01;

/// A distribution function, on evenly spaced points. Differences of it lose no narrow mode.
#[derive(Clone)]
pub(crate) struct Marginal {
    low: f64,
    spacing: f64,
    below: Vec<f32>,
    pub(super) bulk: [f64; 2],
}

/// One row's density, and the times between which it is drawn.
pub(crate) struct Stripe {
    pub times: [f64; 2],
    pub marginal: Marginal,
}

impl Marginal {
    /// From rising values, each with its density.
    pub(crate) fn new(curve: impl Iterator<Item = [f64; 2]>) -> Option<Self> {
        let (values, densities): (Vec<f64>, Vec<f64>) = curve.map(<(_, _)>::from).unzip();
        let (mut total, mut masses) = (0.0, vec![0.0]);
        for (ends, heights) in values.windows(2).zip(densities.windows(2)) {
            total += (ends[1] - ends[0]) * heights[0].midpoint(heights[1]).max(0.0);
            masses.push(total);
        }
        if !total.is_normal() {
            return None;
        }
        let ends = |tail: f64| [tail, 1.0 - tail].map(|p| interpolate(&masses, &values, p * total));
        let [low, high] = ends(TAIL);
        let spacing = (high - low) / CELLS as f64;
        let below = |point| interpolate(&values, &masses, low + spacing * point as f64) / total;
        (spacing > 0.0).then(|| Self {
            low,
            spacing,
            below: (0..=CELLS).map(|point| below(point) as f32).collect(),
            bulk: ends(BULK_TAIL),
        })
    }

    fn mass_below(&self, value: f64) -> f64 {
        let place = ((value - self.low) / self.spacing).clamp(0.0, CELLS as f64);
        let cell = (place as usize).min(CELLS - 1);
        let [from, to] = [cell, cell + 1].map(|point| f64::from(self.below[point]));
        from + (place - cell as f64) * (to - from)
    }
}

/// The broken line through (`xs`, `ys`) at `x`. `xs` rises, and has two values or more.
fn interpolate(xs: &[f64], ys: &[f64], x: f64) -> f64 {
    let next = xs.partition_point(|&at| at < x).clamp(1, xs.len() - 1);
    let share = (x - xs[next - 1]) / (xs[next] - xs[next - 1]);
    ys[next - 1] + share * (ys[next] - ys[next - 1])
}

/// Paints each level over the fainter ones, which takes one rectangle for each mode of each row.
pub(super) fn draw(canvas: &mut Canvas, frame: &Frame<'_>, stripes: &[Stripe], colour: Colour) {
    let lines = (frame.bottom - frame.top) as usize;
    let shades: Vec<Vec<f64>> = (stripes.iter())
        .map(|stripe| shade(&stripe.marginal, frame, lines))
        .collect();
    for level in 1..=LEVELS {
        let threshold = (f64::from(level) - 0.5) / f64::from(LEVELS);
        let mut rectangles = Vec::new();
        for (stripe, shades) in stripes.iter().zip(&shades) {
            let [left, right] = stripe.times.map(|time| frame.x(time));
            let mut bottom = frame.bottom;
            for run in shades.chunk_by(|a, b| (*a > threshold) == (*b > threshold)) {
                let top = bottom - run.len() as f64;
                if run[0] > threshold {
                    rectangles.push([[left, top], [right, bottom]]);
                }
                bottom = top;
            }
        }
        canvas.rectangles(rectangles, tint(colour, threshold));
    }
}

/// The mass on each line of the frame, from the bottom up, as a share of the most on any.
fn shade(marginal: &Marginal, frame: &Frame<'_>, lines: usize) -> Vec<f64> {
    let below = |line: usize| marginal.mass_below(frame.panel.y.value(line as f64 / lines as f64));
    let masses: Vec<f64> = (0..lines).map(|at| below(at + 1) - below(at)).collect();
    let peak = masses.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    masses.into_iter().map(|mass| mass / peak).collect()
}

/// A colour between one that just shows on white, at 0, and `colour`, at 1.
pub(super) fn tint(colour: Colour, strength: f64) -> Colour {
    std::array::from_fn(|part| {
        let (from, to) = (f64::from(FAINTEST[part]), f64::from(colour[part]));
        (from + strength * (to - from)).round() as u8
    })
}
