//! Fixed and adaptive quadrature on the line.

mod adaptive;
mod legendre;
mod panel;

pub use adaptive::{Integral, Integrator};
pub use legendre::GaussLegendre;

/// Why a rule or an integral could not be had.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum QuadratureError {
    /// A rule of no points, or of too many.
    #[error(
        "a Gauss–Legendre rule has 1 to {most} points, not {0}",
        most = GaussLegendre::MAX_POINTS
    )]
    Points(usize),
    /// The ends and break points are fewer than two, out of order or NaN.
    #[error("a range needs two or more points in ascending order")]
    Range,
    /// An option is out of its range.
    #[error("the quadrature's {name} cannot be {value}")]
    Setting {
        /// The option.
        name: &'static str,
        /// What it was set to.
        value: f64,
    },
    /// The integrand gave NaN or an infinity.
    #[error("component {component} of the integrand is not finite at {at}")]
    NotFinite {
        /// Which of the integrand's values.
        component: usize,
        /// Where.
        at: f64,
    },
    /// The budget or the resolution of `f64` ran out; the integral may not exist.
    /// [`Integrator::last`] holds the best estimate.
    #[error("the integral did not converge in {evaluations} evaluations")]
    NotConverged {
        /// How many points were tried.
        evaluations: usize,
    },
}
