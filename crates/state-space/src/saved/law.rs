//! The forms in which a law of the state is written down.

use super::SavedBelief;
use crate::{Error, ErrorKind, Result};

/// An increasing map from a coordinate to a state.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Warp {
    /// The coordinate is the state.
    Identity,
    /// The state is the exponential of the coordinate.
    Exp,
    /// The state is `low + (high − low)·Φ(coordinate)`.
    Probit {
        /// The state's lower bound.
        low: f64,
        /// The state's upper bound.
        high: f64,
    },
}

/// A law of all n states of a model. Matrices are listed row by row.
///
/// Weights and densities are logarithms, so that far tails keep their digits. They need not be
/// normalised, and each part of a [`Mixture`](Self::Mixture) is a law on its own.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum StateLaw {
    /// `mean + root·z + diffuse·u`, for standard normal z and flat u.
    Gaussian {
        /// The n means.
        mean: Vec<f64>,
        /// A factor of the covariance, with n rows.
        root: Vec<f64>,
        /// The directions of which nothing is known yet, as the columns of a matrix of n rows.
        diffuse: Vec<f64>,
    },
    /// Weighted points: particles, the values of discrete states, or the nodes of a quadrature.
    Points {
        /// The points, by coordinate.
        states: Vec<f64>,
        /// Each point's weight.
        log_weights: Vec<f64>,
    },
    /// A density of one state, while the others are known.
    Curve {
        /// The state that is uncertain.
        state: usize,
        /// All n states, of which the uncertain one is ignored.
        others: Vec<f64>,
        /// The map from the coordinate to that state.
        warp: Warp,
        /// Coordinates, and the coordinate's log-density there, for each stretch where that is smooth.
        pieces: Vec<(Vec<f64>, Vec<f64>)>,
    },
    /// A smooth density at the coordinates `origin + axes·index`, for every whole index below `counts`.
    Lattice {
        /// The n coordinates of the first node.
        origin: Vec<f64>,
        /// The steps between nodes, as the columns of a matrix of n rows.
        axes: Vec<f64>,
        /// The number of nodes along each axis.
        counts: Vec<usize>,
        /// The map from each coordinate to its state.
        warps: Vec<Warp>,
        /// The coordinates' log-density at each node. The last index runs fastest.
        log_density: Vec<f64>,
    },
    /// Laws, each with the logarithm of its probability.
    Mixture(Vec<(f64, StateLaw)>),
    /// Independent groups of states, each with the belief of the model that holds it alone.
    Independent(Vec<(Vec<usize>, SavedBelief)>),
}

impl StateLaw {
    /// Fails unless this is a law of so many states, with sizes that agree and no undefined number.
    pub fn check(&self, states: usize) -> Result<()> {
        if states > 0 && self.is_sound(states) {
            return Ok(());
        }
        let problem = "is not a law of this model's states";
        Err(ErrorKind::BadSavedBelief { problem }.into())
    }

    /// The error of a filter that cannot go on from a law of this form.
    pub fn unsupported(&self) -> Error {
        let problem = "is in a form that this method cannot go on from";
        ErrorKind::BadSavedBelief { problem }.into()
    }

    fn is_sound(&self, n: usize) -> bool {
        let is_vector = |values: &[f64]| values.len() == n && are_finite(values);
        let is_matrix = |values: &[f64]| values.len().is_multiple_of(n) && are_finite(values);
        match self {
            Self::Gaussian {
                mean,
                root,
                diffuse,
            } => is_vector(mean) && is_matrix(root) && is_matrix(diffuse),
            Self::Points {
                states,
                log_weights,
            } => {
                states.len() == n * log_weights.len()
                    && are_finite(states)
                    && have_mass(log_weights)
            }
            Self::Curve {
                state,
                others,
                warp,
                pieces,
            } => {
                let is_piece = |(nodes, values): &(Vec<f64>, Vec<f64>)| {
                    !nodes.is_empty() && nodes.len() == values.len() && are_finite(nodes)
                };
                *state < n
                    && is_vector(others)
                    && warp.is_sound()
                    && pieces.iter().all(is_piece)
                    && have_mass(pieces.iter().flat_map(|(_, values)| values))
            }
            Self::Lattice {
                origin,
                axes,
                counts,
                warps,
                log_density,
            } => {
                let nodes = (counts.iter()).try_fold(1, |all: usize, &it| all.checked_mul(it));
                is_vector(origin)
                    && axes.len() == n * counts.len()
                    && are_finite(axes)
                    && warps.len() == n
                    && warps.iter().all(Warp::is_sound)
                    && nodes == Some(log_density.len())
                    && have_mass(log_density)
            }
            Self::Mixture(parts) => {
                have_mass(parts.iter().map(|(weight, _)| weight))
                    && parts.iter().all(|(_, law)| law.is_sound(n))
            }
            Self::Independent(groups) => {
                let mut all: Vec<usize> = groups.iter().flat_map(|it| &it.0).copied().collect();
                all.sort_unstable();
                let is_group = |(states, belief): &(Vec<usize>, SavedBelief)| {
                    (belief.law()).is_none_or(|law| law.check(states.len()).is_ok())
                };
                all.into_iter().eq(0..n) && groups.iter().all(is_group)
            }
        }
    }
}

impl Warp {
    fn is_sound(&self) -> bool {
        match *self {
            Self::Identity | Self::Exp => true,
            Self::Probit { low, high } => low < high && (high - low).is_finite(),
        }
    }
}

fn are_finite(values: &[f64]) -> bool {
    values.iter().all(|value| value.is_finite())
}

/// Whether these logarithms are of finite weights, not all of them zero.
fn have_mass<'a>(logarithms: impl IntoIterator<Item = &'a f64>) -> bool {
    let largest = logarithms
        .into_iter()
        .try_fold(f64::NEG_INFINITY, |largest, &value| {
            (!value.is_nan()).then(|| largest.max(value))
        });
    largest.is_some_and(f64::is_finite)
}
