//! Rules for the spacing of a grid.
//!
//! Every number here is a speed setting: a step measures the error of its spacing, and repeats with a finer
//! one if it must.

use std::f64::consts::PI;

/// The least error that is asked of a sum, well above its rounding.
const MIN_TARGET: f64 = 3e-14;
/// Above this, errors do not yet fall geometrically with the spacing.
const MAX_TARGET: f64 = 1e-4;

/// The error allowed in a prediction's sum over the nodes before. It adds up over 1/`mixing` rows.
#[inline]
pub(crate) fn prediction_target(tolerance: f64, mixing: f64) -> f64 {
    (tolerance * mixing / 6.0).clamp(MIN_TARGET, MAX_TARGET)
}

/// The error allowed in a row's own moments, which no later row inherits.
#[inline]
pub(crate) fn moment_target(tolerance: f64) -> f64 {
    (0.1 * tolerance).clamp(MIN_TARGET, MAX_TARGET)
}

/// The spacing, in sds, at which the even and the odd nodes' rules for a Gaussian differ by a little less
/// than `target`. By Poisson's summation formula the gap is 2·exp(−π²/2h²).
#[inline]
pub(crate) fn gaussian_fineness(target: f64) -> f64 {
    PI / (2.0 * (2.0 - target.ln())).sqrt()
}

/// The factor on a spacing whose error is `error`, if the error's logarithm goes as 1/spacing. It aims at a
/// tenth of `target`, and always shrinks.
pub(crate) fn shrinkage(error: f64, target: f64) -> f64 {
    (error.min(0.3).ln() / (0.1 * target).ln()).clamp(0.3, 0.92)
}

/// The factor on the next row's spacing, after errors of `slack` times their targets. It grows slowly, since
/// a row that has to be repeated costs far more than a few nodes save.
#[inline]
pub(crate) fn coarsening(slack: f64, is_rounding_bound: bool) -> f64 {
    if slack < 1e-4 {
        1.02
    } else if slack < 0.05 || is_rounding_bound {
        1.002
    } else {
        1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gaussian_fineness_meets_its_target_without_waste() {
        for target in [1e-4, 1e-8, 1e-12] {
            let spacing = gaussian_fineness(target);
            let term = |node: i32| {
                (-1_f64).powi(node) * numerics::normal::pdf(spacing * f64::from(node)) * spacing
            };
            let gap: f64 = (-99..=99).map(term).sum();
            assert!((0.1 * target..target).contains(&gap), "{gap} for {target}");
        }
    }

    #[test]
    fn a_shrunk_spacing_meets_the_target_if_errors_fall_geometrically() {
        for error in [2e-10, 1e-8, 1e-4] {
            assert!(f64::powf(error, shrinkage(error, 1e-10).recip()) < 1.01e-11);
        }
        assert_eq!(
            [1e-5, 0.01, 0.5].map(|slack| coarsening(slack, false) > 1.0),
            [true, true, false]
        );
    }
}
