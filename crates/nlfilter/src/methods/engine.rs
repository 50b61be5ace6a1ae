//! A method's filter or smoother, with its type forgotten.

use state_space::{
    Belief, ErrorKind, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Smoother,
};

trait Running: Send {
    fn filter(&mut self) -> &mut dyn Filter;

    fn view(&self) -> &dyn Filter;

    fn smoother(&mut self) -> Option<&mut dyn Smoother>;

    fn summary(&self) -> Vec<String>;
}

struct Held<F> {
    filter: F,
    as_smoother: fn(&mut F) -> Option<&mut dyn Smoother>,
    summary: fn(&F) -> Vec<String>,
}

impl<F: Filter + Send> Running for Held<F> {
    fn filter(&mut self) -> &mut dyn Filter {
        &mut self.filter
    }

    fn view(&self) -> &dyn Filter {
        &self.filter
    }

    fn smoother(&mut self) -> Option<&mut dyn Smoother> {
        (self.as_smoother)(&mut self.filter)
    }

    fn summary(&self) -> Vec<String> {
        (self.summary)(&self.filter)
    }
}

/// What a [`Method`](super::Method) makes for the commands to step.
pub(crate) struct Engine(Box<dyn Running>);

impl Engine {
    pub(crate) fn from_filter(filter: impl Filter + Send + 'static) -> Self {
        Self::with_summary(filter, |_| Vec::new())
    }

    /// A filter that has lines to add to the summary once it has run.
    pub(crate) fn with_summary<F: Filter + Send + 'static>(
        filter: F,
        summary: fn(&F) -> Vec<String>,
    ) -> Self {
        Self(Box::new(Held {
            filter,
            as_smoother: |_| None,
            summary,
        }))
    }

    pub(crate) fn from_smoother(smoother: impl Smoother + Send + 'static) -> Self {
        Self(Box::new(Held {
            filter: smoother,
            as_smoother: |smoother| Some(smoother),
            summary: |_| Vec::new(),
        }))
    }

    #[inline]
    pub(crate) fn filter(&mut self) -> &mut dyn Filter {
        self.0.filter()
    }

    pub(crate) fn smoother(&mut self) -> Option<&mut dyn Smoother> {
        self.0.smoother()
    }

    pub(crate) fn summary(&self) -> Vec<String> {
        self.0.summary()
    }
}

impl Filter for Engine {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.filter().step(row)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter().predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.0.view().belief()
    }

    fn reset(&mut self) {
        self.filter().reset();
    }

    fn save(&self) -> Result<SavedBelief> {
        self.0.view().save()
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.filter().resume(saved)
    }
}

/// An engine that was not started for smoothing has none to give.
impl Smoother for Engine {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.smoother().ok_or(NO_SMOOTHER)?.smooth(visit)
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        self.smoother().ok_or(NO_SMOOTHER)?.draw_paths(count, rng)
    }
}

const NO_SMOOTHER: ErrorKind = ErrorKind::Unavailable {
    quantity: "smoothed estimates",
};
