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
            Self::ImpossibleObservation => {
                formatter.write_str("the observation has probability zero under the model")
            }
        }
    }
}

impl core::error::Error for Error {}
