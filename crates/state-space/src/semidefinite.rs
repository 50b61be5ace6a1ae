//! The square root of a covariance that may be singular.

/// Factors a covariance as L Lᵀ and returns its rank, or `None` unless it is finite, symmetric and
/// positive semidefinite up to rounding. This is [`kalman_core::factor_semidefinite`] in `f64`.
pub fn factor_semidefinite(
    matrix: &[f64],
    factor: &mut [f64],
    pivots: &mut [usize],
) -> Option<usize> {
    kalman_core::factor_semidefinite(matrix, factor, pivots)
}

impl From<kalman_core::Error> for crate::ErrorKind {
    #[cold]
    fn from(error: kalman_core::Error) -> Self {
        match error {
            kalman_core::Error::NotFinite { quantity } => Self::NotFinite { quantity },
            kalman_core::Error::NotSemidefinite { quantity } => Self::NotSemidefinite { quantity },
            kalman_core::Error::ImpossibleObservation => Self::ImpossibleObservation,
            _ => Self::Unsupported {
                requirement: "a sound Gaussian belief",
            },
        }
    }
}
