//! A first sketch of a prediction: its range, its modes, and the spans that its fit starts from.
//!
//! Its numbers are speed settings: mass that the fit misses is added to its error.

use super::chebyshev::{self, Span};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::model::kernel::{Family, HORIZON, Kernel};

/// The most modes of the belief whose images are marked.
const MODE_BUDGET: usize = 64;

pub(crate) struct PredictionSketch {
    range: Span,
    centre: f64,
    pub width: f64,
    /// Where the belief's modes go.
    modes: Vec<f64>,
    /// The noise's share of the prediction's variance.
    pub mixing: f64,
    pub reaches_horizon: bool,
    /// Whether the density goes on beyond each end of the range.
    pub is_cut: [bool; 2],
}

impl PredictionSketch {
    /// Sketches the mixture of a kernel's transitions, from nodes in order with these densities and masses.
    pub(crate) fn new(
        kernel: &Kernel,
        log_densities: &[f64],
        log_masses: &[f64],
        accuracy: AccuracyTarget,
    ) -> Self {
        let valid: Vec<usize> = (0..kernel.len())
            .filter(|&index| kernel.is_valid(index))
            .collect();
        let highest = |values: &[f64]| {
            valid
                .iter()
                .map(|&index| values[index])
                .fold(f64::NEG_INFINITY, f64::max)
        };
        let (peak, heaviest) = (highest(log_densities), highest(log_masses));
        let bulk = valid
            .iter()
            .filter(|&&index| log_masses[index] > heaviest - 12.0);
        let bulk: Vec<(usize, f64)> = bulk
            .map(|&index| (index, (log_masses[index] - heaviest).exp()))
            .collect();
        let middle = |index: usize| {
            let (low, high) = kernel.limits(index);
            kernel
                .knot(0, index)
                .midpoint(kernel.knot(kernel.knot_count() - 1, index))
                .min(high)
                .max(low)
        };
        let [lower, centre, upper] = quartiles(&bulk, middle);
        let [_, scale, _] = quartiles(&bulk, |index| kernel.scale(index));
        let scale = if kernel.family == Family::Uniform {
            0.3 * scale
        } else {
            scale
        };
        let width = scale
            .hypot((upper - lower) / 1.35)
            .max(1e-15 * centre.abs())
            .max(1e-300);

        let mut range = Span {
            low: centre,
            high: centre,
        };
        let mut is_cut = [kernel.family != Family::Uniform; 2];
        for &index in &valid {
            let depth = match kernel.family {
                Family::Student => kernel.depth_for_variance(index, 1.5 * accuracy.depth),
                _ => accuracy.piecewise_depth(),
            };
            let (below, above) =
                kernel.extent(index, (depth + log_densities[index] - peak).max(0.0));
            let (least, most) = kernel.limits(index);
            let (low, high) = (
                kernel.centre(index).min(most) - below,
                kernel.centre(index).max(least) + above,
            );
            range = Span {
                low: range.low.min(low.max(least)),
                high: range.high.max(high.min(most)),
            };
            is_cut = [is_cut[0] && low > least, is_cut[1] && high < most];
        }
        let horizon = HORIZON * width;
        let reaches_horizon =
            kernel.family == Family::Student && range.width() > 0.1 * HORIZON * scale;
        let [low, high] = [
            range.low.max(centre - horizon),
            range.high.min(centre + horizon),
        ]
        .map(|end| kernel.axis.limit(end));

        let is_mode = |&&index: &&usize| {
            let beside = |other: Option<usize>| {
                other
                    .and_then(|other| log_densities.get(other))
                    .copied()
                    .unwrap_or(f64::NEG_INFINITY)
            };
            let is_top =
                log_densities[index] >= beside(index.checked_sub(1)).max(beside(Some(index + 1)));
            (is_top || kernel.len() < 8) && (middle(index) - centre).abs() > width
        };
        let modes = valid
            .iter()
            .filter(is_mode)
            .take(MODE_BUDGET)
            .map(|&index| middle(index))
            .collect();
        Self {
            range: Span { low, high },
            centre,
            width,
            modes,
            mixing: (scale / width).powi(2),
            reaches_horizon,
            is_cut,
        }
    }

    /// Spans that grow away from the centre, cut also at `kinks`.
    pub(crate) fn spans(&self, kinks: impl Iterator<Item = f64>) -> Vec<Span> {
        let distances =
            std::iter::successors(Some(3.0 * self.width), |distance| Some(distance * 3.5));
        let distances = distances.take_while(|&distance| distance < self.range.width());
        let cuts = distances.flat_map(|distance| [self.centre - distance, self.centre + distance]);
        // A cut just short of an end would leave a sliver.
        let is_clear = |cut: &f64| {
            (cut - self.range.low).min(self.range.high - cut) > 0.2 * (cut - self.centre).abs()
        };
        chebyshev::cut(
            [self.range],
            cuts.filter(is_clear)
                .chain(self.modes.iter().copied())
                .chain(kinks),
        )
    }
}

/// The weighted quartiles of a quantity.
fn quartiles(weighted: &[(usize, f64)], quantity: impl Fn(usize) -> f64) -> [f64; 3] {
    let mut values: Vec<(f64, f64)> = weighted
        .iter()
        .map(|&(index, weight)| (quantity(index), weight))
        .collect();
    values.sort_by(|a, b| a.0.total_cmp(&b.0));
    let total: f64 = values.iter().map(|value| value.1).sum();
    [0.25, 0.5, 0.75].map(|share| {
        let mut remaining = share * total;
        let reached = values.iter().find(|value| {
            remaining -= value.1;
            remaining <= 0.0
        });
        reached.map_or(0.0, |value| value.0)
    })
}
