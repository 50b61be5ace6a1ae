//! The form in which a filter is serialised.

use nalgebra::{SMatrix, SVector};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::filter::COVARIANCE;
use super::{FixedFilter, check_finite, to_matrix, transpose, triangle};
use crate::Real;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<T: Real, const N: usize, R> {
    version: u32,
    mean: SVector<T, N>,
    /// The covariance, or a factor of it.
    matrix: SMatrix<T, N, N>,
    is_factor: bool,
    angles: SVector<bool, N>,
    rule: R,
}

impl<T: Real + Serialize, const N: usize, R: Serialize, const SQUARE_ROOT: bool> Serialize
    for FixedFilter<T, N, R, SQUARE_ROOT>
{
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = Stored {
            version: VERSION,
            mean: self.mean,
            matrix: to_matrix(&self.matrix),
            is_factor: SQUARE_ROOT,
            angles: self.angles.into(),
            rule: &self.rule,
        };
        stored.serialize(serializer)
    }
}

/// The belief is checked as a start is. Either form opens what the other stored.
impl<'de, T: Real + Deserialize<'de>, const N: usize, R: Deserialize<'de>, const SQUARE_ROOT: bool>
    Deserialize<'de> for FixedFilter<T, N, R, SQUARE_ROOT>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stored = Stored::<T, N, R>::deserialize(deserializer)?;
        if stored.version != VERSION {
            return Err(D::Error::custom(
                "the filter was stored in a format that this release does not know",
            ));
        }
        let mut matrix = transpose(&stored.matrix.data.0);
        let mut filter = Self {
            mean: stored.mean,
            matrix,
            angles: stored.angles.into(),
            rule: stored.rule,
        };
        check_finite(COVARIANCE, matrix.as_flattened()).map_err(D::Error::custom)?;
        let outcome = match (stored.is_factor, SQUARE_ROOT) {
            (true, true) => filter.accept(
                stored.mean.into(),
                triangle::of_array(matrix.as_flattened_mut()),
            ),
            (true, false) => {
                filter.accept(stored.mean.into(), triangle::squared(matrix.as_flattened()))
            }
            (false, _) => filter.set(stored.mean, to_matrix(&transpose(&matrix))),
        };
        outcome.map(|()| filter).map_err(D::Error::custom)
    }
}
