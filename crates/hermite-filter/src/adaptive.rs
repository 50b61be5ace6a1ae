//! The adaptive filter and its smoother, for any number of states that they take.

use std::sync::Arc;

use state_space::{Belief, ErrorKind, Estimate, Filter, Model, Result, Row, Smoother};

use crate::grid::{self, GridFilter, GridSmoother};
use crate::one_state::OneStateFilter;

/// The tolerance of a new filter, in posterior sds.
pub const DEFAULT_TOLERANCE: f64 = 1e-8;
/// Rounding over a few hundred nodes leaves nothing to gain below the first, and above the second an
/// error estimate means little.
const TOLERANCES: std::ops::RangeInclusive<f64> = 1e-14..=0.1;

fn check(tolerance: f64) -> Result<()> {
    if !TOLERANCES.contains(&tolerance) {
        let (option, expected) = ("the tolerance", "between 1e-14 and 0.1");
        return Err(ErrorKind::BadOption {
            option,
            expected,
            value: tolerance,
        }
        .into());
    }
    Ok(())
}

macro_rules! adaptive {
    ($(#[$doc:meta])* $name:ident, $inner:ident, $make:expr) => {
        $(#[$doc])*
        pub struct $name<'m> {
            model: Arc<dyn Model + 'm>,
            tolerance: f64,
            inner: Box<dyn $inner + Send + 'm>,
        }

        impl<'m> $name<'m> {
            /// Starts before the first row, with the [default tolerance](DEFAULT_TOLERANCE).
            pub fn new(model: impl Model + 'm) -> Result<Self> {
                Self::make(Arc::new(model), DEFAULT_TOLERANCE)
            }

            /// Sets the error allowed in each mean, in posterior sds, and starts again.
            pub fn with_tolerance(self, tolerance: f64) -> Result<Self> {
                Self::make(self.model, tolerance)
            }

            /// The error allowed in each mean, in posterior sds.
            pub fn tolerance(&self) -> f64 {
                self.tolerance
            }

            fn make(model: Arc<dyn Model + 'm>, tolerance: f64) -> Result<Self> {
                check(tolerance)?;
                Ok(Self { inner: $make(Arc::clone(&model), tolerance)?, model, tolerance })
            }
        }

        impl Filter for $name<'_> {
            fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
                self.inner.step(row)
            }

            fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
                self.inner.predict(row)
            }

            fn belief(&self) -> Option<Box<dyn Belief + '_>> {
                self.inner.belief()
            }

            fn reset(&mut self) {
                self.inner.reset();
            }
        }
    };
}

adaptive! {
    /// The exact filter to a stated tolerance, with nothing else to tune.
    ///
    /// Each estimate's mean is within its [`error`](Estimate::error) of the exact filter's, or the
    /// estimate has a [`warning`](Estimate::warning). Memory does not grow with the number of rows.
    HermiteFilter, Filter, filter
}

adaptive! {
    /// A [`HermiteFilter`] that keeps every row, and gives the exact smoother to the same tolerance.
    HermiteSmoother, Smoother, smoother
}

impl HermiteFilter<'_> {
    /// Why a row may take some tenths of a second or more, if the form of the model foretells that.
    pub fn slowness(&self) -> Option<&'static str> {
        grid::slowness(Arc::clone(&self.model), self.tolerance)
    }
}

fn filter<'m>(model: Arc<dyn Model + 'm>, tolerance: f64) -> Result<Box<dyn Filter + Send + 'm>> {
    Ok(match model.layout().states().len() {
        1 => Box::new(OneStateFilter::new(model, tolerance, false)?),
        _ => Box::new(GridFilter::new(model, tolerance)?),
    })
}

fn smoother<'m>(
    model: Arc<dyn Model + 'm>,
    tolerance: f64,
) -> Result<Box<dyn Smoother + Send + 'm>> {
    Ok(match model.layout().states().len() {
        1 => Box::new(OneStateFilter::new(model, tolerance, true)?),
        _ => Box::new(GridSmoother::new(model, tolerance)?),
    })
}

impl Smoother for HermiteSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.inner.smooth(visit)
    }
}
