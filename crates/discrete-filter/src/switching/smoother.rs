//! The backward pass through the merged paths.
//!
//! Each component carries the gradient r and the negative curvature N, in its mean, of the log-likelihood
//! of the later rows, as in Durbin and Koopman's smoother. Its smoothed moments are m + P r and P − P N P,
//! so no covariance is inverted. The pass is exact where nothing was merged. Components that were merged
//! share one quadratic.

use nalgebra::{DMatrix, DVector};
use state_space::{Result, Row, Stage};

use super::linear::{LinearLaw, Update};
use super::{Branches, by_key, reduce};
use crate::mixture::{Mixture, to_shares};
use crate::moves::Dynamics;

/// The most, in nats, by which the quadratic may change the weight of one merged component against another.
/// It holds only near their common mean.
const MAX_TILT: f64 = 4.0;

#[derive(Clone)]
struct Score {
    gradient: DVector<f64>,
    curvature: DMatrix<f64>,
}

impl Score {
    fn zero(linear: usize) -> Self {
        Self {
            gradient: DVector::zeros(linear),
            curvature: DMatrix::zeros(linear, linear),
        }
    }

    /// The score of x, where this is the score of `matrix`·x.
    fn through(&self, matrix: &DMatrix<f64>) -> Self {
        Self {
            gradient: matrix.tr_mul(&self.gradient),
            curvature: matrix.tr_mul(&self.curvature) * matrix,
        }
    }

    fn before(
        self,
        Update {
            slope,
            cross,
            innovation,
        }: &Update,
    ) -> Self {
        let [slope, cross] = [slope, cross].map(|vector| DVector::from_column_slice(vector));
        let weighted = &slope / innovation.variance;
        let earlier = self
            .through(&(DMatrix::identity(slope.len(), slope.len()) - cross * weighted.transpose()));
        Self {
            gradient: earlier.gradient + &weighted * innovation.value,
            curvature: earlier.curvature + weighted * slope.transpose(),
        }
    }

    /// The score of a mixture of likelihoods, from each one's score and weight.
    fn of_sum(parts: &[(f64, Self)], linear: usize) -> Self {
        let (mut sum, total) = (
            Self::zero(linear),
            parts.iter().map(|part| part.0).sum::<f64>(),
        );
        parts
            .iter()
            .for_each(|(weight, part)| sum.gradient.axpy(weight / total, &part.gradient, 1.0));
        for (weight, part) in parts {
            let gap = &part.gradient - &sum.gradient;
            sum.curvature += (&part.curvature - &gap * gap.transpose()) * (weight / total);
        }
        sum
    }
}

/// What the later rows say of each component of one row's filtered belief.
pub(crate) struct Backward {
    /// The smoothed probabilities.
    weights: Vec<f64>,
    scores: Vec<Score>,
}

/// For each component of a row, the components of the row before that lead to it, with their smoothed shares.
pub(super) type Ancestors = Vec<(Vec<usize>, Vec<f64>)>;

impl Backward {
    /// At the last row.
    pub(crate) fn new(filtered: &Mixture, linear: usize) -> Self {
        Self {
            weights: filtered.weights(),
            scores: vec![Score::zero(linear); filtered.len()],
        }
    }

    /// Goes from `row` to the row before, whose belief is `filtered`. It was filtered in so many `paths`.
    pub(crate) fn step(
        &mut self,
        dynamics: &mut Dynamics<'_>,
        row: &Row<'_>,
        filtered: &Mixture,
        paths: usize,
    ) -> Result<Ancestors> {
        let linear = dynamics.space.linear.len();
        let branches = Branches::new(dynamics, Stage::Transition, row, filtered, true)?;
        let (merged, mut starts) = reduce(branches.mixture.clone(), linear, paths);
        starts.push(branches.mixture.len());
        let (mut parts, mut ancestors) = (vec![Vec::new(); filtered.len()], Vec::new());
        for (component, ends) in starts.windows(2).enumerate() {
            let (members, score) = (ends[0]..ends[1], &self.scores[component]);
            let mean = |mixture: &Mixture, at: usize| {
                DVector::from_column_slice(mixture.gaussian(at, linear).0)
            };
            let shift = |member: usize| mean(&branches.mixture, member) - mean(&merged, component);
            let tilted = |member: usize| {
                let tilt =
                    (&score.gradient - 0.5 * &score.curvature * shift(member)).dot(&shift(member));
                branches.mixture.log_weights[member] + tilt.clamp(-MAX_TILT, MAX_TILT)
            };
            let mut shares: Vec<f64> = members.clone().map(tilted).collect();
            to_shares(&mut shares);
            for (member, weight) in members
                .clone()
                .zip(shares.iter().map(|share| share * self.weights[component]))
            {
                if weight > 0.0 {
                    let own = Score {
                        gradient: &score.gradient - &score.curvature * shift(member),
                        ..score.clone()
                    };
                    let predicted = branches.updates[member]
                        .iter()
                        .rev()
                        .fold(own, Score::before);
                    parts[branches.sources[member]].push((weight, predicted));
                }
            }
            ancestors.push((branches.sources[members].to_vec(), shares));
        }
        self.weights = parts
            .iter()
            .map(|parts| parts.iter().map(|part| part.0).sum())
            .collect();
        self.scores.clear();
        for (key, components) in by_key(&filtered.keys) {
            let law = LinearLaw::of_states(
                dynamics,
                Stage::Transition,
                row,
                key,
                filtered.gaussian(components.start, linear).0,
            )?;
            let matrix = DMatrix::from_row_slice(linear, linear, &law.slopes);
            self.scores.extend(
                parts[components]
                    .iter()
                    .map(|parts| Score::of_sum(parts, linear).through(&matrix)),
            );
        }
        Ok(ancestors)
    }

    /// The smoothed belief at the row that the pass has reached.
    pub(crate) fn smoothed(&self, filtered: &Mixture, linear: usize) -> Mixture {
        let mut smoothed = filtered.clone();
        smoothed.log_weights = self
            .weights
            .iter()
            .map(|weight| weight.abs().ln())
            .collect();
        for (component, score) in self.scores.iter().enumerate() {
            let (mean, covariance) = smoothed.gaussian_mut(component, linear);
            let before = DMatrix::from_row_slice(linear, linear, covariance);
            mean.iter_mut()
                .zip(&(&before * &score.gradient))
                .for_each(|(mean, shift)| *mean += shift);
            let loss = &before * &score.curvature * &before;
            covariance.copy_from_slice((before - 0.5 * (&loss + loss.transpose())).as_slice());
        }
        smoothed
    }
}
