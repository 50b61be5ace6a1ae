//! How much mass can have grown where densities were cut, and how deep to cut them.

/// The surprise of one observation that the model expects: half the mean of a χ² variable.
const EXPECTED_SURPRISE: f64 = 0.5;
/// Margins. A row's allowance is the larger of this much for each observation, which a χ² surprise passes
/// on one row in twelve,
const ALLOWANCE_PER_OBSERVATION: f64 = 1.5;
/// and this multiple of the usual surprise, plus that of one observation. Smaller values are safer, but
/// below the usual surprise the bound would grow for ever on a series that fits the model.
const ALLOWANCE_FACTOR: f64 = 1.3;
/// Margins: the rows over which the usual surprise is averaged. A heavy-tailed sensor is surprised on every
/// row of a lasting shift, and that must not come to count as usual.
const AVERAGING_ROWS: f64 = 32.0;
const HEAVY_TAILED_AVERAGING_ROWS: f64 = 1024.0;
/// Margin: one outlier counts in that average as at most this much more than twice the average.
const OUTLIER_SURPRISE: f64 = 20.0;
/// Speed: extra depth is kept until the bound is this far below the tolerance, to spare the next replay.
const HYSTERESIS: f64 = 6.0;

/// What one row adds to a [`TailBound`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowEvidence {
    /// How many nats below its peak the row's density was cut: infinite if it was not.
    pub cut_depth: f64,
    /// sₖ of [`TailBound`]: the highest log-likelihood that a state beyond the cuts can have, less the log
    /// of the likelihood's mean under the prediction. It is 0 for a row without observations.
    pub surprise: f64,
    /// How many observations the row has.
    pub observations: usize,
    /// Whether one of the sensors has tails that fall as a power.
    pub has_heavy_tails: bool,
}

/// The mass that the exact filter can have on paths which left the computed region.
///
/// Let mₖ be that mass after row k, over the mass of the paths that stayed. A prediction moves both
/// and changes neither. A cut dₖ nats below the peak adds about exp(−dₖ). The update multiplies the
/// paths that stayed by the likelihood's mean Zₖ, and the others by at most its supremum Lₖ. With the
/// surprise sₖ = ln(Lₖ / Zₖ), and a sum taken as its larger term,
///
/// ```text
/// ln mₖ ≤ max(ln mₖ₋₁, −dₖ₋₁, −dₖ) + sₖ.
/// ```
///
/// That holds for any model, but grows on every row, since it lets the lost paths predict every
/// observation perfectly. They obey the same noisy laws as the others, so they too lose what a usual
/// row loses. The recursion therefore subtracts an allowance a little above the usual surprise. This
/// is its one assumption. It fails for a separate mode that gains less than the allowance on each of
/// many rows, so such modes are not cut at all: see [`depth_of_modes`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TailBound {
    /// ln mₖ.
    log_mass: f64,
    /// dₖ.
    cut_depth: f64,
    usual_surprise: f64,
}

impl Default for TailBound {
    /// The bound before the first row.
    fn default() -> Self {
        Self {
            log_mass: f64::NEG_INFINITY,
            cut_depth: f64::INFINITY,
            usual_surprise: EXPECTED_SURPRISE,
        }
    }
}

impl TailBound {
    /// The bound after one more row.
    #[inline]
    pub(crate) fn after(self, row: RowEvidence) -> Self {
        let usual = self.usual_surprise;
        let allowance = (ALLOWANCE_PER_OBSERVATION * row.observations as f64)
            .max(ALLOWANCE_FACTOR * usual + EXPECTED_SURPRISE);
        let rate = if row.has_heavy_tails {
            HEAVY_TAILED_AVERAGING_ROWS.recip()
        } else {
            AVERAGING_ROWS.recip()
        };
        let counted = row.surprise.clamp(0.0, OUTLIER_SURPRISE + 2.0 * usual);
        let before = self.log_mass.max(-self.cut_depth.min(row.cut_depth));
        Self {
            log_mass: before + row.surprise - allowance,
            cut_depth: row.cut_depth,
            usual_surprise: usual + rate * (counted - usual),
        }
    }

    /// The logarithm of the bound.
    #[inline]
    pub(crate) fn log_mass(self) -> f64 {
        self.log_mass
    }

    /// How many nats deeper the cuts should have been for the bound to meet a tolerance, or 0.
    #[inline]
    pub(crate) fn missing_depth(self, log_tolerance: f64) -> f64 {
        (self.log_mass() - log_tolerance).max(0.0)
    }

    /// The depth of cut that would hold the bound safely below a tolerance.
    #[inline]
    pub(crate) fn needed_depth(self, log_tolerance: f64) -> f64 {
        self.log_mass + self.cut_depth - log_tolerance - HYSTERESIS
    }
}

/// The next row's extra depth. Depth costs nodes, so the share `decay` of it is given up at each row, but
/// not what is still `needed`. It never grows here, and it reaches 0 in finitely many rows.
#[inline]
pub(crate) fn relaxed_depth(extra_depth: f64, decay: f64, needed: f64) -> f64 {
    let decayed = (extra_depth * (1.0 - decay) - decay).max(0.0);
    decayed.max(needed.min(extra_depth))
}

/// The depth of cut that keeps every separate mode of a log-density, or 0 if it has only one.
///
/// `profile` holds its values along a line, and `peak` is the highest of them. A mode that would need more
/// than the depth `deepest` is left to the [`TailBound`].
pub(crate) fn depth_of_modes(profile: &[f64], peak: f64, deepest: f64) -> f64 {
    /// A mode is separate if it stands this many nats above the valleys on both sides. Sketched
    /// densities have ripples of a nat or two.
    const PROMINENCE: f64 = 5.0;
    let top = profile.iter().position(|&value| value == peak).unwrap_or(0);
    let mut depth = 0.0_f64;
    let mut descend = |values: &mut dyn Iterator<Item = &f64>| {
        let (mut valley, mut mode) = (peak, f64::NEG_INFINITY);
        for &value in values.chain([&f64::NEG_INFINITY]) {
            if value > valley + PROMINENCE {
                mode = mode.max(value);
            }
            if value < mode - PROMINENCE {
                let needed = peak - mode + TailBound::MODE_DEPTH;
                depth = depth.max(if needed < deepest { needed } else { 0.0 });
                (valley, mode) = (value, f64::NEG_INFINITY);
            }
            valley = if value < valley { value } else { valley };
        }
    };
    descend(&mut profile[top..].iter());
    descend(&mut profile[..top].iter().rev());
    depth
}

impl TailBound {
    /// Speed: a separate mode is kept to this many nats below its own peak. If it comes to matter, the
    /// error of its cut shows, and a replay deepens it.
    pub(crate) const MODE_DEPTH: f64 = 15.0;
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(surprise: f64) -> RowEvidence {
        RowEvidence {
            cut_depth: 30.0,
            surprise,
            observations: 1,
            has_heavy_tails: false,
        }
    }

    fn after(surprises: impl Iterator<Item = f64>) -> TailBound {
        surprises
            .map(row)
            .fold(TailBound::default(), TailBound::after)
    }

    #[test]
    fn usual_rows_leave_the_bound_at_the_cut() {
        let bound = after([0.1, 2.0, 0.0, 0.4].into_iter().cycle().take(10_000));
        assert!((-32.0..-29.0).contains(&bound.log_mass()));
        assert_eq!(bound.missing_depth(-18.0), 0.0);
    }

    /// The state is 0 or 4 for ever, with the second cut off, and a sensor with unit noise reads 4.
    #[test]
    fn the_bound_calls_for_depth_before_a_cut_mode_matters() {
        let (gain, log_tolerance) = (8.0, -18.0);
        let rows = (1..).find(|&rows| -30.0 + gain * rows as f64 > log_tolerance);
        let bound = after(std::iter::repeat_n(gain, rows.unwrap()));
        assert!(bound.missing_depth(log_tolerance) > 0.0);
        assert!(bound.needed_depth(log_tolerance) > 0.0);
    }

    #[test]
    fn extra_depth_decays_to_what_is_needed() {
        let relaxed = |needed| (0..60).fold(100.0, |depth, _| relaxed_depth(depth, 0.125, needed));
        assert_eq!([-5.0, 40.0, 300.0].map(relaxed), [0.0, 40.0, 100.0]);
    }

    #[test]
    fn separate_modes_are_kept_and_ripples_are_not() {
        let profile = [-90.0, -60.0, -80.0, 0.0, -100.0, -98.0, -120.0];
        assert_eq!(depth_of_modes(&profile, 0.0, 250.0), 75.0);
        assert_eq!(depth_of_modes(&profile, 0.0, 70.0), 0.0);
        assert_eq!(depth_of_modes(&profile[2..], 0.0, 250.0), 0.0);
    }
}
