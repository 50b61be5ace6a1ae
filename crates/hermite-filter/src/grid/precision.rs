//! From a tolerance and a refinement to the spacings, depths and budgets of one filter of the pair.
//!
//! These rules only aim at the tolerance. The error that is reported is measured, by the gap of the pair.

use std::f64::consts::PI;

use crate::control::Refinement;

/// The most nodes of one belief.
pub(crate) const NODE_BUDGET: usize = 1 << 20;
/// The most cells of one cell density.
pub(crate) const CELL_BUDGET: usize = 1 << 23;

/// Mathematics: past this, products of densities leave the range of `f64`.
pub(crate) const MAX_EXTRA_DEPTH: f64 = 260.0;
/// Speed: past this level a budget stands in the way.
pub(crate) const MAX_LEVEL: u32 = 16;
/// Margin: below this accuracy the pair's gap would mean little.
const LOOSEST: f64 = 8.0;
/// Speed: the coarse filter aims this many nats beyond the tolerance, so that few rows need a replay.
const SPARE_ACCURACY: f64 = 2.5;
/// The range of its accuracy. The lower end is a margin, below which the gap would mean little, and rounding sets the upper.
const ACCURACIES: (f64, f64) = (9.0, 31.0);
/// Speed: detail is resolved this many nats below the accuracy, and tails are kept twice as far.
const SPARE_DEPTH: f64 = 4.0;
/// Speed: each level divides the spacings by this.
const LEVEL_FINENESS: f64 = 1.1;
/// Margins: what the fine filter has beyond the coarse one. Its error is then about a twentieth of the
/// coarse one's, so that the gap between them is the coarse one's error, and bounds its own.
const FINE_ACCURACY: f64 = 3.0;
const FINE_DEPTH: f64 = 4.0;
const FINE_FINENESS: f64 = 1.08;
/// Speed: a budget takes this much accuracy and depth at a time, and leaves this share of the extra depth.
const LOOSENING: (f64, f64, f64) = (1.5, 2.0, 0.7);

/// The numerical settings of one filter at one row. Accuracy and depth are natural logarithms.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Precision {
    /// The filter's tolerance.
    pub tolerance: f64,
    /// Quadrature and interpolation aim at a relative error of exp(−accuracy).
    pub accuracy: f64,
    /// Densities below exp(−depth) of their peak are dropped.
    pub depth: f64,
    /// The drop below the peak at which detail stops mattering.
    pub resolved_depth: f64,
    /// As in [`Refinement`].
    pub extra_depth: f64,
    /// Divides every spacing that was chosen as if the density were locally Gaussian.
    pub fineness: f64,
    /// This filter's share of each budget.
    pub share: f64,
    /// Whether a budget made these settings looser than were wanted.
    pub is_loosened: bool,
}

impl Precision {
    /// The settings of the coarse filter and of the fine one.
    pub(crate) fn pair(tolerance: f64, refinement: Refinement) -> [Self; 2] {
        let level = f64::from(refinement.level);
        let accuracy = (SPARE_ACCURACY - tolerance.ln() + level).clamp(ACCURACIES.0, ACCURACIES.1);
        let coarse = Self {
            tolerance,
            accuracy,
            depth: accuracy + 2.0 * SPARE_DEPTH + refinement.extra_depth,
            resolved_depth: accuracy + SPARE_DEPTH + refinement.extra_depth,
            extra_depth: refinement.extra_depth,
            fineness: LEVEL_FINENESS.powf(level),
            share: 0.5,
            is_loosened: false,
        };
        let fine = Self {
            accuracy: accuracy + FINE_ACCURACY,
            depth: coarse.depth + FINE_DEPTH,
            resolved_depth: coarse.resolved_depth + FINE_DEPTH,
            fineness: coarse.fineness * FINE_FINENESS,
            share: 1.0,
            ..coarse
        };
        [coarse, fine]
    }

    /// The next settings to try when a budget forbids these, unless they are the loosest.
    pub(crate) fn loosened(&self) -> Option<Self> {
        let (accuracy, depth, kept) = LOOSENING;
        let depth = depth + (1.0 - kept) * self.extra_depth;
        (self.accuracy > LOOSEST).then(|| Self {
            accuracy: self.accuracy - accuracy,
            depth: self.depth - depth,
            resolved_depth: self.resolved_depth - depth,
            extra_depth: kept * self.extra_depth,
            fineness: self.fineness.powf(kept),
            is_loosened: true,
            ..*self
        })
    }

    /// Whether these are the settings of the fine filter.
    pub(crate) fn is_fine(&self) -> bool {
        self.share == 1.0
    }

    /// These settings, loosened until the coarse filter's accuracy is at most `accuracy`.
    pub(crate) fn at_most(&self, accuracy: f64) -> Self {
        let most = accuracy + if self.is_fine() { FINE_ACCURACY } else { 0.0 };
        let looser = std::iter::successors(Some(*self), Self::loosened)
            .find(|precision| precision.accuracy <= most);
        looser.unwrap_or(*self)
    }

    /// The settings for a smoothed belief. No later row lifts its tails, and the ragged edges that
    /// messages have there must not pass for detail.
    pub(crate) fn smoothed(&self) -> Self {
        let resolved_depth = self.resolved_depth.min(self.accuracy);
        Self {
            resolved_depth,
            ..*self
        }
    }

    /// The accuracy that is needed where the density is `drop` below its peak, in logarithms.
    pub(crate) fn accuracy_at(&self, drop: f64) -> f64 {
        (self.resolved_depth - drop).clamp(0.0, self.accuracy)
    }

    /// How many sds a Gaussian reaches before the depth, when it starts `drop` below the peak.
    pub(crate) fn reach(&self, drop: f64) -> f64 {
        (2.0 * (self.depth - drop).max(0.0)).sqrt()
    }

    /// The spacing at which the trapezoid rule integrates a Gaussian of unit sd: its error is exp(−2π²/h²).
    pub(crate) fn quadrature_spacing(&self) -> f64 {
        PI * (2.0 / self.accuracy).sqrt()
    }

    /// The spacing at which the sinc kernel interpolates a Gaussian of unit sd. Far tails are steep,
    /// and need a closer one. The factors are speed settings, fitted to Gaussians.
    pub(crate) fn interpolation_spacing(&self) -> f64 {
        let steepness = 3.0 * (self.extra_depth - 4.0).max(0.0);
        1.1 * (2.0 / (self.accuracy + steepness)).sqrt() / self.fineness
    }

    /// This filter's part of a budget.
    pub(crate) fn allowed(&self, budget: usize) -> f64 {
        self.share * budget as f64
    }
}
