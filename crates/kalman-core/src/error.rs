//! Why a step was refused.

use core::fmt;

/// Why a step was refused. The belief is then as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// A quantity overflowed or is not a number.
    NotFinite {
        /// Its name.
        quantity: &'static str,
    },
    /// A covariance has a negative direction, or is not symmetric.
    NotSemidefinite {
        /// Its name.
        quantity: &'static str,
    },
    /// A reading without noise contradicts what was already known exactly.
    ImpossibleObservation,
    /// A measurement has no variance in some direction, so it has no density.
    SingularInnovation,
    /// Rounding would leave too little of a variance in covariance form.
    LostPrecision,
    /// A setting is outside its range.
    BadOption {
        /// Its name.
        option: &'static str,
        /// What it must be.
        expected: &'static str,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFinite { quantity } => write!(formatter, "{quantity} is not finite"),
            Self::NotSemidefinite { quantity } => {
                write!(
                    formatter,
                    "{quantity} is not symmetric and positive semidefinite"
                )
            }
            Self::SingularInnovation => {
                formatter.write_str("the innovation's covariance is singular")
            }
            Self::LostPrecision => {
                formatter.write_str("rounding would swamp a variance: use the square-root form")
            }
            Self::BadOption { option, expected } => {
                write!(formatter, "{option} must be {expected}")
            }
            Self::ImpossibleObservation => {
                formatter.write_str("the observation has probability zero under the model")
            }
        }
    }
}

impl core::error::Error for Error {}
