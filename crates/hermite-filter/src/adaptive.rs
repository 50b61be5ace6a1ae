//! The adaptive filter and its smoother, for any number of states that they take.

use std::sync::Arc;

use state_space::{
    Belief, ErrorKind, Estimate, Filter, Generator, Model, Paths, Result, Row, SavedBelief, Series,
    Smoother,
};

use crate::engine::{self, ExactFilter};
use crate::paths;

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
    ($(#[$doc:meta])* $name:ident, $keeps_all:expr) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $name<'m> {
            model: Arc<dyn Model + 'm>,
            tolerance: f64,
            inner: ExactFilter<'m>,
            last_time: Option<f64>,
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

            /// The work done since the filter was made, in roughly nanoseconds. It is counted and not timed,
            /// so it is the same on every machine.
            pub fn work(&self) -> u64 {
                self.inner.work()
            }

            /// Makes a step fail with [`ErrorKind::TooLarge`] as soon as [`work`](Self::work) passes `limit`.
            pub fn limit_work(&mut self, limit: u64) {
                self.inner.limit_work(limit);
            }

            fn make(model: Arc<dyn Model + 'm>, tolerance: f64) -> Result<Self> {
                check(tolerance)?;
                let inner = ExactFilter::new(Arc::clone(&model), tolerance, $keeps_all)?;
                Ok(Self { inner, model, tolerance, last_time: None })
            }
        }

        impl Filter for $name<'_> {
            fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
                row.check_follows(self.last_time)?;
                let estimate = self.inner.get_mut().step(row)?;
                self.last_time = Some(row.time());
                Ok(estimate)
            }

            fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
                self.inner.get_mut().predict(row)
            }

            fn belief(&self) -> Option<Box<dyn Belief + '_>> {
                self.inner.get().belief()
            }

            fn reset(&mut self) {
                self.last_time = None;
                self.inner.get_mut().reset();
            }

            fn save(&self) -> Result<SavedBelief> {
                self.inner.get().save()
            }

            fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
                self.inner.get_mut().resume(saved)?;
                self.last_time = saved.rows().rows().next_back().map(|row| row.time());
                Ok(())
            }
        }

        impl std::fmt::Debug for $name<'_> {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter
                    .debug_struct(stringify!($name))
                    .field("states", &self.model.layout().states())
                    .field("tolerance", &self.tolerance)
                    .finish_non_exhaustive()
            }
        }
    };
}

adaptive! {
    /// The exact filter to a stated tolerance, with nothing else to tune.
    ///
    /// Each estimate's mean is within its [`error`](Estimate::error) of the exact filter's, or the
    /// estimate has a [`warning`](Estimate::warning). Memory does not grow with the number of rows,
    /// except that a model without noise in its transition keeps the rows themselves.
    HermiteFilter, false
}

adaptive! {
    /// A [`HermiteFilter`] that keeps every row, and gives the exact smoother to the same tolerance.
    HermiteSmoother, true
}

impl HermiteFilter<'_> {
    /// Why a row may take some tenths of a second or more, if the form of the model foretells that.
    pub fn slowness(&self) -> Option<&'static str> {
        engine::slowness(Arc::clone(&self.model), self.tolerance)
    }
}

impl Smoother for HermiteSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.inner.get_mut().smooth(visit)
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let mut rows = Series::new();
        if let ExactFilter::OneState(filter) = &self.inner {
            let history = &filter.engine.history;
            (history.positions()).for_each(|position| rows.push(&history.row(position)));
        }
        // The sampler for one state filters the rows again, so it needs them from the first.
        let is_whole = rows.rows().next().is_some_and(|first| first.index() == 0);
        if !is_whole || self.model.layout().states().len() > 1 {
            return self.inner.get_mut().draw_paths(count, rng);
        }
        let mut filter = HermiteFilter::make(Arc::clone(&self.model), self.tolerance)?;
        let passes = (&mut filter as _, self.inner.get_mut() as _);
        paths::draw(&*self.model, &rows, passes, count, rng)
    }
}
