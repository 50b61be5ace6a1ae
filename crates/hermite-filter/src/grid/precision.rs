//! How hard a filter works: from a tolerance to spacings, depths and budgets.

use std::f64::consts::PI;

/// The most nodes of one belief.
pub(super) const NODE_BUDGET: usize = 1 << 20;
/// The most cells of one field.
pub(super) const CELL_BUDGET: usize = 1 << 23;

/// Past this, products of densities leave the range of `f64`.
const MAX_SURPRISE: f64 = 260.0;
const MAX_LEVEL: u32 = 16;
/// Below this accuracy the twins' gap would mean little.
const LOOSEST: f64 = 8.0;

/// What a filter spends beyond what its tolerance alone suggests.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Effort {
    /// Each level brings the nodes closer.
    pub level: u32,
    /// The logarithm of the factor by which later rows may lift a tail.
    pub surprise: f64,
}

impl Effort {
    /// At least this effort and at least the other, within the limits.
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            level: self.level.max(other.level).min(MAX_LEVEL),
            surprise: self.surprise.max(other.surprise).min(MAX_SURPRISE),
        }
    }
}

/// The numerical settings of one twin at one row. Accuracy and depth are natural logarithms.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Precision {
    /// The filter's tolerance.
    pub tolerance: f64,
    /// Quadrature and interpolation aim at a relative error of exp(−accuracy).
    pub accuracy: f64,
    /// Densities below exp(−depth) of their peak are dropped.
    pub depth: f64,
    /// The drop below the peak at which detail stops mattering.
    pub care: f64,
    /// As in [`Effort`].
    pub surprise: f64,
    /// Divides every spacing that was chosen as if the density were locally Gaussian.
    pub fineness: f64,
    /// This twin's share of each budget.
    pub share: f64,
    /// Whether a budget made these settings looser than were wanted.
    pub is_loosened: bool,
}

impl Precision {
    /// The settings of the coarse twin and of the fine one.
    pub(crate) fn twins(tolerance: f64, effort: Effort) -> [Self; 2] {
        let level = f64::from(effort.level);
        let accuracy = (2.5 - tolerance.ln() + level).clamp(10.0, 31.0);
        let coarse = Self {
            tolerance,
            accuracy,
            depth: accuracy + 8.0 + effort.surprise,
            care: accuracy + 4.0 + effort.surprise,
            surprise: effort.surprise,
            fineness: 1.1_f64.powf(level),
            share: 0.5,
            is_loosened: false,
        };
        let fine = Self {
            accuracy: accuracy + 3.0,
            depth: coarse.depth + 4.0,
            care: coarse.care + 4.0,
            fineness: coarse.fineness * 1.08,
            share: 1.0,
            ..coarse
        };
        [coarse, fine]
    }

    /// The next settings to try when a budget forbids these, unless they are the loosest.
    pub(crate) fn loosened(&self) -> Option<Self> {
        (self.accuracy > LOOSEST).then(|| Self {
            accuracy: self.accuracy - 1.5,
            depth: self.depth - 2.0 - 0.3 * self.surprise,
            care: self.care - 2.0 - 0.3 * self.surprise,
            surprise: 0.7 * self.surprise,
            fineness: self.fineness.powf(0.7),
            is_loosened: true,
            ..*self
        })
    }

    /// The settings for a smoothed belief. No later row lifts its tails, and the ragged edges that
    /// messages have there must not pass for detail.
    pub(crate) fn smoothed(&self) -> Self {
        let care = self.care.min(self.accuracy);
        Self { care, ..*self }
    }

    /// The accuracy that is needed where the density is `drop` below its peak, in logarithms.
    pub(crate) fn accuracy_at(&self, drop: f64) -> f64 {
        (self.care - drop).clamp(0.0, self.accuracy)
    }

    /// How many sds a Gaussian reaches before the depth, when it starts `drop` below the peak.
    pub(crate) fn reach(&self, drop: f64) -> f64 {
        (2.0 * (self.depth - drop).max(0.0)).sqrt()
    }

    /// The spacing at which the trapezoid rule integrates a Gaussian of unit sd.
    pub(crate) fn quadrature_spacing(&self) -> f64 {
        PI * (2.0 / self.accuracy).sqrt()
    }

    /// The spacing at which the sinc kernel interpolates a Gaussian of unit sd. Far tails are steep,
    /// and need a closer one.
    pub(crate) fn interpolation_spacing(&self) -> f64 {
        let steepness = 3.0 * (self.surprise - 4.0).max(0.0);
        1.1 * (2.0 / (self.accuracy + steepness)).sqrt() / self.fineness
    }

    /// This twin's part of a budget.
    pub(crate) fn allowed(&self, budget: usize) -> f64 {
        self.share * budget as f64
    }
}
