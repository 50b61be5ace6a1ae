//! The moments on one lattice, and the error that the gap between two gives.

use state_space::{ErrorKind, Estimate, Result, States, Warning};

use crate::noiseless::lattice::StartLattice;

/// Margins: the fine lattice's error is at most so many gaps. The trapezoid rule converges exponentially on
/// a smooth integrand, but across a kink the two errors are alike in size, and can be close by chance.
const GAP_FACTOR: f64 = 2.0;
const KINKED_GAP_FACTOR: f64 = 8.0;
/// Margin: the rounding that a path gathers, relative to the size of a state.
const PATH_ROUNDING: f64 = 32.0 * f64::EPSILON;
/// Margins: an error of this share of a state's size is put down to rounding, and so is what that makes of
/// the weights, up to a limit in sds.
const ROUNDOFF: f64 = 2e-13;
const MAX_WEIGHT_ROUNDOFF: f64 = 1e-6;
/// Margin: the share of the tolerance that stands for the mass beyond the depth.
const CUT_SHARE: f64 = 0.01;

/// A belief's moments by the trapezoid rule.
#[derive(Clone, Debug, Default)]
pub(crate) struct LatticeMoments {
    /// The logarithm of the density of all the rows so far.
    pub log_mass: f64,
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
    /// The nodes that have weight, and their weights, which sum to one.
    nodes: Vec<usize>,
    weights: Vec<f64>,
}

impl LatticeMoments {
    /// The moments of `states` under the lattice's weights.
    pub(crate) fn new(lattice: &StartLattice, states: &[f64]) -> Self {
        let ((top, peak), logs) = (lattice.peak(), &lattice.ends.logs);
        let mut weights: Vec<f64> = logs.iter().map(|log| log - top).collect();
        numerics::simd::exp(&mut weights);
        let nodes: Vec<usize> = (0..logs.len())
            .filter(|&node| weights[node] > 0.0)
            .collect();
        let mass: f64 = nodes.iter().map(|&node| weights[node]).sum();
        let weights: Vec<f64> = nodes.iter().map(|&node| weights[node] / mass).collect();
        let (mut mean, mut sd) = (Vec::new(), Vec::new());
        for values in states.chunks_exact(logs.len().max(1)) {
            let offsets = || {
                nodes
                    .iter()
                    .map(|&node| values[node] - values[peak])
                    .zip(&weights)
            };
            let shift: f64 = offsets().map(|(offset, w)| offset * w).sum();
            // Scaling keeps the squares in range whatever the units.
            let unit =
                offsets().map(|(offset, w)| offset.abs() * w).sum::<f64>() + f64::MIN_POSITIVE;
            let square: f64 = offsets()
                .map(|(offset, w)| (offset - shift) / unit * w * ((offset - shift) / unit))
                .sum();
            mean.push(values[peak] + shift);
            sd.push(square.sqrt() * unit);
        }
        let log_mass = top + mass.ln() + lattice.steps.determinant().abs().ln();
        Self {
            log_mass,
            mean,
            sd,
            nodes,
            weights,
        }
    }

    fn covariance(&self, states: &[f64], out: &mut [f64]) {
        let count = self.mean.len();
        let states = States::new(states, states.len() / count);
        for (first, second) in
            (0..count).flat_map(|first| (0..=first).map(move |second| (first, second)))
        {
            let deviation =
                |state: usize, node: usize| states.coordinate(state)[node] - self.mean[state];
            let terms = self.nodes.iter().zip(&self.weights);
            out[first * count + second] = terms
                .map(|(&node, w)| deviation(first, node) * w * deviation(second, node))
                .sum();
            out[second * count + first] = out[first * count + second];
        }
    }
}

/// The fine lattice's moments, with their errors.
#[derive(Clone, Debug, Default)]
pub(crate) struct CheckedMoments {
    pub fine: LatticeMoments,
    errors: Vec<f64>,
    /// The error of `fine.log_mass`.
    mass_error: f64,
    /// The largest error over what it may be.
    pub excess: f64,
}

impl CheckedMoments {
    pub(crate) fn new(
        [coarse, fine]: [LatticeMoments; 2],
        tolerance: f64,
        has_kinks: bool,
    ) -> Self {
        let factor = if has_kinks {
            KINKED_GAP_FACTOR
        } else {
            GAP_FACTOR
        };
        let moments = || fine.mean.iter().zip(&fine.sd);
        let roundoff = moments()
            .filter(|(_, sd)| **sd > 0.0)
            .map(|(mean, sd)| PATH_ROUNDING * mean.abs() / sd)
            .fold(0.0, f64::max);
        let allowed = tolerance + roundoff.min(MAX_WEIGHT_ROUNDOFF);
        let mass_error = factor * (coarse.log_mass - fine.log_mass).abs();
        let (mut errors, mut excess) = (
            Vec::new(),
            mass_error / (allowed + ROUNDOFF * fine.log_mass.abs()),
        );
        for ((mean, sd), (coarse_mean, coarse_sd)) in
            moments().zip(coarse.mean.iter().zip(&coarse.sd))
        {
            let gap = (mean - coarse_mean).abs().max(0.5 * (sd - coarse_sd).abs());
            // The errors of two orders of an ODE's solution can cancel in the gap.
            let unseen = if *sd == 0.0 && gap > 0.0 {
                mean.abs()
            } else {
                *sd
            };
            let error = factor * gap + CUT_SHARE * tolerance * unseen + PATH_ROUNDING * mean.abs();
            // A state that is known exactly has no sd to measure by, so its own size stands in.
            let unit = if sd.max(*coarse_sd) > 0.0 {
                *sd
            } else {
                mean.abs()
                    + fine
                        .mean
                        .iter()
                        .fold(0.0, |most, mean| mean.abs().max(most))
                        * PATH_ROUNDING
                        / tolerance
            };
            excess =
                excess.max(error / (allowed * unit + ROUNDOFF * mean.abs() + f64::MIN_POSITIVE));
            errors.push(error);
        }
        let is_finite = (mass_error + errors.iter().sum::<f64>()).is_finite();
        Self {
            fine,
            errors,
            mass_error,
            excess: if is_finite { excess } else { f64::INFINITY },
        }
    }

    /// The estimate, from the states that gave the fine moments.
    pub(crate) fn estimate(&self, states: &[f64], log_likelihood: f64) -> Result<Estimate> {
        let mut estimate = Estimate::new(self.errors.len());
        let (mean, covariance) = estimate.moments_mut();
        mean.copy_from_slice(&self.fine.mean);
        self.fine.covariance(states, covariance);
        if !(mean.iter().chain(&*covariance).sum::<f64>()).is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the belief's mean or covariance",
            }
            .into());
        }
        for (state, &error) in self.errors.iter().enumerate() {
            estimate.set_error(state, error.is_finite().then_some(error));
        }
        estimate.set_log_likelihood(log_likelihood);
        estimate.set_log_likelihood_error(self.mass_error.is_finite().then_some(self.mass_error));
        if self.excess > 1.0 {
            let cause = "finer nodes over the start did not settle the belief within their budget";
            // Lattices that disagree by a good part of an sd have not resolved the belief at all.
            let is_bounded = self.mass_error < 0.3
                && self
                    .errors
                    .iter()
                    .zip(&self.fine.sd)
                    .all(|(error, &sd)| sd == 0.0 || *error < 0.3 * sd);
            if !is_bounded {
                (0..self.errors.len()).for_each(|state| estimate.set_error(state, None));
            }
            estimate.set_warning(Some(if is_bounded {
                Warning::ToleranceNotMet { cause }
            } else {
                Warning::NoBound { cause }
            }));
        }
        Ok(estimate)
    }
}
